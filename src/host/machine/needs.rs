//! What a process needs before it can drive a PCIe drive.

use std::path::PathBuf;

use rustix::fs::{Access, access};
use rustix::process::{Resource, geteuid, getrlimit};

use super::{HUGEPAGE_FOLDER, Machine, VFIO, pci, refuse};
use crate::base::error::Result;
use crate::base::memory::figure;

impl Machine {
    /// Each need by its name, with what was found, or else the remedy.
    pub fn check(&self, addresses: &[String], heap_bytes: u64) -> Vec<(&'static str, Result<String>)> {
        let mut checks = Vec::new();
        for address in addresses {
            if let Err(error) = self.check_class(address) {
                checks.push(("drive", Err(error)));
                continue;
            }
            let group = self.iommu_group(address).map(|group| format!("{address} is in group {group}"));
            checks.extend([("iommu", group), ("vfio", self.check_vfio(address))]);
        }
        let limit = getrlimit(Resource::Memlock).current.filter(|_| !geteuid().is_root());
        checks.extend([
            ("hugepages", self.check_hugepages(heap_bytes)),
            ("hugetlbfs", self.hugepage_folder().map(|folder| folder.display().to_string())),
            ("locked memory", check_locked_memory(limit, heap_bytes)),
        ]);
        checks
    }

    /// The drive's IOMMU group, if VFIO could have all of the group's devices.
    pub(super) fn iommu_group(&self, address: &str) -> Result<String> {
        let folder = format!("{}/iommu_group", pci(address));
        let Some(group) = self.link(&folder) else {
            return refuse(format!(
                "{address} is behind no IOMMU, which VFIO needs; turn it on in the firmware (VT-d or AMD-Vi), and boot \
                 with intel_iommu=on on an Intel machine"
            ));
        };
        for other in self.list(&format!("{folder}/devices")).iter().filter(|other| *other != address) {
            let is_in_the_way = |driver: &String| ![VFIO, "pci-stub", "pcieport"].contains(&&**driver);
            if let Some(driver) = self.driver(other).filter(is_in_the_way) {
                return refuse(format!(
                    "{address} shares IOMMU group {group} with {other}, which {driver} drives; move the drive to \
                     another slot, or take that device from its driver first"
                ));
            }
        }
        Ok(group)
    }

    /// The file through which a process reaches a drive that is bound to VFIO.
    pub(super) fn vfio_file(&self, address: &str) -> String {
        let group = self.link(&format!("{}/iommu_group", pci(address))).unwrap_or_default();
        let unsafe_mode = format!("/dev/vfio/noiommu-{group}");
        if self.path(&unsafe_mode).exists() { unsafe_mode } else { format!("/dev/vfio/{group}") }
    }

    fn check_vfio(&self, address: &str) -> Result<String> {
        let (driver, file) = (self.driver(address).unwrap_or_else(|| "no driver".into()), self.vfio_file(address));
        let bind = format!("wearless drive bind {address}");
        if driver != VFIO {
            return refuse(format!("{address} is bound to {driver} and not to {VFIO}; run `{bind}` as root"));
        }
        if access(self.path(&file), Access::READ_OK | Access::WRITE_OK).is_err() {
            return refuse(format!("this user cannot open {file} for {address}; run `{bind} --user NAME` as root"));
        }
        Ok(format!("{address} is bound, as {file}"))
    }

    fn check_hugepages(&self, needed: u64) -> Result<String> {
        let meminfo = self.read("/proc/meminfo");
        let page = figure(&meminfo, "Hugepagesize").unwrap_or(2048) << 10;
        let [total, free] = ["HugePages_Total", "HugePages_Free"].map(|key| figure(&meminfo, key).unwrap_or(0));
        let (pages, mib, free_mib) = (needed.div_ceil(page), needed >> 20, (free * page) >> 20);
        if free >= pages {
            return Ok(format!("{free_mib} MiB are free, and {mib} MiB are needed"));
        }
        refuse(format!(
            "a PCIe drive needs {mib} MiB of hugepages and {free_mib} MiB are free; run `sysctl vm.nr_hugepages={}` as \
             root",
            total.saturating_sub(free) + 2 * pages
        ))
    }

    /// The hugetlbfs mounts, those with pages of the default size first.
    pub(super) fn hugetlbfs(&self) -> Vec<PathBuf> {
        let page = figure(&self.read("/proc/meminfo"), "Hugepagesize").unwrap_or(2048) << 10;
        let mounts = self.mounts().into_iter().filter(|[_, _, kind, _]| kind == "hugetlbfs");
        let mut folders: Vec<_> = mounts.map(|[_, folder, ..]| self.path(&folder)).collect();
        folders.sort_by_key(|folder| rustix::fs::statfs(folder).is_ok_and(|it| it.f_bsize as u64 != page));
        folders
    }

    pub fn hugepage_folder(&self) -> Result<PathBuf> {
        let mounts = self.hugetlbfs();
        let mut folders = mounts.iter().flat_map(|mount| [mount.join(HUGEPAGE_FOLDER), mount.clone()]);
        match folders.find(|folder| access(folder, Access::WRITE_OK).is_ok()) {
            Some(folder) => Ok(folder),
            None if mounts.is_empty() => refuse(
                "a PCIe drive needs a hugetlbfs; run `mkdir -p /dev/hugepages` and `mount -t hugetlbfs none \
                 /dev/hugepages` as root"
                    .into(),
            ),
            None => refuse("this user may write to no hugetlbfs; run `wearless drive bind` with `--user NAME`".into()),
        }
    }
}

pub(super) fn check_locked_memory(limit: Option<u64>, needed: u64) -> Result<String> {
    match limit {
        None => Ok("unlimited".into()),
        Some(limit) if limit >= needed => Ok(format!("up to {} MiB", limit >> 20)),
        Some(limit) => refuse(format!(
            "a PCIe drive needs {} MiB of locked memory and the limit is {} MiB; start it through its systemd unit, or \
             raise `memlock` in /etc/security/limits.conf and log in again",
            needed >> 20,
            limit >> 20
        )),
    }
}
