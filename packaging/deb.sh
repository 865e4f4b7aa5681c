#!/usr/bin/env bash
# packaging/deb.sh BINARY FOLDER: packs a built binary for Debian, and prints the package's path.
# SPDK_DIR names the tree that it was linked against, whose licences go with it.
set -euo pipefail
umask 022
binary=$(realpath "$1")
mkdir -p "$2"
folder=$(realpath "$2")
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
. scripts/debian.sh
install_packages dpkg-dev binutils

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
doc=$share/doc/wearless

install -D --strip "$binary" "$root/usr/bin/wearless"
install -D -m 644 packaging/wearless.service "$root/lib/systemd/system/wearless.service"
install -D -m 644 packaging/wearless.toml "$root/etc/wearless/wearless.toml"
install -D -t "$root/DEBIAN" packaging/debian/{postinst,prerm}
echo /etc/wearless/wearless.toml >"$root/DEBIAN/conffiles"
install -D -m 644 -t "$doc" README.md
install -D -m 644 -t "$doc/docs" docs/*.md
install -D -m 644 -t "$doc/configs" configs/*.toml
for licence in "$SPDK_DIR"/{LICENSE,licenses/bsd-3-clause.txt,dpdk/license/bsd-3-clause.txt,isa-l*/LICENSE}; do
    [ ! -f "$licence" ] || printf 'From SPDK, which is linked in: %s\n\n%s\n\n' "${licence#"$SPDK_DIR"/}" "$(cat "$licence")"
done >"$doc/copyright"

"$binary" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
for place in bash:bash-completion/completions/wearless zsh:zsh/vendor-completions/_wearless \
    fish:fish/vendor_completions.d/wearless.fish; do
    "$binary" completions "${place%%:*}" | install -D -m 644 /dev/stdin "$share/${place#*:}"
done

# dpkg-shlibdeps works only beside a source package's control file.
install -D -m 644 /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O --warnings=0 root/usr/bin/wearless | sed -n 's/^shlibs:Depends=//p')
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<CONTROL
Package: wearless
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Wearless} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $libraries, openssl, passwd
Recommends: kmod, nvme-cli
Section: admin
Priority: optional
Description: storage appliance that writes as little flash as it can
 Serves thin, compressed block volumes and key-value tables over NVMe/TCP,
 from NVMe drives that it polls through SPDK, or from a file.
CONTROL
(cd "$root" && find usr lib -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

package=$folder/wearless_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
