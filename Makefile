PREFIX ?= $(HOME)/.local
# The folder and further arguments for `make run`.
DIR ?= .local-cluster
ARGS ?=
# For `make chaos`.
SEEDS ?= 1-50
SECONDS ?= 60
JOBS ?= 3
IMAGE ?= ozone-rs:$(shell sed -n 's/^version = "\(.*\)"$$/\1/p' Cargo.toml)

BIN := $(or $(CARGO_TARGET_DIR),target)/release
# The same flags everywhere, so that every target shares one build.
FLAGS := --release --locked --workspace
FAULT_PACKAGES := e2fsprogs xfsprogs iproute2 nftables libfaketime
BECOME_ROOT = [ "$$(id -u)" = 0 ] || sudo --validate --prompt "The tests mount loop files. Password for %u: "
export ROCKSDB_LIB_DIR = $(shell scripts/rocksdb-lib --path)
export ROCKSDB_STATIC = 1
export AWS_EC2_METADATA_DISABLED = true

.PHONY: run build install image lint test test-kube test-clients chaos bench prerequisites previous-release

run: build
	exec "$(BIN)/ozone" local up --dir "$(DIR)" $(ARGS)

prerequisites:
	@cargo --version >/dev/null 2>&1 || rustup toolchain install
	@scripts/install-packages g++ libclang-dev
	@scripts/rocksdb-lib >/dev/null

build: prerequisites
	cargo build $(FLAGS)

# For the tests of upgrades. It takes the binaries out of the target folder, so `build` has to come after it.
previous-release: prerequisites
	@previous=$$(scripts/previous-release) && mkdir -p "$(BIN)" && ln -sfn "$$previous" "$(BIN)/previous"

install: build
	install -D --target-directory "$(PREFIX)/bin" "$(BIN)/ozone" "$(BIN)/ozone-operator"

image:
	@if docker info >/dev/null 2>&1; then docker build --tag "$(IMAGE)" .; \
	else scripts/install-packages buildah && buildah build --tag "$(IMAGE)" .; fi

lint: prerequisites
	@scripts/install-packages shellcheck
	@cargo clippy --version >/dev/null 2>&1 && cargo fmt --version >/dev/null 2>&1 || rustup component add clippy rustfmt
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --test kube --test clients -- --deny warnings
	shellcheck --external-sources --source-path=SCRIPTDIR .ci/run $$(grep -rIl -e '^#!.*sh$$' -e '^# shellcheck shell' scripts e2e/testbed e2e/checker e2e/clients)
	e2e/clients/lint

test: lint previous-release build
	@scripts/install-packages $(FAULT_PACKAGES) chromium chromium-driver
	cargo test $(FLAGS) --no-run
	@$(BECOME_ROOT)
	aws=$$(scripts/aws-cli) && promtool=$$(scripts/promtool) && PATH="$$aws:$$promtool:$$PATH:/usr/sbin" cargo test $(FLAGS) --no-fail-fast

test-kube: previous-release build
	aws=$$(scripts/aws-cli) && PATH="$$aws:$$PATH" OZONE_BIN_DIR="$(BIN)" e2e/testbed/test-kube $(ARGS)

test-clients: build
	aws=$$(scripts/aws-cli) && clients=$$(e2e/clients/install) && PATH="$$aws:$$PATH" OZONE_CLIENTS="$$clients" cargo test $(FLAGS) --test clients -- $(ARGS)

chaos: previous-release build
	@scripts/install-packages $(FAULT_PACKAGES)
	@$(BECOME_ROOT)
	OZONE_CHAOS_SEEDS=$(SEEDS) OZONE_CHAOS_SECONDS=$(SECONDS) OZONE_CHAOS_JOBS=$(JOBS) PATH="$$PATH:/usr/sbin" cargo test $(FLAGS) --test chaos

bench: build
	aws=$$(scripts/aws-cli) && PATH="$$aws:$$PATH" cargo bench --locked --workspace --bench store -- $(ARGS)
