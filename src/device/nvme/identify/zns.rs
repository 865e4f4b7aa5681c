//! The geometry and the zone reports of a zoned namespace (ZNS).

use super::{Admin, Namespace, Result, identify, required};
use crate::device::{Kind, ZoneReport};
use crate::format::{SLOT_BYTES, Slot};
use crate::spdk::Command;
use crate::wire::nvme::{cns, csi, field, nvm};

/// The bit that makes a report's header count the zones in the report, and not all that there are.
const PARTIAL_REPORT: u32 = 1 << 16;
/// The size of a zone descriptor, and of the report's header.
const DESCRIPTOR_BYTES: usize = 64;

/// Bits of the Zone Operation Characteristics.
const VARIABLE_CAPACITY: u8 = 1 << 0;
const ACTIVE_EXCURSIONS: u8 = 1 << 1;

struct Zone {
    report: ZoneReport,
    capacity_blocks: u64,
}

impl Namespace {
    pub(super) fn identify_zones(&mut self, drive: &dyn Admin, format: usize, append_bytes: u32) -> Result<()> {
        let data = identify(drive, cns::NAMESPACE_OF_SET, self.nsid, csi::ZONED)?;
        let data = required(data, "its zone geometry")?;
        if data[0] & ACTIVE_EXCURSIONS != 0 {
            return Err("the drive may finish a zone by itself (Zone Active Excursions), which is not supported".into());
        }
        if data[0] & VARIABLE_CAPACITY != 0 {
            return Err("the capacity of the drive's zones may change, which is not supported".into());
        }
        let zone_stride = self.whole_slots(field(&data, 2816 + 16 * format, 8), "zone size")?;
        let zones = self.zones(drive, zone_stride)?;
        let mut capacities =
            zones.iter().filter(|zone| zone.report != ZoneReport::Worn).map(|zone| zone.capacity_blocks);
        let capacity = capacities.next().ok_or("the drive has no zone that can be written")?;
        if capacities.any(|other| other != capacity) {
            return Err("the drive's zones differ in capacity, which is not supported".into());
        }
        let zone_capacity = self.whole_slots(capacity, "zone capacity")?.min(zone_stride);
        // The limits on active and on open zones both count from 0, and all ones means no limit.
        let max_active = [4, 8].into_iter().filter_map(|at| (field(&data, at, 4) as u32).checked_add(1)).min();

        self.geometry.max_write = self.geometry.max_write.min(append_bytes / SLOT_BYTES as u32);
        if self.geometry.max_write == 0 {
            return Err(format!(
                "the drive appends at most {append_bytes} bytes to a zone, and {SLOT_BYTES} are needed"
            ));
        }
        self.geometry.kind = Kind::Zns { zone_stride, zone_capacity, max_active };
        Ok(())
    }

    fn whole_slots(&self, blocks: u64, what: &str) -> Result<u64> {
        if blocks == 0 || !blocks.is_multiple_of(self.blocks_per_slot) {
            return Err(format!("the drive's {what} is {blocks} blocks, which is not a positive multiple of 4 KiB"));
        }
        Ok(blocks / self.blocks_per_slot)
    }

    /// Where an append of `slots` to `zone` has landed, given the block that the drive names.
    pub fn landing(&self, zone: Slot, slots: u32, block: u64) -> Result<Slot> {
        let Kind::Zns { zone_capacity, .. } = self.geometry.kind else { unreachable!("only zoned drives append") };
        let (start, capacity) = (zone.0 * self.blocks_per_slot, zone_capacity * self.blocks_per_slot);
        let offset = match u32::try_from(block) {
            // SPDK's target passes on only the low half, which fits one block of a zone that is no longer than this.
            Ok(low) if capacity <= 1 << 32 => low.wrapping_sub(start as u32).into(),
            _ => block.wrapping_sub(start),
        };
        let slot = offset / self.blocks_per_slot;
        if !offset.is_multiple_of(self.blocks_per_slot) || slot.saturating_add(slots.into()) > zone_capacity {
            return Err(format!("the drive puts an append to the zone at block {start} at block {block}"));
        }
        Ok(Slot(zone.0 + slot))
    }

    pub fn report_zones(&self, drive: &dyn Admin) -> Result<Vec<ZoneReport>> {
        let Kind::Zns { zone_stride, .. } = self.geometry.kind else { unreachable!("only zoned drives are asked") };
        Ok(self.zones(drive, zone_stride)?.into_iter().map(|zone| zone.report).collect())
    }

    fn zones(&self, drive: &dyn Admin, stride: u64) -> Result<Vec<Zone>> {
        let (count, stride_blocks) = ((self.geometry.slots / stride) as usize, stride * self.blocks_per_slot);
        let length = self.max_transfer as usize * SLOT_BYTES;
        let mut zones = Vec::new();
        while zones.len() < count {
            let command = Command::new(nvm::ZONE_MANAGEMENT_RECEIVE, self.nsid)
                .with_first_block(zones.len() as u64 * stride_blocks);
            let command = command.with(12, (length / 4 - 1) as u32).with(13, PARTIAL_REPORT);
            let page = required(drive.io(command, length)?, "a zone report")?;
            let listed = (field(&page, 0, 8) as usize).min(count - zones.len());
            if listed == 0 {
                return Err(format!("the drive reports {} of its {count} zones", zones.len()));
            }
            for descriptor in page.chunks(DESCRIPTOR_BYTES).skip(1).take(listed) {
                let start = field(descriptor, 16, 8);
                if start != zones.len() as u64 * stride_blocks {
                    return Err(format!("the drive reports that zone {} starts at block {start}", zones.len()));
                }
                let written = field(descriptor, 24, 8).saturating_sub(start);
                let slots = written / self.blocks_per_slot;
                let report = match descriptor[1] >> 4 {
                    0x1 => ZoneReport::Empty,
                    0x2..=0x4 if written.is_multiple_of(self.blocks_per_slot) => ZoneReport::Active(slots),
                    0x2..=0x4 => ZoneReport::Torn(slots),
                    0xe => ZoneReport::Full,
                    0xd | 0xf => ZoneReport::Worn,
                    state => {
                        return Err(format!("the drive reports the unknown state {state} for zone {}", zones.len()));
                    }
                };
                zones.push(Zone { report, capacity_blocks: field(descriptor, 8, 8) });
            }
        }
        Ok(zones)
    }
}
