# Each target first installs what it needs. SPDK_DIR names an SPDK 26.01 build to use in place of our own.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:

CONFIG ?= configs/laptop.toml
SETUP = . scripts/rust.sh; SPDK_DIR=$$(spdk/provide.sh); export SPDK_DIR
# Only the harness in perf/ links them.
PEERS = librocksdb-dev libwiredtiger-dev

.PHONY: build run deb test-install test lint soak fuzz bench perf

build:
	@$(SETUP)
	cargo build --release --locked

run: build
	@target/release/wearless format --config $(CONFIG) --if-missing
	exec target/release/wearless serve --config $(CONFIG)

deb: build
	@$(SETUP)
	packaging/deb.sh target/release/wearless target/deb

# Too slow for `test`: it builds for release twice.
test-install: build
	@$(SETUP)
	tests/install.sh "$$(packaging/deb.sh target/release/wearless target/deb)"

lint:
	@$(SETUP)
	install_packages shellcheck $(PEERS)
	find .ci packaging perf scripts spdk tests -type f \( -name '*.sh' -o -path .ci/run -o -path 'packaging/debian/*' \) -exec shellcheck -x {} +
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --all-targets --no-default-features -- -D warnings

test: lint
	@$(SETUP)
	tests/guest/provide.sh >/dev/null
	cargo test --locked --workspace

# SEEDS simulated pools from seed SEED on, each through 100 crashes. SEED alone replays that one.
soak:
	@. scripts/rust.sh
	SEEDS=$(or $(SEEDS),$(if $(SEED),1,1000)) cargo test --locked --release --no-default-features --lib \
		simulation::tests::seeds -- --nocapture

# RUNS mutated inputs for each decoder of on-media bytes.
fuzz:
	@. scripts/rust.sh
	FUZZ_RUNS=$(or $(RUNS),1000000) cargo test --locked --release --no-default-features --lib simulation::fuzz

bench:
	@$(SETUP)
	cargo bench --locked --bench field

# The experiments in perf/, beside the peers. docs/performance.md lists the settings.
perf:
	@$(SETUP)
	install_packages $(PEERS)
	# SPDK's FTL has this folder's name built in.
	[ -d /dev/hugepages ] || as_root mkdir /dev/hugepages
	cargo build --locked --profile $(or $(BUILD),release)
	cargo bench --locked --profile $(or $(BUILD),release) --package wearless-perf --bench perf -- \
		$(if $(PROFILE),--profile '$(PROFILE)') $(if $(ONLY),--only '$(ONLY)') \
		$(if $(ENGINES),--engines '$(ENGINES)') $(FLAGS)
