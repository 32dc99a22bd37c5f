# A tag such as v0.2.0 publishes the binaries, the image and the chart.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write
  packages: write

jobs:
  release:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of upgrades build an earlier commit.
          fetch-depth: 0
      - name: Check that the tag, the crates and the chart have one version
        run: |
          version=${GITHUB_REF_NAME#v}
          grep --fixed-strings --line-regexp "version = \"$version\"" Cargo.toml
          grep --fixed-strings --line-regexp "version: $version" charts/ozone-operator/Chart.yaml
          grep --fixed-strings --line-regexp "appVersion: \"$version\"" charts/ozone-operator/Chart.yaml
          echo "VERSION=$version" >>"$GITHUB_ENV"
          echo "IMAGE=ghcr.io/${GITHUB_REPOSITORY,,}:$version" >>"$GITHUB_ENV"
      - name: Test
        run: make test
      - name: Build the image, and take the binaries from it
        run: |
          make image IMAGE="$IMAGE"
          docker cp "$(docker create "$IMAGE"):/usr/local/bin" binaries
          mkdir dist
          tar -czf "dist/ozone-rs-$VERSION-linux-x86_64.tar.gz" LICENSE -C binaries ozone ozone-operator
      - name: Package the chart, with that image as its default
        run: |
          sed --in-place "s|^image: \"\"$|image: $IMAGE|" charts/ozone-operator/values.yaml
          helm package --destination dist charts/ozone-operator
          (cd dist && sha256sum ./*gz >SHA256SUMS)
      - name: Publish
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker push "$IMAGE"
          helm push "dist/ozone-operator-$VERSION.tgz" "oci://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/charts"
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
