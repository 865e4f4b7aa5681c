//! Flexible data placement (FDP). A drive that has FDP switched off is a conventional one.

use super::{Admin, Namespace, Result, identify, log_page, required};
use crate::device::{Kind, Wear};
use crate::format::SLOT_BYTES;
use crate::spdk::Command;
use crate::wire::nvme::{admin, cns, fid, field, lid, nvm};

/// The operation of I/O Management Receive that lists the reclaim unit handles.
const HANDLE_STATUS: u32 = 1;

/// The list of configurations and the list of handles each fit in this size for every drive that we know of. Handles
/// beyond it go unused.
const LIST_BYTES: usize = 4096;
const LIST_HEADER_BYTES: usize = 16;

struct Handle {
    placement_id: u16,
    room_blocks: u64,
}

impl Namespace {
    pub(super) fn identify_placement(&mut self, drive: &dyn Admin, controller: &[u8], data: &[u8]) -> Result<()> {
        const SUPPORTED: u64 = 1 << 19;
        const VOLATILE_CACHE: u8 = 1 << 4;
        if field(controller, 96, 4) & SUPPORTED == 0 {
            return Ok(());
        }
        let group = endurance_group(drive, data)?;
        let get = Command::new(admin::GET_FEATURES, 0).with(10, fid::FLEXIBLE_DATA_PLACEMENT.into());
        let feature = drive.admin(get.with(11, group.into()), 0)?;
        let Some((feature, _)) = feature.ok().filter(|(feature, _)| feature & 1 != 0) else { return Ok(()) };

        let log = required(log_page(drive, lid::FDP_CONFIGURATIONS, 0, group, LIST_BYTES)?, "its FDP configurations")?;
        let index = (feature >> 8) as u8;
        let configuration = configuration(&log, index)
            .ok_or_else(|| format!("the drive uses FDP configuration {index}, and does not describe it"))?;
        let unit_bytes = field(configuration, 16, 8);
        if unit_bytes < SLOT_BYTES as u64 {
            return Err(format!(
                "the drive reports an FDP reclaim unit of {unit_bytes} bytes; switch FDP off to use it"
            ));
        }
        self.placement_ids = self.handles(drive)?.iter().map(|handle| handle.placement_id).collect();
        if self.placement_ids.is_empty() {
            return Err("the namespace has no FDP placement handle; create it anew with some".into());
        }
        // Some drives ignore placement ids until this command enables the directive. Others refuse it, and need none.
        let _ = drive.admin(Command::new(admin::DIRECTIVE_SEND, self.nsid).with(11, 1).with(12, 2 << 8 | 1), 0)?;

        self.volatile_cache |= configuration[2] & VOLATILE_CACHE != 0;
        self.endurance_group = Some(group);
        self.geometry.kind =
            Kind::Fdp { unit: unit_bytes / SLOT_BYTES as u64, handles: self.placement_ids.len() as u16 };
        Ok(())
    }

    /// The namespace's handles. A drive with several reclaim groups lists each handle once for each group, and each
    /// entry is an append point of its own.
    fn handles(&self, drive: &dyn Admin) -> Result<Vec<Handle>> {
        let command = Command::new(nvm::IO_MANAGEMENT_RECEIVE, self.nsid).with(10, HANDLE_STATUS);
        let list = drive.io(command.with(11, (LIST_BYTES / 4 - 1) as u32), LIST_BYTES)?;
        let list = required(list, "the status of its FDP handles")?;
        let entries = list[LIST_HEADER_BYTES..].chunks_exact(32).take(field(&list, 14, 2) as usize);
        Ok(entries
            .map(|entry| Handle { placement_id: field(entry, 0, 2) as u16, room_blocks: field(entry, 8, 8) })
            .collect())
    }

    pub fn unit_room(&self, drive: &dyn Admin) -> Result<Vec<u64>> {
        let handles = self.handles(drive)?;
        let room = |id: &u16| {
            let handle = handles.iter().find(|handle| handle.placement_id == *id);
            Ok(handle.ok_or(format!("the drive no longer lists placement id {id}"))?.room_blocks / self.blocks_per_slot)
        };
        self.placement_ids.iter().map(room).collect()
    }

    pub(super) fn placement_wear(&self, drive: &dyn Admin) -> Result<Option<Wear>> {
        let Some(group) = self.endurance_group else { return Ok(None) };
        let Ok((_, log)) = log_page(drive, lid::FDP_STATISTICS, 0, group, 64)? else { return Ok(None) };
        let wear = Wear { host_bytes: field(&log, 0, 8), flash_bytes: field(&log, 16, 8), source: "FDP log" };
        // A drive that has taken writes and programmed nothing does not keep count.
        Ok((wear.flash_bytes > 0 || wear.host_bytes == 0).then_some(wear))
    }
}

/// The namespace's own endurance group, or else the drive's first.
fn endurance_group(drive: &dyn Admin, namespace: &[u8]) -> Result<u16> {
    let group = match field(namespace, 102, 2) {
        0 => identify(drive, cns::ENDURANCE_GROUPS, 0, 0)?.map_or(0, |(_, list)| field(&list, 2, 2)),
        group => group,
    };
    Ok(group.max(1) as u16)
}

/// The `index`th descriptor in the log of configurations. Descriptors vary in length, and each starts with its length.
fn configuration(log: &[u8], index: u8) -> Option<&[u8]> {
    const FIXED_BYTES: usize = 64;
    let mut rest = &log[LIST_HEADER_BYTES..];
    for _ in 0..index {
        let length = field(rest.get(..2)?, 0, 2) as usize;
        rest = rest.get(length..).filter(|_| length >= FIXED_BYTES)?;
    }
    rest.get(..FIXED_BYTES)
}
