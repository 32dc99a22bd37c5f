# One image holds the store and its operator. This file uses nothing that needs BuildKit.
ARG DEBIAN=bookworm

FROM docker.io/library/rust:1.95.0-${DEBIAN} AS build
WORKDIR /src
# RocksDB has a layer of its own, so a change to the sources does not compile it again.
COPY Cargo.lock rust-toolchain.toml ./
COPY scripts scripts
RUN scripts/install-packages g++ libclang-dev && scripts/rocksdb-lib --compiled
COPY . .
RUN make install PREFIX=/out && rm -rf target

FROM docker.io/library/debian:${DEBIAN}-slim
LABEL org.opencontainers.image.title="ozone-rs" \
      org.opencontainers.image.description="An S3 object store and its Kubernetes operator" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/bin/ozone /out/bin/ozone-operator /usr/local/bin/
# A backup to an S3 store over HTTPS needs the public certificate authorities, which the slim image lacks.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
USER 65532:65532
ENTRYPOINT ["ozone"]
