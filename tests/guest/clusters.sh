# shellcheck shell=sh
# Linux as two hosts that fence each other with reservations, and then as one host on two paths.
# shellcheck source=tests/guest/await.sh
. /await.sh
NQN=nqn.2026-12.test.example
mkdir /pool
mount -t tmpfs none /pool
cd /pool || exit
trap 'tail -n 20 /pool/serve.log; dmesg | tail -n 40' EXIT
# A path is cut by taking its address away, after which its packets vanish.
for path in 1 2; do ip address add 192.0.2.$path/32 dev lo; done
cat >pool.toml <<EOF
admin_socket = "admin.sock"
device = [{ kind = "file", path = "pool.img", size = "128MiB" }]
export = { listen = ["192.0.2.1:4420", "192.0.2.2:4420"], nqn = "$NQN:pool" }
host = [{ nqn = "$NQN:guest" }, { nqn = "$NQN:rival" }]
volume = [{ name = "shared", size = "64MiB" }]
EOF
export WEARLESS_CONFIG=/pool/pool.toml

serve() {
    : >serve.log
    wearless serve >>serve.log 2>&1 &
    server=$!
    await grep -q 'nvme connect' serve.log
}

# PATH, and then further flags.
connect() {
    path=$1
    shift
    nvme connect -t tcp -a "192.0.2.$path" -s 4420 -n "$NQN:pool" --reconnect-delay 1 "$@"
}

state_is() { [ "$(cat "/sys/class/nvme/$1/state")" = "$2" ]; }
has_reconnected() { [ "$(dmesg | grep -c 'Successfully reconnected')" -ge "$1" ]; }
# The controllers' own devices keep the two hosts apart, whose block devices Linux joins.
write() { nvme write "/dev/$1" --namespace-id 1 --data-size 4096 --data "$2"; }
is_fenced() { write "$1" noise 2>&1 | grep 'Reservation Conflict'; }
holds() { nvme read "/dev/$1" --namespace-id 1 --data-size 4096 --data found && cmp found "$2"; }

wearless format
serve
for file in guest rival noise; do head -c 4096 /dev/urandom >$file; done

echo '--- The guest reserves the volume, and its rival stays fenced through SIGKILL of the server.'
connect 1
connect 2 --hostnqn "$NQN:rival" --hostid 7c1d0e9a-52b3-4f6e-9a41-3b8f5d2c6e70
await write nvme1 rival
nvme resv-register /dev/nvme0 --namespace-id 1 --nrkey 10 --rrega 0
nvme resv-acquire /dev/nvme0 --namespace-id 1 --crkey 10 --rtype 1 --racqa 0
write nvme0 guest
is_fenced nvme1
kill -KILL "$server"
wait "$server" || true
serve
await has_reconnected 2
await state_is nvme1 live
is_fenced nvme1
holds nvme1 guest
nvme resv-report /dev/nvme1 --namespace-id 1 --eds --numd 63 | grep -E '^rtype +: 1$'

echo '--- The rival preempts it.'
nvme resv-register /dev/nvme1 --namespace-id 1 --nrkey 20 --rrega 0
nvme resv-acquire /dev/nvme1 --namespace-id 1 --crkey 20 --prkey 10 --rtype 1 --racqa 2
is_fenced nvme0
write nvme1 rival
# Type 1 is Registration Preempted, whatever words nvme-cli has for it.
nvme resv-notif-log /dev/nvme0 | grep -E 'Page Type[[:space:]]*: 1 '
nvme resv-release /dev/nvme1 --namespace-id 1 --crkey 20 --rtype 1 --rrela 1
holds nvme0 rival
nvme disconnect --nqn "$NQN:pool"

echo '--- With two paths, either is cut under ext4.'
nvme connect-all -t tcp -a 192.0.2.1 -s 4420 --reconnect-delay 1
[ "$(grep -lx "$NQN:pool" /sys/class/nvme/*/subsysnqn | wc -l)" -eq 2 ]
await sh -c 'ls -d /sys/block/nvme*c*n1 | wc -l | grep -x 2'
volume=$(ls /dev/nvme*n1)
mkfs.ext4 -q -F "$volume"
dmesg -c >/dev/null
mount -t ext4 "$volume" /mnt
: >written
(
    set +x
    count=0
    until [ -e enough ]; do
        count=$((count + 1))
        dd if=noise of=/mnt/$count conv=fsync 2>/dev/null
        echo $count >>written
    done
) &
writer=$!
writes_go_on() { await has_lines written $(($(wc -l <written) + 10)); }
# After the first cut, the other path is the one in use.
for path in 1 2 1; do
    controller=$(grep -l "traddr=192.0.2.$path," "/sys/block/${volume#/dev/}/device"/nvme?/address | cut -d / -f 6)
    writes_go_on
    ip address del 192.0.2.$path/32 dev lo
    await state_is "$controller" connecting
    writes_go_on
    ip address add 192.0.2.$path/32 dev lo
    await state_is "$controller" live
done
touch enough
wait "$writer"
if dmesg | grep -E 'I/O error|EXT4-fs (error|warning)'; then exit 1; fi
umount /mnt
e2fsck -f -n "$volume"
mount -t ext4 "$volume" /mnt
set +x
while read -r count; do cmp noise "/mnt/$count"; done <written
umount /mnt
