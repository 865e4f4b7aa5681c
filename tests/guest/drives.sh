# shellcheck shell=sh
# From a bare drive, as in docs/operations.md: it is refused while in use, bound, and served by a user who is not root.
ADDRESS=0000:00:11.0
DISK=/dev/nvme0n1
trap 'cat /tmp/said /tmp/serve.log' EXIT

# WORDS COMMAND...: the command must fail, and say that.
refuses() {
    words=$1
    shift
    if "$@" >/tmp/said 2>&1; then return 1; fi
    grep "$words" /tmp/said
}
bind() { wearless drive bind --config /wearless.toml --user operator; }
driver_is() { [ "$(basename "$(readlink /sys/bus/pci/devices/$ADDRESS/driver)")" = "$1" ]; }
OPERATOR='/usr/local/bin/setpriv --reuid 1000 --regid 1000 --clear-groups'
echo 'operator:x:1000:1000::/tmp:/bin/sh' >/etc/passwd
chmod 1777 / /tmp /var/tmp

wearless drive release $ADDRESS
until [ -b $DISK ]; do sleep 0.2; done
wearless drive list | grep "^$ADDRESS  nvme .*64MiB as nvme0n1"

mkfs.ext4 -q $DISK
mount -t ext4 $DISK /mnt
refuses 'nvme0n1 is mounted on "/mnt"' bind
# Now only the kernel knows.
cd /mnt || exit
umount -l /mnt
refuses 'has claimed nvme0n1' bind
cd / || exit
mkswap $DISK
swapon $DISK
refuses 'is swap space' bind
swapoff $DISK
refuses "has $DISK open" bind <$DISK
dd if=/dev/zero of=$DISK bs=256k count=1 conv=fsync
driver_is nvme

# shellcheck disable=SC2086  # It is a command with its flags.
operator() { $OPERATOR wearless "$@" --config /wearless.toml; }
refuses 'not ready.*: vfio, hugetlbfs, locked memory' operator drive check
refuses 'as root' operator drive bind
bind
driver_is vfio-pci
# shellcheck disable=SC3045  # The guest's shell has it.
ulimit -l unlimited
operator drive check
operator format
: >/tmp/serve.log
$OPERATOR wearless serve --config /wearless.toml >>/tmp/serve.log 2>&1 &
server=$!
until grep -q 'nvme connect' /tmp/serve.log; do
    kill -0 $server
    sleep 0.5
done
operator status | grep "^device   $ADDRESS .* °C"
refuses "process $server .* has /dev/vfio/" wearless drive release $ADDRESS
kill -TERM $server
wait $server
wearless drive release $ADDRESS
driver_is nvme
