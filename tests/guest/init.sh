#!/bin/sh
# The guest's first process: prepares the machine, runs /scenario.sh, reports its status and powers off.
export PATH=/usr/local/bin:/bin
/bin/busybox --install -s /bin
mkdir -p /proc /sys /dev /tmp /var/tmp /mnt /run
mount -t proc none /proc
mount -t sysfs none /sys
mount -t devtmpfs none /dev
mkdir /dev/hugepages
mount -t hugetlbfs none /dev/hugepages
ip link set lo up

# Before any driver is loaded, so that VFIO gets every drive.
for device in /sys/bus/pci/devices/*; do
    if [ "$(cat "$device/class")" = 0x010802 ]; then echo vfio-pci >"$device/driver_override"; fi
done

# The kernel complains of each compressed module before busybox unpacks it.
dmesg -n 1
while read -r module; do insmod "$module"; done </modules
dmesg -n 4

sh -eux /scenario.sh
echo "scenario ended with status $?"
poweroff -f
