# shellcheck shell=bash
# Puts a Rust toolchain that is new enough on PATH, installing one if there is none. Sourced by the Makefile.
# shellcheck source=scripts/debian.sh
. "$(dirname "${BASH_SOURCE[0]}")/debian.sh"

export PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"

rust_is_new_enough() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2)
    [ -n "$found" ] && dpkg --compare-versions "$found" ge "$wanted"
}

if ! rust_is_new_enough; then
    if ! command -v rustup >/dev/null; then
        as_root apt-get -qq update >&2
        if apt-cache show rustup >/dev/null 2>&1; then
            install_packages rustup ca-certificates
        else
            # Bookworm has no rustup. It keeps a current toolchain under these names, for building its browsers.
            install_packages rustc-web cargo-web rustfmt-web rust-web-clippy ca-certificates
        fi
    fi
    if command -v rustup >/dev/null; then
        rustup toolchain install stable --profile minimal --component clippy,rustfmt >&2
        export RUSTUP_TOOLCHAIN=stable
    fi
    hash -r
    rust_is_new_enough || die "no Rust toolchain as new as Cargo.toml's rust-version could be installed; use rustup"
fi
