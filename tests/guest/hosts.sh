# shellcheck shell=sh
# Linux as the host of two appliances, a and b, on file pools: secrets, keys, a growing volume, SQLite and a mirror.
# shellcheck source=tests/guest/await.sh
. /await.sh
NQN=nqn.2026-12.test.example
mkdir /pools
mount -t tmpfs none /pools
cd /pools || exit
trap 'tail -n 20 /pools/*.log; dmesg | tail -n 20' EXIT
umask 077
for key in host controller wrong; do nvme gen-dhchap-key --nqn "$NQN:guest" >$key.key; done

fails() { if "$@"; then return 1; fi; }

# NAME PORT CORE
format() {
    echo "$2" >"$1.port"
    cat >"$1.toml" <<EOF
cores = [$3]
memory = "16MiB"
admin_socket = "$1.sock"
device = [{ kind = "file", path = "$1.img", size = "128MiB" }]
export = { listen = "127.0.0.1:$2", nqn = "$NQN:$1" }
host = [{ nqn = "$NQN:guest", secret_file = "host.key", controller_secret_file = "controller.key" }]
EOF
    wearless format --config "$1.toml"
}

# NAME, or NAME:kv, and then further flags.
connect() {
    name=$1
    shift
    nvme connect -t tcp -a 127.0.0.1 -s "$(cat "${name%:kv}.port")" -n "$NQN:$name" -i 1 --ctrl-loss-tmo=0 "$@"
}

authenticate() { connect "$1" --dhchap-secret "$(cat host.key)" --dhchap-ctrl-secret "$(cat controller.key)"; }

serve() {
    : >"$1.log"
    wearless serve --config "$1.toml" >>"$1.log" 2>&1 &
    echo $! >"$1.pid"
    await grep -q 'nvme connect' "$1.log"
}

# Returns when Linux has given the controller up.
crash() {
    kill -KILL "$(cat "$1.pid")"
    await fails grep -qsx "$NQN:$1" /sys/class/nvme/*/subsysnqn
    wait "$(cat "$1.pid")" || true
}

# NAME NSID: sets DEVICE to the block device of that volume.
find_volume() {
    for block in /sys/block/nvme*; do
        DEVICE=/dev/${block##*/}
        if [ -b "$DEVICE" ] && [ "$(cat "$block/device/subsysnqn") $(cat "$block/nsid")" = "$NQN:$1 $2" ]; then return; fi
    done
    return 1
}

has_sectors() { [ "$(blockdev --getsz "$1")" -eq "$2" ]; }
# The SMART log may be a second old.
counts_writes() { nvme smart-log "$1" | grep -E 'host_write_commands[[:space:]]*: [1-9]'; }
mirror_is() { [ "$(cat /sys/block/md0/md/degraded) $(cat /sys/block/md0/md/sync_action)" = "$1 idle" ]; }

format a 4420 1
format b 4421 2
serve a

echo '--- A host without its secret, with a wrong one, or under another name is refused.'
# This comes first, as nvme-cli would borrow the secret of a controller that is connected.
fails connect a:kv
fails connect a:kv --dhchap-secret "$(cat wrong.key)"
dmesg | grep 'authentication failed'
fails connect a:kv --dhchap-secret "$(cat host.key)" --hostnqn "$NQN:stranger" \
    --hostid 7c1d0e9a-52b3-4f6e-9a41-3b8f5d2c6e70
dmesg | grep 'is not allowed'

echo '--- nvme-cli stores and retrieves the key "sky" through the generic device.'
authenticate a:kv
wearless table create colours --config a.toml
await sh -c 'ls /dev/ng*n1'
table=$(ls /dev/ng*n1)
printf blue >value
sky() { nvme io-passthru "$table" --namespace-id 1 --cdw2 0x796b73 "$@"; }
sky --opcode 1 --cdw10 4 --cdw11 3 --write --data-len 4 --input-file value
[ "$(sky --opcode 2 --cdw10 4 --cdw11 3 --read --data-len 4 --raw-binary)" = blue ]
sky --opcode 1 --cdw10 4 --cdw11 0x203 --write --data-len 4 --input-file value 2>&1 | grep 0x4089
[ "$(wearless kv get sky --config a.toml)" = blue ]
nvme disconnect --nqn "$NQN:a:kv"

