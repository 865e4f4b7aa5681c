//! Tests on a made-up file tree. No kernel acts on what is written there; `tests/guest/drives.sh` tests with a real
//! kernel.

use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;

const ADDRESS: &str = "0000:01:00.0";
const DEVICE: &str = "/sys/bus/pci/devices/0000:01:00.0";

/// One idle drive, whose namespace the kernel reaches by a hidden path, beside a network card.
fn machine() -> (TempDir, Machine) {
    let root = tempfile::tempdir().unwrap();
    let machine = Machine { root: root.path().into() };
    for (path, text) in [
        ("~/class", "0x010802\n"),
        ("~/numa_node", "-1\n"),
        ("~/driver_override", "(null)\n"),
        ("~/driver", "-> /sys/bus/pci/drivers/nvme"),
        ("~/iommu_group", "-> /sys/kernel/iommu_groups/7"),
        ("~/nvme/nvme2/model", "Example 1TB    \n"),
        ("~/nvme/nvme2/state", "live\n"),
        ("~/nvme/nvme2/numa_node", "-1\n"),
        ("~/nvme/nvme2/nvme1c2n1/size", "2048\n"),
        ("/sys/bus/pci/devices/0000:02:00.0/class", "0x020000\n"),
        ("/sys/bus/pci/devices/0000:02:00.0/driver", "-> /sys/bus/pci/drivers/igb"),
        ("/sys/bus/pci/drivers/nvme/unbind", ""),
        ("/sys/bus/pci/drivers/vfio-pci/unbind", ""),
        ("/sys/kernel/iommu_groups/7/devices/0000:01:00.0", ""),
        ("/sys/class/block/nvme1n1/size", "2048\n"),
        ("/sys/class/block/nvme1n1/dev", "259:1\n"),
        ("/dev/nvme1n1", ""),
        // The entries below belong to other drives with similar names.
        ("/proc/self/mountinfo", "30 1 259:10 / /srv rw shared:1 - ext4 /dev/nvme1n10 rw\n"),
        ("/proc/swaps", "Filename Type\n/dev/nvme1n11 partition\n"),
        ("/proc/9/fd/3", "-> /dev/nvme21"),
    ] {
        put(&machine, path, text);
    }
    (root, machine)
}

