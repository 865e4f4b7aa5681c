# shellcheck shell=sh
# SQLite commits on a mounted volume, with every default, while the server is killed, stopped and started again.
# shellcheck source=tests/guest/await.sh
. /await.sh
mkdir /pool
mount -t tmpfs none /pool
cd /pool || exit
trap 'tail -n 20 /pool/serve.log; dmesg | tail -n 40' EXIT
cat >pool.toml <<EOF
device = [{ kind = "file", path = "pool.img", size = "128MiB" }]
volume = [{ name = "db", size = "64MiB" }]
EOF

serve() {
    : >serve.log
    wearless serve --config pool.toml >>serve.log 2>&1 &
    server=$!
    await grep -q 'nvme connect' serve.log
}

commits_go_on() { await has_lines committed $(($(wc -l <committed) + 20)); }

# Connects with the last line that the server has printed, which must be the ordinary one.
connect() {
    line=$(grep '^nvme connect' serve.log | tail -n 1)
    nqn=${line##* }
    [ "$line" = "nvme connect -t tcp -a 127.0.0.1 -s 4420 -n $nqn" ]
    sh -c "$line"
    await sh -c 'grep -lx 1 /sys/block/nvme[0-9]n[0-9]/nsid >found'
    volume=/dev/$(cut -d / -f 4 found)
    await test -b "$volume"
}

# TABLE SIGNAL...: fills a new table while the server gets each signal and is started again.
commit_through() {
    table=$1
    shift
    dmesg -c >/dev/null
    mount -t ext4 "$volume" /mnt
    sqlite3 /mnt/db "PRAGMA journal_mode = WAL; CREATE TABLE $table (id INTEGER PRIMARY KEY, body BLOB UNIQUE)"
    : >committed
    {
        set +x
        echo 'PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 100;'
        row=0
        until [ -e "$table.enough" ]; do
            row=$((row + 1))
            echo "INSERT INTO $table VALUES ($row, randomblob(900)); SELECT $row; -- $padding"
        done
    } | sqlite3 -bail /mnt/db >>committed &
    writer=$!
    for signal in "$@"; do
        commits_go_on
        kill "-$signal" "$server"
        wait "$server" || [ "$signal" = KILL ]
        serve
        # After Linux's own ten seconds, shorter waits save time, and have it connect while the server starts.
        echo 1 >/sys/class/nvme/nvme0/reconnect_delay
        echo 600 >/sys/class/nvme/nvme0/ctrl_loss_tmo
    done
    commits_go_on
    touch "$table.enough"
    wait "$writer"
    [ "$(dmesg | grep -c 'Successfully reconnected')" -eq $# ]
    if dmesg | grep -E 'I/O error|EXT4-fs (error|warning)'; then exit 1; fi

    # What the host has cached must not stand in for what the volume has.
    umount /mnt
    e2fsck -f -n "$volume"
    mount -t ext4 "$volume" /mnt
    [ "$(sqlite3 /mnt/db 'PRAGMA integrity_check')" = ok ]
    [ "$(sqlite3 /mnt/db "SELECT count(*) FROM $table")" -eq "$(tail -n 1 committed)" ]
    umount /mnt
}

# With this in each statement, few of them wait in the pipe.
padding=$(printf '%02000d' 0)
wearless format --config pool.toml
serve
connect
[ "$(cat "/sys/block/${volume#/dev/}/queue/write_cache")" = 'write through' ]
mkfs.ext4 -q "$volume"
commit_through alone KILL KILL KILL KILL KILL TERM KILL KILL KILL KILL KILL

echo '--- The same beside a volume with a write cache, for which Linux leaves its multipath layer out.'
nvme disconnect --nqn "$nqn"
kill -TERM "$server"
wait "$server"
wearless volume create cached --size 1MiB --write-cache --config pool.toml
serve
connect
commit_through beside KILL TERM KILL
