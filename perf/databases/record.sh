#!/usr/bin/env bash
# record.sh NAME FILE
# Runs a database on ext4, and records in FILE what its disk is sent, as a log of dm-log-writes. Prints the flags that
# `wearless bench replay --recording FILE` needs for it. The disk is a loop device over a file, which QEMU serves and logs.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
# shellcheck source=scripts/debian.sh
. "$here/../../scripts/debian.sh"
[ $# -eq 2 ] || die "usage: record.sh NAME FILE"
name=$1 log=$(realpath -m "$2")

# Each database defines `load`, `run` and `stop`, and sets TRANSACTIONS.
# shellcheck source=perf/databases/postgres.sh
case $name in
postgres | postgres-no-fpw | postgres-tokens | postgres-tokens-no-fpw) . "$here/postgres.sh" ;;
mariadb | mariadb-no-doublewrite) . "$here/mariadb.sh" ;;
*) die "there is no recording $name; choose from postgres[-tokens][-no-fpw] and mariadb[-no-doublewrite]" ;;
esac
[ "$(id -u)" -eq 0 ] || die "recording a database mounts a file system, and so needs root"
install_packages qemu-utils libnbd-bin fuse3 e2fsprogs util-linux "${PACKAGES[@]}"

work=$(mktemp -d /var/tmp/wearless-record.XXXXXX) loop='' recorder=''
clean_up() {
    set +e
    stop
    [ -z "$loop" ] || { umount "$work/fs"; losetup --detach "$loop"; }
    [ -z "$recorder" ] || { umount --lazy "$work/disk"; wait "$recorder"; }
    rm -rf --one-file-system "$work"
} >&2
trap clean_up EXIT
chmod 755 "$work"
cd "$work"
truncate --size 2GiB image
: >"$log"
touch disk
mkdir fs

of_image=file.driver=file,file.cache.no-flush=on,file.filename=$work/image
of_log=log.driver=file,log.cache.no-flush=on,log.filename=${log//,/,,}
# QEMU's own FUSE export is not used, as a database on it has read back wrong data.
nbdfuse disk --socket-activation qemu-nbd --image-opts "driver=blklogwrites,$of_image,$of_log" >&2 &
recorder=$!
until [ -s disk ]; do
    kill -0 "$recorder"
    sleep 0.1
done
# With direct I/O the loop device passes each request on whole.
loop=$(losetup --find --show --direct-io=on --sector-size 4096 disk)
# The file system is initialised in full now, or the kernel would write its tables during the run.
mke2fs -q -t ext4 -E lazy_journal_init=0,lazy_itable_init=0,nodiscard "$loop"
mount -t ext4 "$loop" fs
mkdir fs/db socket
chown nobody fs/db socket

# Neither database runs as root.
as_nobody() { runuser --user nobody -- env "PATH=$PATH" "$@"; }

load >&2
sync --file-system fs
# The log's header has the number of its entries up to the last flush.
loaded=$(od --address-radix n --format u8 --skip-bytes 16 --read-bytes 8 "$log")
run >&2
sync --file-system fs
echo "--load-entries ${loaded// /} --transactions $TRANSACTIONS"
