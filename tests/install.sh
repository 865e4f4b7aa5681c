#!/usr/bin/env bash
# tests/install.sh PACKAGE [FLAG...]: outside the checkout, and as a user who is not root, formats and serves a pool with
# the package's binary and config, and with a binary from `cargo install --git` of the last commit, which gets the flags.
# The package is unpacked and not installed, so the machine stays as it is.
set -euo pipefail
package=$(realpath "$1")
shift
checkout=$(realpath "$(dirname "$0")/..")
# shellcheck source=scripts/debian.sh
. "$checkout/scripts/debian.sh"

work=$(mktemp -d /var/tmp/wearless-install.XXXXXX)
server=
trap '[ -z "$server" ] || kill -KILL "$server"; rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

user=(env -i)
[ "$(id -u)" -ne 0 ] || user=(setpriv --reuid nobody --regid nogroup --clear-groups env -i)

# BINARY NAME
try() {
    local binary=$1 pool=$work/$2 port=$((10000 + RANDOM % 20000)) round
    mkdir -m 777 "$pool"
    sed -e "s|/var/lib/wearless|$pool|; s|/run/wearless|$pool|; s|:4420|:$port|" deb/etc/wearless/wearless.toml >"$pool/toml"
    wearless() { "${user[@]}" "$binary" "$@" --config "$pool/toml"; }
    wearless drive bind
    wearless format >/dev/null
    wearless table create t
    for round in put get; do
        : >"$pool/log"
        "${user[@]}" "$binary" serve --config "$pool/toml" >>"$pool/log" 2>&1 &
        server=$!
        until grep -q 'nvme connect' "$pool/log"; do
            kill -0 "$server" || die "$2 did not serve: $(cat "$pool/log")"
            sleep 0.1
        done
        [ "$(stat -c %u "$pool/admin.sock")" -ne 0 ] || die "$2 runs as root"
        [ "$round" = get ] || wearless kv put sky blue
        [ "$(wearless kv get sky)" = blue ] || die "$2 lost a key"
        wearless status | grep '^health *ok$'
        kill -TERM "$server"
        wait "$server"
        server=
    done
    wearless check
    say "$2 formats and serves"
}

checkout_binaries() {
    find "$checkout/target" -mindepth 2 -maxdepth 2 -type f -name wearless -exec sha256sum {} + | sort
}

dpkg-deb --extract "$package" deb
for file in lib/systemd/system/wearless.service usr/share/man/man1/wearless{,-serve,-drive-bind}.1.gz \
    usr/share/{zsh/vendor-completions/_wearless,doc/wearless/docs/operations.md}; do
    [ -s "deb/$file" ] || die "the package lacks $file"
done
bash -c '. deb/usr/share/bash-completion/completions/wearless
    COMP_WORDS=(wearless volume sn) COMP_CWORD=2
    _wearless wearless sn volume
    [ "${COMPREPLY[*]}" = snapshot ]' || die "bash does not complete a verb"
try "$work/deb/usr/bin/wearless" package

# In the checkout's target folder, Cargo would take the checkout's own build for fresh and move its binary away.
commit=$(git -C "$checkout" rev-parse HEAD)
before=$(checkout_binaries)
[ -n "$before" ] || die "the checkout has no binary in $checkout/target; build it first"
"${CARGO:-cargo}" install --locked --git "file://$checkout" --rev "$commit" --root cargo --target-dir "$work/target" \
    --color never "$@" wearless 2>&1 | tee cargo.log
grep -q "Compiling wearless v.*/git/checkouts/.*/${commit:0:7}" cargo.log || die "cargo install did not compile commit $commit"
[ "$(checkout_binaries)" = "$before" ] || die "cargo install changed or removed a binary in $checkout/target"
try "$work/cargo/bin/wearless" cargo-install