echo '--- A volume with a write cache.'
wearless volume create files --size 32MiB --write-cache --config a.toml
authenticate a
await find_volume a 1
mkfs.ext4 -q "$DEVICE"

echo '--- Linux fails a flush that the server dies over.'
kill -STOP "$(cat a.pid)"
dd if=/dev/null of="$DEVICE" conv=fsync,notrunc &
flushing=$!
await grep -qs 'blkdev_issue_flush' /proc/$flushing/stack
crash a
fails wait "$flushing"
serve a
authenticate a
await find_volume a 1

echo '--- The volume grows while it is mounted.'
mount -t ext4 "$DEVICE" /mnt
wearless volume grow files --size 96MiB --config a.toml
await has_sectors "$DEVICE" $((96 * 2048))
resize2fs "$DEVICE"
[ "$(df -m /mnt | awk 'NR == 2 { print $2 }')" -gt 64 ]
await counts_writes "$DEVICE"

echo '--- SQLite keeps every committed row through SIGKILL of the appliance.'
sqlite3 /mnt/db 'PRAGMA journal_mode = WAL; CREATE TABLE t (id INTEGER PRIMARY KEY, body BLOB UNIQUE)'
sync
: >committed
{
    echo 'PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 100;'
    seq 100000 | sed 's/.*/INSERT INTO t VALUES (&, randomblob(900));\nSELECT &;/'
} | sqlite3 -bail /mnt/db >>committed &
writer=$!
await has_lines committed 150
crash a
fails wait "$writer"
umount /mnt
serve a
authenticate a
await find_volume a 1
mount -t ext4 "$DEVICE" /mnt
[ "$(sqlite3 /mnt/db 'PRAGMA integrity_check')" = ok ]
last=$(tail -n 1 committed)
[ "$(sqlite3 /mnt/db "SELECT count(*) FROM t WHERE id <= $last")" -eq "$last" ]
umount /mnt
e2fsck -f -n "$DEVICE"

echo '--- A mirror over both appliances goes on when b is killed, and resyncs when b returns.'
export MDADM_NO_UDEV=1
serve b
authenticate b
for name in a b; do wearless volume create leg --size 32MiB --config $name.toml; done
await find_volume a 2
first=$DEVICE
await find_volume b 1
mdadm --create /dev/md0 --run --level 1 --raid-devices 2 --bitmap internal --assume-clean "$first" "$DEVICE"
mkfs.ext4 -q /dev/md0
mount -t ext4 /dev/md0 /mnt
head -c 1048576 /dev/urandom >noise
cp noise /mnt/before
sync
cp noise /mnt/during
sync &
syncing=$!
crash b
wait "$syncing"
cp noise /mnt/after
sync
await mirror_is 1
serve b
authenticate b
await find_volume b 1
mdadm /dev/md0 --remove failed
mdadm /dev/md0 --re-add "$DEVICE"
await mirror_is 0
# Now b alone must have it all.
umount /mnt
mdadm --stop /dev/md0
crash a
mdadm --assemble --run /dev/md0 "$DEVICE"
e2fsck -f -n /dev/md0
mount -t ext4 /dev/md0 /mnt
for file in before during after; do cmp noise /mnt/$file; done
umount /mnt
mdadm --stop /dev/md0

echo '--- nvme-cli copies blocks, and the copy stays when its source is overwritten.'
wearless volume create scratch --size 32MiB --config b.toml
await find_volume b 2
nvme write "$DEVICE" --start-block 0 --block-count 15 --data-size 65536 --data noise
nvme copy "$DEVICE" --sdlba 256 --slbs 0,8 --blocks 7,7
nvme copy "$DEVICE" --sdlba 4 --slbs 0 --blocks 15 2>&1 | grep 0x4187
nvme write-zeroes "$DEVICE" --start-block 0 --block-count 15
nvme read "$DEVICE" --start-block 256 --block-count 15 --data-size 65536 --data copied
cmp -n 65536 noise copied

echo '--- A volume that is deleted goes away.'
wearless volume delete scratch --yes --config b.toml
await fails test -e "$DEVICE"
