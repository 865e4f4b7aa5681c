//! What a drive says of itself: Identify data, zone reports and logs.
//!
//! Offsets are those of the NVMe specifications. Nothing that a drive reports is trusted to make sense: an optional
//! field of 0 gets its safe meaning, and a geometry that cannot work is refused by name.

mod fdp;
#[cfg(test)]
mod tests;
mod zns;

use crate::device::{Geometry, Kind, Smart, Wear};
use crate::format::SLOT_BYTES;
use crate::spdk::Command;
use crate::spdk::nvme::Controller;
use crate::wire::Status;
use crate::wire::nvme::admin::{GET_LOG_PAGE, IDENTIFY};
use crate::wire::nvme::{ALL_NAMESPACES, IDENTIFY_BYTES, SMART_DATA_UNIT_BYTES, SMART_LOG_BYTES, cns, csi, field, lid};

const OCP_GUID: u128 = 0xafd5_14c9_7c6f_4f9c_a4f2_bfea_2810_afc5;

/// The most bytes in one command, even on a drive that states a higher limit or none.
const LONGEST_TRANSFER: u32 = 1 << 20;
/// The most slots in one deallocate, which are few enough to finish well within a command's time-out.
const LONGEST_DISCARD: u64 = (1 << 30) / SLOT_BYTES as u64;

/// Why a drive cannot be used, or did not answer.
type Result<T> = std::result::Result<T, String>;

/// The first dword of the reply and the data, or the status with which the drive refused.
pub type Answer = std::result::Result<(u32, Vec<u8>), Status>;

/// A way to put questions to a drive. Both calls block, and return `length` bytes.
pub trait Admin {
    fn admin(&self, command: Command, length: usize) -> Result<Answer>;
    fn io(&self, command: Command, length: usize) -> Result<Answer>;
    /// The most bytes in one command, and in one zone append.
    fn transfer_limits(&self) -> (u32, u32);
}

impl Admin for Controller {
    fn admin(&self, command: Command, length: usize) -> Result<Answer> {
        let (reply, data) = self.admin(command, length).map_err(|failure| failure.to_string())?;
        Ok(if reply.status() == Status::SUCCESS { Ok((reply.value() as u32, data)) } else { Err(reply.status()) })
    }

    fn io(&self, command: Command, length: usize) -> Result<Answer> {
        let mut data = vec![0; length];
        let run = self.queue_pair().and_then(|mut pair| self.run(&mut pair, command, &mut data));
        let reply = run.map_err(|failure| failure.to_string())?;
        Ok(if reply.status() == Status::SUCCESS { Ok((reply.value() as u32, data)) } else { Err(reply.status()) })
    }

    fn transfer_limits(&self) -> (u32, u32) {
        self.transfer_limits()
    }
}

fn required(answer: Answer, what: &str) -> Result<Vec<u8>> {
    answer.map(|(_, data)| data).map_err(|status| format!("the drive refuses to give {what}: {status}"))
}

fn identify(drive: &dyn Admin, cns: u8, nsid: u32, command_set: u8) -> Result<Answer> {
    let command = Command::new(IDENTIFY, nsid).with(10, cns.into()).with(11, u32::from(command_set) << 24);
    drive.admin(command, IDENTIFY_BYTES)
}

fn log_page(drive: &dyn Admin, id: u8, nsid: u32, endurance_group: u16, length: usize) -> Result<Answer> {
    let last_dword = (length / 4 - 1) as u32;
    let command = Command::new(GET_LOG_PAGE, nsid).with(10, last_dword << 16 | u32::from(id));
    drive.admin(command.with(11, u32::from(endurance_group) << 16), length)
}

/// Everything about a namespace that must stay the same while a pool is open on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace {
    pub nsid: u32,
    pub geometry: Geometry,
    pub blocks_per_slot: u64,
    /// The most slots in one read or write.
    pub max_transfer: u64,
    /// The most slots in one deallocate, or 0 if there is no use for one.
    pub max_discard: u64,
    pub volatile_cache: bool,
    /// The placement id of each handle of an FDP drive.
    pub placement_ids: Vec<u16>,
    /// The namespace's endurance group, on an FDP drive only.
    endurance_group: Option<u16>,
    /// The controller's serial number and the namespace's identifiers.
    identity: Vec<u8>,
}

