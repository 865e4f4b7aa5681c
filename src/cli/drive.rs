//! `wearless drive`: lists PCIe drives, moves them to and from VFIO, and checks what the machine lacks.

use std::path::PathBuf;
use std::process::Command;

use clap::{Args, Subcommand};
use serde_json::json;

use super::ConfigFile;
use super::config_file::LEADING;
use super::output::Output;
use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::config::Config;
use crate::device::nvme::{NvmeAddress, parse_nvme_address};
use crate::host::{Machine, PciDrive};
use crate::pool::Runtime;

const NO_DRIVE: &str = "the config has no PCIe drive, and so needs nothing";

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    output: Output,
}

#[derive(Subcommand)]
enum Verb {
    /// Show the NVMe drives on PCIe, and what uses each
    List,
    /// Take a drive that nothing uses from the kernel, and give it to VFIO until the next boot
    Bind {
        #[command(flatten)]
        drives: Drives,
        /// Let this user serve the drive, without being root
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
    /// Give a drive back to the kernel
    Release(Drives),
    /// See whether this user has the IOMMU, VFIO, hugepages and locked memory that a config needs
    Check(ConfigFile),
}

#[derive(Args)]
#[group(multiple = false)]
struct Drives {
    /// The drive's PCIe address, such as 0000:01:00.0
    address: Option<String>,
    /// All PCIe drives of this config
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Drives {
    fn addresses(&self) -> Result<Vec<String>> {
        if let Some(path) = self.config.as_ref().or(LEADING.get().filter(|_| self.address.is_none())) {
            return Ok(Runtime::host_options(&Config::load(path)?)?.pci_addresses);
        }
        let unnamed = || Error::Invalid("no drive is named; give its PCIe address, or `--config FILE`".into());
        let text = self.address.as_deref().ok_or_else(unnamed)?;
        match parse_nvme_address(text) {
            Ok(NvmeAddress::Pcie(address)) => Ok(vec![address]),
            _ => {
                Err(Error::Invalid(format!("{text:?} is not a PCIe address; `wearless drive list` shows each drive's")))
            }
        }
    }
}

pub fn run(Arguments { verb, output }: Arguments) -> Result<()> {
    let machine = Machine::this();
    let addresses = match verb {
        Verb::Check(config) => return check(&machine, &config.load()?, output),
        Verb::List => return show(&machine.drives(), output),
        Verb::Bind { drives, user } => {
            let (addresses, owner) = (drives.addresses()?, user.map(|name| machine.owner(&name)).transpose()?);
            addresses.iter().try_for_each(|address| machine.check_bind(address).map(drop))?;
            if !addresses.is_empty() && !machine.has_vfio() {
                // If `modprobe` fails, binding says what is missing.
                let _ = Command::new("/sbin/modprobe").arg("vfio-pci").output();
            }
            addresses.iter().try_for_each(|address| machine.bind(address, owner))?;
            addresses
        }
        Verb::Release(drives) => {
            let addresses = drives.addresses()?;
            addresses.iter().try_for_each(|address| machine.release(address))?;
            addresses
        }
    };
    if addresses.is_empty() {
        return output.either(&json!({ "drives": [] }), NO_DRIVE);
    }
    show(&addresses.iter().map(|address| machine.drive(address)).collect::<Result<Vec<_>>>()?, output)
}

fn show(drives: &[PciDrive], output: Output) -> Result<()> {
    let describe = |drive: &PciDrive| {
        let facts = [
            drive.model.as_ref().map(|model| format!("{model:?}")),
            drive.serial.as_ref().map(|serial| format!("serial {serial:?}")),
            drive.size.map(|size| format!("{} as {}", show_size(size), drive.disks.join(" and "))),
            drive.numa_node.map(|node| format!("NUMA node {node}")),
            Some(drive.iommu_group.as_ref().map_or("no IOMMU".into(), |group| format!("IOMMU group {group}"))),
        ];
        let facts: Vec<_> = facts.into_iter().flatten().collect();
        let uses: String = drive.uses.iter().map(|it| format!("  in use: {it}\n")).collect();
        format!("{}  {:9}  {}\n{uses}", drive.address, drive.driver.as_deref().unwrap_or("no driver"), facts.join(", "))
    };
    let text: String = drives.iter().map(describe).collect();
    output.either(&json!({ "drives": drives }), if text.is_empty() { "no NVMe drives on PCIe" } else { &text })
}

fn check(machine: &Machine, config: &Config, output: Output) -> Result<()> {
    let checks = Runtime::host_options(config)?.check(machine);
    let (mut text, mut all) = (String::new(), Vec::new());
    for (name, result) in &checks {
        let message = result.clone().unwrap_or_else(|error| error.to_string());
        text += &format!("{name:14} {:8} {message}\n", if result.is_ok() { "ok" } else { "MISSING" });
        all.push(json!({ "name": name, "ok": result.is_ok(), "message": message }));
    }
    let missing: Vec<_> = checks.iter().filter(|(_, result)| result.is_err()).map(|(name, _)| *name).collect();
    let text = if checks.is_empty() { NO_DRIVE } else { &text };
    output.either(&json!({ "ready": missing.is_empty(), "checks": all }), text)?;
    match missing.is_empty() {
        true => Ok(()),
        false => Err(Error::Setup(format!("the machine is not ready; see what is said of: {}", missing.join(", ")))),
    }
}
