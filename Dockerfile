# One image holds the store and its operator.
ARG DEBIAN=bookworm

FROM docker.io/library/rust:1.95.0-${DEBIAN} AS build
WORKDIR /src
COPY . .
# The caches keep RocksDB and the dependencies from one build to the next.
RUN --mount=type=cache,target=/root/.cache/ozone-rs \
    --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    make install PREFIX=/out

FROM docker.io/library/debian:${DEBIAN}-slim
LABEL org.opencontainers.image.title="ozone-rs" \
      org.opencontainers.image.description="An S3 object store and its Kubernetes operator" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/bin/ozone /out/bin/ozone-operator /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["ozone"]
