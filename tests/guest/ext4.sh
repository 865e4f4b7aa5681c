# shellcheck shell=sh
# Linux makes a file system on a volume, fills it from /toolchain.tar, trims it, and checks it after a crash.
# shellcheck source=tests/guest/appliance.sh
. /appliance.sh

wearless format --config /wearless.toml
serve
[ "$(cat /proc/"$server"/task/*/comm | grep -c '^reactor_')" -eq 2 ]
[ "$(cat /sys/class/nvme/nvme0/nvme0*n"${VOLUME##*n}"/queue/atomic_write_max_bytes)" -eq 65536 ]

mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 "$VOLUME"
mount -t ext4 "$VOLUME" /mnt
cp /toolchain.tar /mnt/kept.tar
cp /toolchain.tar /mnt/deleted.tar
sync
before=$(used_blocks)
rm /mnt/deleted.tar
sync
/usr/local/bin/fstrim /mnt
# Some of the file's blocks were zeros, which took no space.
[ $((before - $(used_blocks))) -gt $(($(stat -c %s /toolchain.tar) * 3 / 4 / 4096)) ]
umount /mnt

crash
serve
e2fsck -f -n "$VOLUME"
mount -t ext4 -o ro "$VOLUME" /mnt
cmp /toolchain.tar /mnt/kept.tar
umount /mnt
stop
