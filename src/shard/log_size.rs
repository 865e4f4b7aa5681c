//! How long each shard's log may grow, and how much of that is worth keeping.
//!
//! The log has the map's updates until their pages are written, and each lap of it writes every page that has any. So a
//! log must grow with the drive, or each page would be written for ever fewer updates.

use crate::format::{Anchor, Role, SLOT_BYTES, Superblock, ZoneAccount};
use crate::zones::Budget;

/// The limits on a shard's log, in slots.
pub const SHORTEST: u64 = 256;
pub const LONGEST: u64 = 1 << 24;
/// A log's default on drives of common size: 256 MiB, which recovery reads in a second or two.
const USUAL: u64 = 65536;
/// On larger drives the logs take one part in so many. A page of the map then gathers about 40 updates in a lap.
const DRIVE_PART: u64 = 1024;
/// A log may hold this many times its zones while checkpoints catch up, and the anchor must be able to name them.
const OVERSHOOT: u32 = 3;
/// The changes that fill a shard's memory take up to this many times as much log.
const LOG_PER_MEMORY: u64 = 4;
/// However little memory they have, the shards of a large drive keep the usual log, or 1 GiB among them.
const LEAST_OF_DEVICE: u64 = 4 * USUAL;
/// A log is at least this many times as long as the ledger. Each lap has eight checkpoints, which then take an eighth.
const LOG_PER_LEDGER: u64 = 64;

/// Each shard's log, on a device of `slots` which is the logs' own or holds the data too, unless the drive is large.
pub fn default_log_slots(slots: u64, shards: u32, is_own: bool) -> u64 {
    (slots / u64::from(shards) / if is_own { 4 } else { 16 }).clamp(SHORTEST, USUAL)
}

/// The slots of a device for each shard that writes to it.
fn share(superblock: &Superblock) -> u64 {
    let layout = superblock.layout;
    u64::from(layout.zones) * u64::from(layout.zone_slots) / u64::from(Budget::of(superblock).shards)
}

/// The log that large data drives call for, as far as a log device has room. 0 if the drives are not large.
fn for_large_drives(devices: &[Superblock]) -> u64 {
    let part = |superblock: &Superblock| share(superblock) / if superblock.role == Role::Log { 4 } else { DRIVE_PART };
    devices.iter().map(part).min().filter(|&slots| slots > USUAL).map_or(0, |slots| slots.min(LONGEST))
}

/// Each shard's log in a new pool. The log device comes last.
pub fn default_for(devices: &[Superblock]) -> u64 {
    let with_logs = devices.iter().filter(|superblock| superblock.has_log_device == (superblock.role == Role::Log));
    let usual = with_logs.map(|superblock| default_log_slots(share(superblock), 1, superblock.has_log_device));
    usual.fold(u64::MAX, u64::min).max(for_large_drives(devices))
}

/// Each shard's log in a pool that may have been formatted with less than its drives call for. What it adds comes out
/// of the slack that the capacity leaves, and nothing stored changes.
pub fn grown(devices: &[Superblock]) -> u32 {
    let lengths = std::iter::successors(Some(for_large_drives(devices) as u32), |slots| Some(slots / 2));
    let fits = |&log_slots: &u32| {
        shortfall(&devices.iter().map(|&superblock| Superblock { log_slots, ..superblock }).collect::<Vec<_>>())
            .is_none()
    };
    lengths.take_while(|&slots| slots > devices[0].log_slots).find(fits).unwrap_or(devices[0].log_slots)
}

/// How much of a log of `log_slots` a shard with this memory keeps, in bytes. Of a large drive's log, more than this would
/// only make recovery longer, as pages are written for want of memory first.
pub fn useful_log_bytes(device: &Superblock, log_slots: u32, memory: u64) -> Option<u64> {
    let shards = u64::from(Budget::of(device).shards);
    let for_ledger = LOG_PER_LEDGER * u64::from(device.layout.zones) / shards * ZoneAccount::BYTES as u64;
    let least = USUAL.min(LEAST_OF_DEVICE / shards) * SLOT_BYTES as u64;
    (u64::from(log_slots) > USUAL).then(|| least.max(memory.saturating_mul(LOG_PER_MEMORY)).max(for_ledger))
}

/// The first device that cannot play its part with these logs, and why. The log device comes last.
pub fn shortfall(devices: &[Superblock]) -> Option<(usize, &'static str)> {
    let of_device = |superblock: &Superblock| {
        let (layout, budget) = (superblock.layout, Budget::of(superblock));
        if superblock.role == Role::Log {
            let too_few = layout.data_zones().len() < (2 * budget.log_zones * budget.shards) as usize;
            return too_few.then_some(
                "it has too few zones for the logs; use a larger one, fewer `shards` or a smaller `log_size`",
            );
        }
        if budget.capacity < u64::from(layout.zones) * layout.zone_bytes() / 8 || budget.capacity == 0 {
            return Some(
                "it has too few zones for so many shards; use a larger one, fewer `shards`, or a smaller `log_size` or `zone_size`",
            );
        }
        let log_zones = devices.last().filter(|_| superblock.has_log_device).map_or(budget, Budget::of).log_zones;
        let anchor_slots = Anchor::slots_for(budget.shards as usize, (OVERSHOOT * log_zones) as usize);
        (anchor_slots > layout.anchor_window() / 3)
            .then_some("its logs would span too many zones; use a smaller `log_size` or a larger `zone_size`")
    };
    devices.iter().enumerate().find_map(|(index, superblock)| Some((index, of_device(superblock)?)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Layout, Media};

    #[test]
    fn a_log_grows_on_a_large_drive_alone_and_no_further_than_the_anchor_can_name() {
        let grown_from = |log_slots, zones, zone_slots| {
            let layout = Layout {
                media: Media::Plain,
                zones,
                zone_stride: zone_slots,
                zone_slots,
                unit_slots: 0,
                streams: 4,
                handles: 1,
            };
            let (pool, role) = ([0; 16], Role::Data(0));
            grown(&[Superblock {
                pool,
                secret: 0,
                shards: 2,
                data_devices: 1,
                has_log_device: false,
                log_slots,
                role,
                layout,
            }])
        };
        assert_eq!(grown_from(256, 4096, 16384), 256, "256 GiB");
        assert_eq!(grown_from(65536, 1 << 17, 16384), 1 << 20, "8 TiB");
        assert_eq!(grown_from(1 << 21, 1 << 17, 16384), 1 << 21);
        assert_eq!(grown_from(65536, 1 << 23, 128), 1 << 18, "4 TiB in small zones");
    }
}
