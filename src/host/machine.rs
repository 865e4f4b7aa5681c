//! Checks that the machine has what SPDK needs, before DPDK fails in words that name no remedy.

use std::fs;
use std::path::Path;

use rustix::fs::{Access, access};
use rustix::process::{Resource, geteuid, getrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::error::{Error, Result};
use crate::memory::meminfo;

/// The most cores that SPDK is built for by default.
const MOST_CORES: usize = 128;

fn refuse(message: String) -> Result<()> {
    Err(Error::Setup(message))
}

pub fn check_cores(cores: &[usize]) -> Result<()> {
    if !(1..=MOST_CORES).contains(&cores.len()) {
        return refuse(format!("`cores` lists {} cores; list between 1 and {MOST_CORES}", cores.len()));
    }
    let allowed = sched_getaffinity(None).map_err(|cause| Error::Setup(format!("cannot list the cores: {cause}")))?;
    let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    match cores.iter().find(|core| !allowed.contains(core)) {
        Some(core) => refuse(format!("there is no core {core} for this process; choose `cores` from {allowed:?}")),
        None => Ok(()),
    }
}

pub fn check_hugepages(needed: u64) -> Result<()> {
    let mib = needed >> 20;
    let page = meminfo("Hugepagesize").unwrap_or(2048) << 10;
    let (free, pages) = (meminfo("HugePages_Free").unwrap_or(0), needed.div_ceil(page));
    if free < pages {
        return refuse(format!(
            "a PCIe drive needs {mib} MiB of hugepages and {} MiB are free; run `sysctl vm.nr_hugepages={}` as root",
            (free * page) >> 20,
            meminfo("HugePages_Total").unwrap_or(0) - free + 2 * pages
        ));
    }
    let mounts = fs::read_to_string("/proc/mounts").unwrap_or_default();
    let writable = |mount: &str| match mount.split(' ').collect::<Vec<_>>()[..] {
        [_, folder, "hugetlbfs", ..] => access(folder, Access::WRITE_OK).is_ok(),
        _ => false,
    };
    if !mounts.lines().any(writable) {
        return refuse(
            "a PCIe drive needs a hugetlbfs that this user can write to; run `mount -t hugetlbfs none /dev/hugepages` \
             as root, and give the user that folder"
                .into(),
        );
    }
    match getrlimit(Resource::Memlock).current {
        Some(limit) if limit < needed && !geteuid().is_root() => refuse(format!(
            "a PCIe drive needs {mib} MiB of locked memory and the limit is {} MiB; run `ulimit -l unlimited` first",
            limit >> 20
        )),
        _ => Ok(()),
    }
}

pub fn check_vfio(address: &str) -> Result<()> {
    const NVME_CLASS: &str = "0x010802";
    let device = Path::new("/sys/bus/pci/devices").join(address);
    if fs::read_to_string(device.join("class")).unwrap_or_default().trim() != NVME_CLASS {
        return refuse(format!(
            "there is no NVMe drive at PCIe address {address}; `lspci -Dd ::0108` lists the drives"
        ));
    }
    let link = |name| Some(fs::read_link(device.join(name)).ok()?.file_name()?.to_string_lossy().into_owned());
    let Some(group) = link("iommu_group") else {
        return refuse(format!(
            "{address} is behind no IOMMU, which VFIO needs; turn it on in the firmware, and boot with intel_iommu=on \
             on an Intel machine"
        ));
    };
    let driver = link("driver").unwrap_or_else(|| "no driver".into());
    if driver != "vfio-pci" {
        return refuse(format!(
            "{address} is bound to {driver} and not to vfio-pci; make sure that nothing uses it, then run \
             `driverctl set-override {address} vfio-pci` as root"
        ));
    }
    let nodes = [format!("/dev/vfio/{group}"), format!("/dev/vfio/noiommu-{group}")];
    if nodes.iter().all(|node| access(node, Access::READ_OK | Access::WRITE_OK).is_err()) {
        return refuse(format!("this user cannot open {} for {address}; give it that file, or run as root", nodes[0]));
    }
    Ok(())
}
