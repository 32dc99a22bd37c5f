PREFIX ?= $(HOME)/.local
# The folder and further arguments for `make run`.
DIR ?= .local-cluster
ARGS ?=
# For `make chaos`.
SEEDS ?= 1-50
SECONDS ?= 60
JOBS ?= 3
# For `make image`: its name, and a file to save it in.
ARCHIVE ?=
IMAGE ?= ozone-rs:$(shell sed -n 's/^version = "\(.*\)"$$/\1/p' Cargo.toml)

BIN := $(or $(CARGO_TARGET_DIR),target)/release
# The same flags everywhere, so that every target shares one build.
FLAGS := --release --locked --workspace
FAULT_PACKAGES := e2fsprogs xfsprogs iproute2 nftables libfaketime
BECOME_ROOT = [ "$$(id -u)" = 0 ] || sudo --validate --prompt "The tests mount loop files. Password for %u: "
# What is shipped or measured has our own build of RocksDB.
ROCKSDB := $(if $(filter install dist bench,$(MAKECMDGOALS)),--compiled)
export ROCKSDB_LIB_DIR = $(shell scripts/rocksdb-lib --path)
export ROCKSDB_STATIC = 1
export AWS_EC2_METADATA_DISABLED = true

.PHONY: run build install dist image lint check test test-kube test-clients chaos bench
.PHONY: prerequisites previous-release
# Cargo uses every core by itself, and the targets rely on the order of their prerequisites.
.NOTPARALLEL:

run: prerequisites
	cargo build $(FLAGS) --no-default-features --bin ozone
	exec "$(BIN)/ozone" local up --dir "$(DIR)" $(ARGS)

prerequisites:
	@cargo --version >/dev/null 2>&1 || rustup toolchain install
	@scripts/install-packages g++ libclang-dev
	@scripts/rocksdb-lib $(ROCKSDB) >/dev/null

build: prerequisites
	cargo build $(FLAGS) --bins

# The tests of upgrades run it. It comes after `build`, whose dependencies it reuses.
previous-release: build
	@previous=$$(scripts/previous-release) && ln -sfn "$$previous" "$(BIN)/previous"

install: build
	install -D --target-directory "$(PREFIX)/bin" "$(BIN)/ozone" "$(BIN)/ozone-operator"

dist: build
	scripts/dist "$(BIN)" dist

image:
	scripts/image "$(IMAGE)" "$(ARCHIVE)"

lint: prerequisites
	@scripts/install-packages shellcheck
	@cargo clippy --version >/dev/null 2>&1 && cargo fmt --version >/dev/null 2>&1 || rustup component add clippy rustfmt
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	@# These two have `test = false`, so `--all-targets` leaves them out, even if they are named beside it.
	cargo clippy --locked --workspace --test kube --test clients -- --deny warnings
	shellcheck --external-sources --source-path=SCRIPTDIR .ci/run $$(grep -rIl -e '^#!.*sh$$' -e '^# shellcheck shell' scripts e2e/testbed e2e/checker e2e/clients)
	e2e/clients/lint

check: lint
	scripts/unit-tests

test: check previous-release
	@scripts/install-packages $(FAULT_PACKAGES) chromium chromium-driver
	cargo test $(FLAGS) --test store --test chaos --no-run
	@$(BECOME_ROOT)
	aws=$$(scripts/aws-cli) && promtool=$$(scripts/promtool) && PATH="$$aws:$$promtool:$$PATH:/usr/sbin" cargo test $(FLAGS) --test store --test chaos --no-fail-fast

test-kube: previous-release
	aws=$$(scripts/aws-cli) && PATH="$$aws:$$PATH" OZONE_BIN_DIR="$(BIN)" e2e/testbed/test-kube $(ARGS)

test-clients: build
	@scripts/install-packages chromium chromium-driver jq
	aws=$$(scripts/aws-cli) && clients=$$(e2e/clients/install) && hadoop=$$(e2e/clients/hadoop/install) && \
		PATH="$$aws:$$PATH" OZONE_CLIENTS="$$clients" OZONE_HADOOP="$$hadoop" cargo test $(FLAGS) --test clients -- $(ARGS)

chaos: previous-release
	@scripts/install-packages $(FAULT_PACKAGES)
	@$(BECOME_ROOT)
	OZONE_CHAOS_SEEDS=$(SEEDS) OZONE_CHAOS_SECONDS=$(SECONDS) OZONE_CHAOS_JOBS=$(JOBS) PATH="$$PATH:/usr/sbin" cargo test $(FLAGS) --test chaos

bench: build
	aws=$$(scripts/aws-cli) && PATH="$$aws:$$PATH" cargo bench --locked --workspace --bench store -- $(ARGS)
