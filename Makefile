# Each target first installs what it needs. SPDK_DIR names an SPDK 26.01 build to use in place of our own.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:

CONFIG ?= configs/laptop.toml
SETUP = . scripts/rust.sh; SPDK_DIR=$$(spdk/provide.sh); export SPDK_DIR

.PHONY: build run deb test-install test lint soak fuzz bench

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
	install_packages shellcheck
	find .ci packaging perf scripts spdk tests -type f \( -name '*.sh' -o -path .ci/run -o -path 'packaging/debian/*' \) -exec shellcheck -x {} +
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --all-targets --no-default-features -- -D warnings

test: lint
	@$(SETUP)
	tests/guest/provide.sh >/dev/null
	cargo test --locked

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
