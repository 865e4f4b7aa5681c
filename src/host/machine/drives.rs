//! Finds the NVMe drives on PCIe, and whatever uses each.

use serde::Serialize;

use super::{Machine, VFIO, pci, refuse};
use crate::base::error::Result;

const NVME_CLASS: &str = "0x010802";
/// The kernel's own NVMe target, which claims no device that it exports.
const EXPORTS: &str = "/sys/kernel/config/nvmet/subsystems";

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct PciDrive {
    pub address: String,
    pub driver: Option<String>,
    pub iommu_group: Option<String>,
    pub numa_node: Option<u32>,
    /// The model name. `model`, `serial`, `size` and `disks` are known only while the kernel's driver has the drive.
    pub model: Option<String>,
    pub serial: Option<String>,
    pub size: Option<u64>,
    pub disks: Vec<String>,
    /// The reasons why the drive cannot be taken from its driver.
    pub uses: Vec<String>,
}

/// The block device that an entry in a controller's folder stands for: `nvme0n1` both for `nvme0n1` and for its hidden
/// path `nvme0c2n1`.
fn disk_of(entry: &str) -> Option<String> {
    let (instance, namespace) = entry.strip_prefix("nvme")?.split_once('n')?;
    Some(format!("nvme{}n{namespace}", instance.split('c').next()?))
}

impl Machine {
    pub fn drives(&self) -> Vec<PciDrive> {
        self.list("/sys/bus/pci/devices").iter().filter_map(|address| self.drive(address).ok()).collect()
    }

    pub(super) fn check_class(&self, address: &str) -> Result<()> {
        if self.read(&format!("{}/class", pci(address))) == NVME_CLASS {
            return Ok(());
        }
        refuse(format!("there is no NVMe drive at PCIe address {address}; `wearless drive list` shows the drives"))
    }

    pub fn drive(&self, address: &str) -> Result<PciDrive> {
        self.check_class(address)?;
        let folder = pci(address);
        let (driver, iommu_group) = (self.driver(address), self.link(&format!("{folder}/iommu_group")));
        let controller = self.list(&format!("{folder}/nvme")).pop();
        let inside = controller.as_ref().map(|controller| format!("{folder}/nvme/{controller}"));
        let told = |file| Some(self.read(&format!("{}/{file}", inside.as_ref()?))).filter(|text| !text.is_empty());
        let entries = inside.iter().flat_map(|inside| self.list(inside));
        let disks: Vec<_> = entries.filter_map(|entry| disk_of(&entry)).collect();
        let sectors = |disk| self.read(&format!("/sys/class/block/{disk}/size")).parse::<u64>().ok();

        let (mut uses, mut files) = (Vec::new(), Vec::from_iter(controller.clone()));
        if told("state").is_some_and(|state| ["new", "connecting", "resetting"].contains(&&*state)) {
            uses.push("the kernel is still looking for its namespaces".to_owned());
        }
        if let Some(other) = driver.as_deref().filter(|driver| !["nvme", "pci-stub", VFIO].contains(driver)) {
            uses.push(format!("{other} drives it, whose users cannot be seen (unbind it from that first)"));
        }
        if self.read(&format!("{folder}/sriov_numvfs")).parse::<u32>().is_ok_and(|count| count > 0) {
            uses.push("it has virtual functions".to_owned());
        }
        for disk in &disks {
            let mut partitions = self.list(&format!("/sys/class/block/{disk}"));
            partitions.retain(|entry| entry.starts_with(&format!("{disk}p")));
            [disk].into_iter().chain(&partitions).for_each(|name| uses.extend(self.uses_of(name)));
            if !partitions.is_empty() {
                uses.push(format!("{disk} has partitions"));
            }
            files.extend([disk.clone(), disk.replace("nvme", "ng")].into_iter().chain(partitions));
        }
        if driver.as_deref() == Some(VFIO) {
            files.extend(
                iommu_group.iter().flat_map(|group| [format!("vfio/{group}"), format!("vfio/noiommu-{group}")]),
            );
            files.extend(self.list(&format!("{folder}/vfio-dev")).iter().map(|name| format!("vfio/devices/{name}")));
        }
        uses.extend(self.openers(&files.iter().map(|name| format!("/dev/{name}")).collect::<Vec<_>>()));
        Ok(PciDrive {
            address: address.to_owned(),
            numa_node: self.read(&format!("{folder}/numa_node")).parse().ok(),
            model: told("model"),
            serial: told("serial"),
            size: disks.iter().filter_map(sectors).map(|sectors| 512 * sectors).reduce(|sum, bytes| sum + bytes),
            driver,
            iommu_group,
            disks,
            uses,
        })
    }

    /// What the kernel has built on a disk or a partition.
    fn uses_of(&self, name: &str) -> Vec<String> {
        let (file, number) = (format!("/dev/{name}"), self.read(&format!("/sys/class/block/{name}/dev")));
        // The root may be mounted from `/dev/root`, and btrfs makes up its numbers.
        let mounts = self.mounts().into_iter().filter(|[device, _, _, source]| *device == number || *source == file);
        let mut uses: Vec<_> = mounts.map(|[_, folder, ..]| format!("{name} is mounted on {folder:?}")).collect();
        if self.read("/proc/swaps").lines().any(|line| line.split_whitespace().next() == Some(&file)) {
            uses.push(format!("{name} is swap space"));
        }
        let mut loops = self.list("/sys/class/block");
        loops.retain(|other| self.read(&format!("/sys/class/block/{other}/loop/backing_file")) == file);
        let holders = self.list(&format!("/sys/class/block/{name}/holders")).into_iter().chain(loops);
        uses.extend(holders.map(|holder| format!("{name} is part of {holder}")));
        for nqn in self.list(EXPORTS) {
            let namespaces = format!("{EXPORTS}/{nqn}/namespaces");
            let device = |id| self.path(&self.read(&format!("{namespaces}/{id}/device_path"))).canonicalize().ok();
            if self.list(&namespaces).into_iter().filter_map(device).any(|device| device == self.path(&file)) {
                uses.push(format!("{name} is exported as {nqn:?}"));
            }
        }
        uses
    }
}
