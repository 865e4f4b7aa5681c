//! Moves a drive between the kernel's driver and VFIO. No data changes, and a reboot undoes the move.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, chown};

use rustix::fs::OFlags;

use super::{HUGEPAGE_FOLDER, Machine, PciDrive, VFIO, pci, refuse};
use crate::base::error::{Error, Result};

/// A user who is to have access to the drive.
#[derive(Clone, Copy)]
pub struct Owner {
    user: u32,
    group: u32,
}

fn failed(what: String, cause: io::Error) -> Error {
    let remedy = if cause.kind() == ErrorKind::PermissionDenied { "run this as root" } else { "`dmesg` may say why" };
    Error::Setup(format!("cannot {what}: {cause}; {remedy}"))
}

fn refuse_if_used(drive: &PciDrive) -> Result<()> {
    match drive.uses.is_empty() {
        true => Ok(()),
        false => refuse(format!("{} is in use, and stays as it is: {}", drive.address, drive.uses.join("; "))),
    }
}

impl Machine {
    /// Finds a user by a name in `/etc/passwd`, or by number.
    pub fn owner(&self, name: &str) -> Result<Owner> {
        let entry = |line: &str| match line.split(':').collect::<Vec<_>>()[..] {
            [login, _, user, group, ..] if [login, user].contains(&name) => {
                Some(Owner { user: user.parse().ok()?, group: group.parse().ok()? })
            }
            _ => None,
        };
        let found = self.read("/etc/passwd").lines().find_map(entry);
        let found = found.or_else(|| Some(Owner { user: name.parse().ok()?, group: 0 }));
        found.ok_or_else(|| {
            Error::Setup(format!("there is no user {name:?} in /etc/passwd; give a name from it, or an id"))
        })
    }

    /// Says why [`Machine::bind`] would refuse.
    pub fn check_bind(&self, address: &str) -> Result<PciDrive> {
        let drive = self.drive(address)?;
        if drive.driver.as_deref() != Some(VFIO) {
            refuse_if_used(&drive)?;
        }
        self.iommu_group(address).map(|_| drive)
    }

    pub fn has_vfio(&self) -> bool {
        self.path(&format!("/sys/bus/pci/drivers/{VFIO}")).exists()
    }

    /// Gives a drive that nothing uses to VFIO, unless VFIO has it already.
    pub fn bind(&self, address: &str, owner: Option<Owner>) -> Result<()> {
        let drive = self.check_bind(address)?;
        if drive.driver.as_deref() != Some(VFIO) {
            if !self.has_vfio() {
                return refuse(format!("the kernel has no {VFIO} driver; run `modprobe {VFIO}` as root"));
            }
            let _claims = drive.disks.iter().map(|disk| self.claim(address, disk)).collect::<Result<Vec<_>>>()?;
            let moved = self.hand_over(address, VFIO);
            if self.driver(address).as_deref() != Some(VFIO) {
                // The first failure is the one to report.
                let _ = self.hand_over(address, "");
                return moved.and(refuse(format!("{VFIO} did not take {address}; `dmesg` says why")));
            }
        }
        owner.map_or(Ok(()), |owner| self.grant(address, owner))
    }

    /// Gives a drive that VFIO has, and no process uses, back to the kernel.
    pub fn release(&self, address: &str) -> Result<()> {
        let drive = self.drive(address)?;
        if drive.driver.as_deref().is_some_and(|driver| driver != VFIO) {
            return Ok(());
        }
        refuse_if_used(&drive)?;
        // The kernel lets one process at a time open the VFIO file, and knows of processes that we cannot see.
        let file = self.vfio_file(address);
        if File::open(self.path(&file)).is_err_and(|cause| cause.kind() == ErrorKind::ResourceBusy) {
            return refuse(format!("{address} is in use, and stays as it is: some process has {file} open"));
        }
        self.hand_over(address, "")
    }

    /// Opens a disk exclusively, which keeps it from being mounted meanwhile, and finds users that show nowhere else: a
    /// mount in a container, or one disk of several in a btrfs or a ZFS pool.
    fn claim(&self, address: &str, disk: &str) -> Result<File> {
        let exclusive = OFlags::EXCL.bits().cast_signed();
        let file = File::options().read(true).custom_flags(exclusive).open(self.path(&format!("/dev/{disk}")));
        file.or_else(|cause| match cause.kind() {
            ErrorKind::ResourceBusy => {
                refuse(format!("{address} is in use, and stays as it is: the kernel or a process has claimed {disk}"))
            }
            _ => Err(failed(format!("make sure that /dev/{disk} is unused"), cause)),
        })
    }

    /// Gives the drive to `driver`. If `driver` is empty, the kernel chooses.
    fn hand_over(&self, address: &str, driver: &str) -> Result<()> {
        let set = |file: &str, text: &str| {
            fs::write(self.path(file), format!("{text}\n")).map_err(|cause| failed(format!("write to {file}"), cause))
        };
        set(&format!("{}/driver_override", pci(address)), driver)?;
        if self.driver(address).is_some_and(|now| (now == VFIO) != (driver == VFIO)) {
            set(&format!("{}/driver/unbind", pci(address)), address)?;
        }
        set("/sys/bus/pci/drivers_probe", address)
    }

    fn grant(&self, address: &str, Owner { user, group }: Owner) -> Result<()> {
        let hugepages = self.hugetlbfs().first().map(|mount| mount.join(HUGEPAGE_FOLDER));
        if let Some(folder) = &hugepages {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.map_err(|cause| failed(format!("make {}", folder.display()), cause))?;
        }
        [self.path(&self.vfio_file(address))].iter().chain(&hugepages).try_for_each(|path| {
            chown(path, Some(user), Some(group)).map_err(|cause| failed(format!("give {} away", path.display()), cause))
        })
    }
}
