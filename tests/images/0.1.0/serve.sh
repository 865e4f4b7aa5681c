#!/bin/bash
# Has a release's server write a pool with its own catalog entries, and keeps the pool after a stop and after a kill.
# Usage: serve.sh BINARY FOLDER. The server listens on 127.0.0.1 at $PORT.
set -euo pipefail

binary=$(realpath "$1")
out=$(realpath "$2")
work=$(mktemp -d --tmpdir="$out")
server=
trap 'if [ -n "$server" ]; then kill -KILL "$server"; fi; rm -rf "$work"' EXIT
cd "$work"

cat >wearless.toml <<CONFIG
shards = 2
memory = "4MiB"
admin_socket = "admin.sock"

[[device]]
kind = "file"
path = "pool.img"
size = "32MiB"

[export]
listen = "127.0.0.1:${PORT:-9442}"
nqn = "nqn.2026-12.test.example:pool"
CONFIG

wearless() {
    "$binary" "$@" --config wearless.toml
}

serve() {
    "$binary" serve --config wearless.toml >serve.log 2>&1 &
    server=$!
    until grep -qs 'nvme connect' serve.log; do
        kill -0 "$server"
        sleep 0.1
    done
}

# Ends the server with the signal $2, and keeps the pool and the server's last lists under the name $1.
keep() {
    wearless volume list --json >"$out/$1-volumes.json"
    wearless table list --json >"$out/$1-tables.json"
    kill "-$2" "$server"
    wait "$server" || [ "$2" = KILL ]
    server=
    rm serve.log
    cp pool.img "$out/$1-0"
}

wearless format
serve
wearless volume create deleted --size 1MiB
wearless volume create plain --size 1GiB
wearless volume create guarded --size 1MiB --block-size 512 --no-write-cache \
    --host nqn.2026-12.test.example:one --host nqn.2026-12.test.example:two
wearless volume grow guarded --size 2MiB
wearless volume snapshot guarded kept
wearless volume delete deleted --yes
wearless table create plain
wearless table create guarded --engine lsm --shard-prefix 3 --host nqn.2026-12.test.example:one
wearless kv put sky blue --table plain
keep served-closed TERM

serve
wearless volume clone guarded kept clone
wearless volume create deleted --size 1MiB
wearless volume delete deleted --yes
wearless table create deleted
wearless table delete deleted --yes
wearless kv put sky black --table plain
keep served-crashed KILL
