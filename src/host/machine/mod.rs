//! The machine as the kernel shows it: its NVMe drives, what uses them, and what SPDK needs for them.
//!
//! Every refusal names its remedy, as DPDK would fail in words that name none.

mod binding;
mod drives;
mod needs;
#[cfg(test)]
mod tests;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub use drives::PciDrive;

use crate::base::error::{Error, Result};

const VFIO: &str = "vfio-pci";
/// The folder that is made in a hugetlbfs for a user who may not write to its top.
const HUGEPAGE_FOLDER: &str = "wearless";

pub struct Machine {
    /// The folder that holds `sys`, `proc` and `dev`.
    root: PathBuf,
}

fn refuse<T>(message: String) -> Result<T> {
    Err(Error::Setup(message))
}

fn pci(address: &str) -> String {
    format!("/sys/bus/pci/devices/{address}")
}

impl Machine {
    pub fn this() -> Self {
        Self { root: "/".into() }
    }

    fn path(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    /// A file's trimmed text, which is empty if the file cannot be read.
    fn read(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(path)).unwrap_or_default()).trim().to_owned()
    }

    /// The names in a folder, in order.
    fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }

    /// The last part of where a link leads.
    fn link(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_string_lossy().into_owned())
    }

    fn driver(&self, address: &str) -> Option<String> {
        self.link(&format!("{}/driver", pci(address)))
    }

    /// Each mount's device number, folder, type and source.
    fn mounts(&self) -> Vec<[String; 4]> {
        let mount = |line: &str| {
            let (before, after) = line.split_once(" - ")?;
            let (mut before, mut after) = (before.split(' '), after.split(' '));
            Some([before.nth(2)?, before.nth(1)?, after.next()?, after.next()?].map(|it| it.replace(r"\040", " ")))
        };
        self.read("/proc/self/mountinfo").lines().filter_map(mount).collect()
    }

    /// The processes that have one of `files` open, among those that this user may inspect.
    fn openers(&self, files: &[String]) -> Vec<String> {
        // A container may have the same device under another name.
        let identity = |path: &Path| {
            let found = fs::metadata(path).ok().filter(|found| found.rdev() != 0)?;
            Some((found.file_type(), found.rdev()))
        };
        let identities: Vec<_> = files.iter().filter_map(|file| identity(&self.path(file))).collect();
        let opened = |pid: String| {
            let descriptors = fs::read_dir(self.path(&format!("/proc/{pid}/fd"))).ok()?;
            let file = descriptors.flatten().find_map(|entry| {
                let target = fs::read_link(entry.path()).ok().filter(|target| target.starts_with("/dev"))?;
                let is_ours = files.iter().any(|file| Path::new(file) == target)
                    || identity(&entry.path()).is_some_and(|found| identities.contains(&found));
                is_ours.then_some(target)
            })?;
            Some(format!("process {pid} ({:?}) has {} open", self.read(&format!("/proc/{pid}/comm")), file.display()))
        };
        self.list("/proc").into_iter().filter(|name| name.parse::<u32>().is_ok()).filter_map(opened).collect()
    }
}
