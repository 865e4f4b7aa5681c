#!/usr/bin/env bash
# Installs QEMU and the guest's tools, and prints the folder that holds the guest's kernel, unpacked but not installed.
set -euo pipefail
# shellcheck source=scripts/debian.sh
. "$(dirname "$0")/../../scripts/debian.sh"

install_packages busybox-static cpio kmod nvme-cli e2fsprogs mdadm sqlite3 util-linux xz-utils

guest="$WEARLESS_CACHE/guest"
mkdir -p "$guest"
exec 9>"$guest.lock"
flock 9

# Bookworm's own QEMU has no FDP drive, so there both come from backports.
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
suites=("$release")
[ "$release" != bookworm ] || suites+=(bookworm-updates bookworm-backports)
newest=${suites[-1]}

if ! command -v qemu-system-x86_64 >/dev/null; then
    say "installing QEMU from $newest"
    private_apt_setup "$guest/apt" deb "${suites[@]}"
    as_root apt-get "${PRIVATE_APT[@]}" -qq install -y --no-install-recommends -t "$newest" qemu-system-x86 >&2
fi

if [ ! -e "$guest/kernel/.unpacked" ]; then
    private_apt_setup "$guest/apt" deb "${suites[@]}"
    image=$(apt-cache "${PRIVATE_APT[@]}" -t "$newest" depends linux-image-amd64 |
        sed -n 's/.*Depends: \(linux-image-.*\)/\1/p' | sed -n 1p)
    say "unpacking $image for the test guest"
    rm -rf "$guest/kernel" "$guest"/*.deb
    (cd "$guest" && apt-get "${PRIVATE_APT[@]}" -qq download -t "$newest" "$image" >&2)
    dpkg-deb -x "$guest"/linux-image-*.deb "$guest/kernel"
    rm "$guest"/*.deb
    [ -e "$guest/kernel/lib" ] || ln -s usr/lib "$guest/kernel/lib"
    PATH="$PATH:/usr/sbin" depmod -b "$guest/kernel" "$(basename "$guest"/kernel/lib/modules/*)"
    touch "$guest/kernel/.unpacked"
fi
echo "$guest/kernel"