impl Namespace {
    pub fn identify(drive: &dyn Admin, nsid: u32) -> Result<Self> {
        let controller = required(identify(drive, cns::CONTROLLER, 0, 0)?, "its Identify data")?;
        let data = match identify(drive, cns::NAMESPACE, nsid, 0)? {
            Ok((_, data)) if nsid != ALL_NAMESPACES && field(&data, 0, 8) > 0 => data,
            _ => return Err(format!("there is no namespace {nsid}; `nvme list-ns` shows those that the drive has")),
        };
        let format = usize::from(data[26] & 0xf | data[26] >> 1 & 0x30);
        let blocks_per_slot = blocks_per_slot(&data[128 + 4 * format..][..4], data[29])?;
        if data[99] & 1 != 0 {
            return Err(format!("namespace {nsid} is write-protected"));
        }

        let (transfer, append) = drive.transfer_limits();
        let max_transfer = transfer.min(LONGEST_TRANSFER) / SLOT_BYTES as u32;
        if max_transfer == 0 {
            return Err(format!("the drive moves at most {transfer} bytes in a command, and {SLOT_BYTES} are needed"));
        }
        let slots = field(&data, 0, 8) / blocks_per_slot;
        let mut namespace = Self {
            nsid,
            geometry: Geometry { slots, max_write: max_transfer, kind: Kind::Conventional },
            blocks_per_slot,
            max_transfer: max_transfer.into(),
            max_discard: 0,
            volatile_cache: controller[525] & 1 != 0,
            placement_ids: Vec::new(),
            endurance_group: None,
            identity: [&controller[4..24], &data[104..128]].concat(),
        };
        match command_set(drive, nsid)? {
            csi::ZONED => namespace.identify_zones(drive, format, append)?,
            csi::NVM => {
                namespace.identify_discard(drive, &controller)?;
                namespace.identify_placement(drive, &controller, &data)?;
            }
            other => return Err(format!("namespace {nsid} has command set {other}; use a block or a zoned namespace")),
        }
        Ok(namespace)
    }

    fn identify_discard(&mut self, drive: &dyn Admin, controller: &[u8]) -> Result<()> {
        const HAS_DATASET_MANAGEMENT: u64 = 1 << 2;
        if field(controller, 520, 2) & HAS_DATASET_MANAGEMENT != 0 {
            let limits = identify(drive, cns::CONTROLLER_OF_SET, 0, csi::NVM)?;
            let stated = limits.map_or([0; 2], |(_, limits)| [field(&limits, 4, 4), field(&limits, 8, 8)]);
            let stated = stated.into_iter().filter(|&blocks| blocks > 0).map(|blocks| blocks / self.blocks_per_slot);
            self.max_discard = stated.fold(LONGEST_DISCARD, u64::min);
        }
        Ok(())
    }

    /// The bytes written by hosts and to flash, from the FDP statistics, or else from the log of the OCP datacenter
    /// specification.
    pub fn wear(&self, drive: &dyn Admin) -> Result<Option<Wear>> {
        if let Some(wear) = self.placement_wear(drive)? {
            return Ok(Some(wear));
        }
        // Other vendors put other things under the same log id.
        let ocp = log_page(drive, lid::OCP_SMART, ALL_NAMESPACES, 0, 512)?;
        let Some((_, ocp)) = ocp.ok().filter(|(_, ocp)| ocp[496..] == OCP_GUID.to_le_bytes()) else { return Ok(None) };
        let (host_bytes, flash_bytes) = (smart(drive)?.bytes_written, field(&ocp, 0, 8));
        Ok((flash_bytes > 0).then_some(Wear { host_bytes, flash_bytes, source: "OCP log" }))
    }
}

pub fn smart(drive: &dyn Admin) -> Result<Smart> {
    let log = required(log_page(drive, lid::SMART, ALL_NAMESPACES, 0, SMART_LOG_BYTES)?, "its SMART log")?;
    let bytes_written = field(&log, 48, 8).saturating_mul(SMART_DATA_UNIT_BYTES);
    Ok(Smart { critical_warning: log[0], kelvin: field(&log, 1, 2) as u16, percent_used: log[5], bytes_written })
}

fn blocks_per_slot(format: &[u8], protection: u8) -> Result<u64> {
    const REMEDY: &str = "choose a format of 512 or 4096 bytes without metadata with `nvme format`, which erases it";
    match (field(format, 0, 2), format[2]) {
        _ if protection & 7 != 0 => Err(format!("the namespace has protection information; {REMEDY}")),
        (0, 9) => Ok(8),
        (0, 12) => Ok(1),
        (0, shift) => Err(format!("the namespace has blocks of {} bytes; {REMEDY}", 2f64.powi(shift.into()))),
        (metadata, _) => Err(format!("the namespace has {metadata} bytes of metadata with each block; {REMEDY}")),
    }
}

/// The CSI of a namespace. A drive from before NVMe 2.0 reports none, and has only the NVM command set.
fn command_set(drive: &dyn Admin, nsid: u32) -> Result<u8> {
    let list = identify(drive, cns::NAMESPACE_DESCRIPTORS, nsid, 0)?.unwrap_or_default().1;
    let mut rest = &list[..];
    while let [kind, length @ 1..=u8::MAX, _, _, value, ..] = *rest {
        if kind == csi::DESCRIPTOR_TYPE {
            return Ok(value);
        }
        rest = rest.get(4 + usize::from(length)..).unwrap_or_default();
    }
    Ok(csi::NVM)
}
