# Runs `.ci/run` on each pull request, and before each release.
name: ci

on:
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of upgrades build an earlier commit.
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/testbed/programs/go.mod
          cache: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: ${{ runner.temp }}/bin/micromamba
      # The tests install Debian's packages, so they run in a Debian container. It is privileged, because they mount loop
      # files and start a Kubernetes, whose volumes need a folder that is no overlay.
      - name: Test
        run: |
          sudo modprobe --all br_netfilter overlay
          docker run --rm --privileged --cgroupns host --shm-size 1g --volume /dev:/dev --volume /tmp \
            --volume "$PWD:/src" --workdir /src \
            --volume "$(go env GOROOT):/usr/local/go:ro" \
            --volume "$RUNNER_TEMP/bin/micromamba:/usr/local/bin/micromamba:ro" \
            docker.io/library/rust:1.95.0-bookworm \
            bash -c 'git config --global safe.directory /src && PATH=$PATH:/usr/local/go/bin .ci/run'
