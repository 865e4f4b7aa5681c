#!/usr/bin/env bash
# Prints the folder of a built SPDK 26.01, after fetching and building one if there is none.
# SPDK_DIR names a build that already exists. Debian has no SPDK package; its ceph source package carries the tree.
set -euo pipefail
# shellcheck source=scripts/debian.sh
. "$(dirname "$0")/../scripts/debian.sh"

readonly SUPPORTED=26.01
readonly TREE_IN_TARBALL=src/nvmeof/gateway/spdk

# Linking needs these whoever built SPDK.
install_packages build-essential pkg-config clang libclang-dev libnuma-dev uuid-dev libssl-dev libaio-dev \
    liburing-dev liblz4-dev

is_supported() { [[ "$(cat "$1/VERSION" 2>/dev/null)" == "$SUPPORTED"* ]]; }

fetch() {
    local target=$1 work="$WEARLESS_CACHE/fetch" suite
    for suite in forky sid; do
        say "fetching SPDK $SUPPORTED from the ceph source package of Debian $suite"
        rm -rf "$work"
        private_apt_setup "$work/apt" deb-src "$suite"
        (cd "$work" && apt-get "${PRIVATE_APT[@]}" -qq source --tar-only ceph >&2)
        tar -xf "$work"/ceph_*.orig.tar.* -C "$work" --no-same-owner --strip-components=1 \
            --wildcards "*/$TREE_IN_TARBALL" || true
        if is_supported "$work/$TREE_IN_TARBALL"; then
            mv "$work/$TREE_IN_TARBALL" "$target"
            rm -rf "$work"
            return
        fi
    done
    die "Debian's ceph no longer carries SPDK $SUPPORTED; build that release yourself and name it in SPDK_DIR"
}

build() {
    cd "$1"
    # Ceph's fork logs to a component that only its RBD module registers, and that module is not built here.
    local reservations=lib/nvmf/subsystem_rbd_resrv.c
    if [ -f "$reservations" ] && ! grep -q 'SPDK_LOG_REGISTER_COMPONENT(reservation)' "$reservations"; then
        printf '\nSPDK_LOG_REGISTER_COMPONENT(reservation)\n' >>"$reservations"
    fi
    # DPDK's build needs the Python that has Debian's elftools.
    export PATH="/usr/bin:$PATH"
    unset MAKEFLAGS MAKELEVEL MFLAGS
    ./configure --target-arch=x86-64-v2 --disable-tests --disable-unit-tests --disable-examples --with-uring \
        --without-nvme-cuse --without-vhost --without-virtio && make -j"$(nproc)"
}

is_mended() { grep -q 'h2c_data->datal > tcp_req->req.length - h2c_data->datao' "$1/lib/nvmf/tcp.c"; }

# SPDK's TCP target adds an offset and a length from the network in 32 bits. A peer that makes the sum wrap can write
# beyond its buffer, into other hosts' data, before it has even connected. It also takes 0 for a tag, and tags start at 1.
mend() {
    sed -i -e 's/if (\(h2c_data->ttag > tqpair->resource_count\))/if (h2c_data->ttag == 0 || \1)/' \
        -e 's/if ((\(h2c_data->datao\) + \(h2c_data->datal\)) > \(tcp_req->req.length\))/if (\2 == 0 || \2 > \3 - \1)/' \
        "$1/lib/nvmf/tcp.c"
    is_mended "$1" || die "$1/lib/nvmf/tcp.c is not as expected, and cannot be mended; name another build in SPDK_DIR"
    env -u MAKEFLAGS -u MAKELEVEL -u MFLAGS make -s -C "$1/lib/nvmf" >&2
}

if [ -n "${SPDK_DIR:-}" ]; then
    [ -d "$SPDK_DIR/build/lib/pkgconfig" ] || [ -d "$SPDK_DIR/lib/pkgconfig" ] ||
        die "SPDK_DIR=$SPDK_DIR holds no SPDK build; name a built tree or an install prefix, or unset it"
    [ ! -f "$SPDK_DIR/lib/nvmf/tcp.c" ] || is_mended "$SPDK_DIR" ||
        say "warning: the SPDK in $SPDK_DIR lets a peer overrun its buffers; docs/nvme.md says how to mend it"
    realpath "$SPDK_DIR"
    exit
fi

tree="$WEARLESS_CACHE/spdk-$SUPPORTED"
mkdir -p "$WEARLESS_CACHE"
exec 9>"$tree.lock"
flock 9
if [ ! -e "$tree/.built" ]; then
    install_packages meson ninja-build python3-pyelftools nasm autoconf automake libtool patchelf help2man \
        libncurses-dev xz-utils debian-archive-keyring
    is_supported "$tree" || fetch "$tree"
    say "building SPDK, about five minutes; the log is $tree.log"
    if ! (build "$tree") >"$tree.log" 2>&1; then
        tail -n 30 "$tree.log" >&2
        die "SPDK did not build; see $tree.log"
    fi
    touch "$tree/.built"
fi
if [ ! -e "$tree/.mended" ]; then
    mend "$tree"
    touch "$tree/.mended"
fi
echo "$tree"
