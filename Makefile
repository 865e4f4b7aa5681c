# Each target first installs what it needs. SPDK_DIR names an SPDK 26.01 build to use in place of our own.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:

CONFIG ?= configs/laptop.toml
SETUP = . scripts/rust.sh; SPDK_DIR=$$(spdk/provide.sh); export SPDK_DIR
# Only the harness in perf/ links them.
PEERS = librocksdb-dev libwiredtiger-dev

.PHONY: build run deb test-install quick test lint soak fuzz bench perf figures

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

# The edit-and-test loop, without SPDK or a guest. TEST picks tests by name, and SEED and SEEDS are as for `soak`.
quick:
	@. scripts/rust.sh
	install_packages build-essential
	SEEDS=$(or $(SEEDS),$(if $(SEED),1,4)) cargo test --locked --no-default-features --lib -- $(TEST)

lint:
	@$(SETUP)
	install_packages shellcheck $(PEERS)
	find .ci packaging perf scripts spdk tests -type f \( -name '*.sh' -o -path .ci/run -o -path 'packaging/debian/*' \) -exec shellcheck -x {} +
	cargo fmt --all --check
	# The writers of released pools belong to no crate here: each builds only in the tree of its release.
	for writer in tests/images/*/writer.rs; do rustfmt --edition 2024 <"$$writer" | diff -u "$$writer" -; done
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --all-targets --no-default-features -- -D warnings
	cargo clippy --locked --no-default-features --features appliance -- -D warnings

test: lint
	@$(SETUP)
	install_packages bsdutils chromium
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

# The one runner of experiments, in perf/. docs/performance.md lists its settings.
define HARNESS
$(SETUP)
install_packages $(PEERS)
cargo build --locked --profile $(or $(BUILD),release)
cargo bench --locked --profile $(or $(BUILD),release) --package wearless-perf --bench perf --
endef
# SPDK's FTL, one of the peers, has this folder's name built in.
FTL_FOLDER = . scripts/debian.sh; [ -d /dev/hugepages ] || as_root mkdir /dev/hugepages

# Recovery, smoothness, trims, snapshots, idling and many hosts, on a file.
bench:
	@$(HARNESS) --only '$(or $(ONLY),field)' --out target/perf/bench $(FLAGS)

# Beside the peers, and on the flash model.
perf:
	@($(FTL_FOLDER))
	$(HARNESS) $(if $(PROFILE),--profile '$(PROFILE)') $(if $(ONLY),--only '$(ONLY)') \
		$(if $(ENGINES),--engines '$(ENGINES)') $(FLAGS)

# Rewrites the docs' tables of figures: all of them, or the pages and tables in ONLY.
figures:
	@$(if $(findstring performance,$(or $(ONLY),performance)),($(FTL_FOLDER)))
	$(HARNESS) --figures $(if $(ONLY),--only '$(ONLY)') $(FLAGS)
