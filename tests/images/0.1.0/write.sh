#!/bin/bash
# Writes this folder's pools with release 0.1.0, which it takes from the git history. No test runs it.
# Usage: write.sh FOLDER
set -euo pipefail

RELEASE=2e79a3a
here=$(dirname "$(realpath "$0")")
out=$(realpath "${1:?name the folder for the images}")
tree=$(mktemp -d)
# /tmp may refuse direct I/O.
raw=$(mktemp -d --tmpdir=/var/tmp)
trap 'rm -rf "$tree" "$raw"' EXIT

git -C "$here/../../.." archive "$RELEASE" | tar -x -m -C "$tree"
cd "$tree"
mkdir src/simulation/writer
cp "$here/writer.rs" src/simulation/writer/mod.rs
cp "$here"/../../compat/pools/{contents,image,survey}.rs src/simulation/writer
echo 'mod writer;' >>src/simulation/mod.rs

# shellcheck source=scripts/rust.sh
. scripts/rust.sh
IMAGES=$raw cargo test --locked --no-default-features --lib simulation::writer -- --nocapture
SPDK_DIR=$(spdk/provide.sh) cargo build --locked
"$here/serve.sh" "${CARGO_TARGET_DIR:-$tree/target}/debug/wearless" "$raw"

install_packages zstd
cp "$raw"/*.toml "$raw"/*.json "$out"
for drive in "$raw"/*-[0-9]; do
    zstd --quiet --force -12 --long=26 "$drive" -o "$out/${drive##*/}.zst"
done
chmod 644 "$out"/*.zst