/// Writes a file, in whose path `~` is the drive's folder. Text that starts with `->` makes a link.
fn put(machine: &Machine, path: &str, text: &str) {
    let path = machine.path(&path.replace('~', DEVICE));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let _ = fs::remove_file(&path);
    match text.strip_prefix("-> ") {
        Some(target) if target.starts_with("/dev") => symlink(target, path),
        Some(target) => symlink(machine.path(target), path),
        None => fs::write(path, text),
    }
    .unwrap();
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn only_nvme_drives_are_listed() {
    let (_root, machine) = machine();
    let [drive] = &machine.drives()[..] else { panic!() };
    assert_eq!((drive.model.as_deref(), drive.size, drive.numa_node), (Some("Example 1TB"), Some(1 << 20), None));
    assert!(drive.disks == ["nvme1n1"] && drive.uses.is_empty() && drive.iommu_group.as_deref() == Some("7"));
    assert_says(machine.bind("0000:02:00.0", None), "no NVMe drive");
}

#[test]
fn a_drive_that_is_in_use_is_left_alone() {
    for (path, text, complaint) in [
        ("/proc/self/mountinfo", r"30 1 259:1 / /my\040data rw - ext4 /dev/root rw", r#"mounted on "/my data""#),
        ("/proc/self/mountinfo", "30 1 0:40 / /b rw shared:1 - btrfs /dev/nvme1n1 rw", r#"mounted on "/b""#),
        ("/proc/swaps", "Filename Type\n/dev/nvme1n1\tpartition", "nvme1n1 is swap"),
        ("/sys/class/block/nvme1n1/holders/md0", "", "part of md0"),
        ("/sys/class/block/loop3/loop/backing_file", "/dev/nvme1n1\n", "part of loop3"),
        ("/sys/class/block/nvme1n1/nvme1n1p1/partition", "1", "has partitions"),
        ("/proc/9/fd/4", "-> /dev/nvme1n1", "process 9"),
        ("/proc/9/fd/4", "-> /dev/ng1n1", "/dev/ng1n1 open"),
        ("/proc/9/fd/4", "-> /dev/nvme2", "/dev/nvme2 open"),
        ("~/driver", "-> /sys/bus/pci/drivers/uio_pci_generic", "uio_pci_generic drives it"),
        ("~/sriov_numvfs", "2\n", "virtual functions"),
        ("/sys/kernel/config/nvmet/subsystems/n/namespaces/1/device_path", "/dev/nvme1n1\n", r#"exported as "n""#),
        ("~/nvme/nvme2/state", "connecting", "still looking"),
        ("/sys/kernel/iommu_groups/7/devices/0000:02:00.0", "", "0000:02:00.0, which igb drives"),
        ("~/iommu_group", "", "behind no IOMMU"),
    ] {
        let (_root, machine) = machine();
        put(&machine, path, text);
        assert_says(machine.bind(ADDRESS, None), complaint);
        assert_eq!(machine.read(&format!("{DEVICE}/driver_override")), "(null)");
        assert_eq!(machine.read("/sys/bus/pci/drivers/nvme/unbind"), "");
    }
}

#[test]
fn a_device_that_is_open_under_another_name_is_found() {
    let (_root, machine) = machine();
    put(&machine, "/dev/nvme1n1", "-> /dev/null");
    put(&machine, "/proc/9/fd/4", "-> /dev/zero");
    assert_eq!(machine.drive(ADDRESS).unwrap().uses, [""; 0]);
    put(&machine, "/proc/9/fd/4", "-> /dev/null");
    assert_says(machine.bind(ADDRESS, None), "process 9");
}

#[test]
fn a_drive_that_vfio_does_not_take_goes_back() {
    let (_root, machine) = machine();
    assert_says(machine.bind(ADDRESS, None), "did not take");
    assert_eq!(machine.read("/sys/bus/pci/drivers/nvme/unbind"), ADDRESS);
    assert_eq!(machine.read(&format!("{DEVICE}/driver_override")), "");
}

#[test]
fn a_drive_is_not_taken_from_a_server() {
    let (_root, machine) = machine();
    put(&machine, "~/driver", "-> /sys/bus/pci/drivers/vfio-pci");
    put(&machine, "/proc/9/fd/4", "-> /dev/vfio/7");
    assert_says(machine.release(ADDRESS), "process 9");
    assert_eq!(machine.read("/sys/bus/pci/drivers/vfio-pci/unbind"), "");
    machine.bind(ADDRESS, None).unwrap();
    put(&machine, "/proc/9/fd/4", "-> /dev/vfio/70");
    machine.release(ADDRESS).unwrap();
    assert_eq!(machine.read("/sys/bus/pci/drivers/vfio-pci/unbind"), ADDRESS);
}

#[test]
fn each_need_comes_with_its_remedy() {
    let (_root, machine) = machine();
    let check = |name| machine.check(&[ADDRESS.into()], 64 << 20).into_iter().find(|it| it.0 == name).unwrap().1;
    let meminfo = |free| format!("HugePages_Total: 40\nHugePages_Free: {free}\nHugepagesize: 2048 kB");
    put(&machine, "/proc/meminfo", &meminfo(31));
    assert_says(check("hugepages"), "62 MiB are free; run `sysctl vm.nr_hugepages=73`");
    assert_says(check("hugetlbfs"), "mount -t hugetlbfs");
    assert_says(check("vfio"), "run `wearless drive bind 0000:01:00.0`");
    put(&machine, "~/driver", "-> /sys/bus/pci/drivers/vfio-pci");
    assert_says(check("vfio"), "--user");
    assert_says(needs::check_locked_memory(Some(8 << 20), 64 << 20), "limit is 8 MiB");

    put(&machine, "/proc/meminfo", &meminfo(32));
    put(&machine, "/proc/self/mountinfo", "31 1 0:30 / /dev/hugepages rw - hugetlbfs none rw");
    put(&machine, "/dev/hugepages/other", "");
    put(&machine, "/dev/vfio/7", "");
    assert!(["iommu", "vfio", "hugepages", "hugetlbfs"].into_iter().all(|name| check(name).is_ok()));
}
