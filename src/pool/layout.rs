//! Formats a pool: the options that `format` takes, and the layout that it reports.

use std::fmt;

use serde::Serialize;

use super::Pool;
use crate::base::error::Result;
use crate::base::size::show_size;
use crate::config::{Config, Role};
use crate::device::Kind;
use crate::format::{self, Entry, SLOT_BYTES};
use crate::reactor::Core;
use crate::shard::{self, FormatRequest, Members};
use crate::zones::Budget;

/// A pool wants memory for this part of its map.
const WANTED_PART: u64 = 10;
/// The frames of a map's pages and the entries of summaries add up to this part to the entries of the data.
const FRAMES_PART: u64 = 8;

/// The `memory` in which a map that takes so much is not paged. Its buffered updates and the allocator take some too.
pub fn memory_for_map(bytes: u64) -> u64 {
    bytes + bytes / 5 * 2
}

/// Options for [`Pool::format`](crate::Pool::format).
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct FormatOptions {
    /// Destroy whatever the devices hold.
    pub force: bool,
}

impl FormatOptions {
    /// Sets [`FormatOptions::force`].
    pub fn force(self, force: bool) -> Self {
        Self { force }
    }
}

/// How a pool was laid out, and why.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Layout {
    /// The pool's UUID.
    pub pool: String,
    /// The number of shards.
    pub shards: u16,
    /// The bytes that the pool can hold after compression.
    pub capacity: u64,
    /// How long each shard's log may grow, in bytes.
    pub log_size: u64,
    /// The [`Config::memory`] that the pool wants when it is full of data that does not compress. With less, the map
    /// costs much flash.
    pub memory_wanted: u64,
    /// The memory that holds the whole map of that data, so that no look-up needs a read.
    pub memory_for_whole_map: u64,
    /// The memory that the zones take on top of that, once they are all in use.
    pub memory_for_zones: u64,
    /// The data devices, then the log device.
    pub devices: Vec<DeviceLayout>,
}

/// How one device was laid out.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeviceLayout {
    /// The device's path or address.
    pub name: String,
    /// The kind of drive: `file`, `conventional`, `zns` or `fdp`.
    pub drive: &'static str,
    /// The device's role: `data` or `log`.
    pub role: &'static str,
    /// How many shards write to the device.
    pub shards: u32,
    /// The number of zones.
    pub zones: u32,
    /// The bytes in each zone.
    pub zone_size: u64,
    /// The bytes that the drive cleans at once, where zones are grouped to match.
    pub cleaning_unit: Option<u64>,
    /// How many zones each shard appends to at once.
    pub streams: u8,
    /// The device's part of [`Layout::capacity`].
    pub capacity: u64,
    /// The reasons for this layout, as sentences.
    pub reasons: Vec<String>,
}

/// A new pool's UUID and secret.
pub fn new_identity() -> ([u8; 16], u64) {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    (uuid::Uuid::new_v4().into_bytes(), high ^ low)
}

pub fn drive_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Conventional => "conventional",
        Kind::Zns { .. } => "zns",
        Kind::Fdp { .. } => "fdp",
    }
}

pub async fn format(
    core: &Core,
    members: Members,
    config: &Config,
    options: FormatOptions,
    (pool, secret): ([u8; 16], u64),
) -> Result<Layout> {
    let in_order = [Role::Data, Role::Log]
        .into_iter()
        .flat_map(|role| config.devices.iter().filter(move |device| device.role == role));
    let sizes = in_order.map(|device| (device.zone_size, device.cleaning_unit)).collect();
    let request = FormatRequest {
        pool,
        secret,
        shards: config.shard_count(),
        log_size: config.log_size,
        sizes,
        force: options.force,
    };
    let plans = shard::format(core, members.clone(), request).await?;

    let log_size = u64::from(plans[0].superblock.log_slots) * SLOT_BYTES as u64;
    let describe = |(plan, member): (shard::DevicePlan, &shard::Member)| {
        let (layout, budget) = (plan.superblock.layout, Budget::of(&plan.superblock));
        let is_log = plan.superblock.role == format::Role::Log;
        DeviceLayout {
            name: member.device.name().to_owned(),
            drive: drive_name(member.device.geometry().kind),
            role: if is_log { "log" } else { "data" },
            shards: budget.shards,
            zones: layout.zones,
            zone_size: layout.zone_bytes(),
            cleaning_unit: Some(layout.unit_slots * SLOT_BYTES as u64).filter(|&unit| unit > 0),
            streams: layout.streams,
            capacity: if is_log { 0 } else { budget.capacity },
            reasons: plan.reasons,
        }
    };
    let devices: Vec<_> = plans.into_iter().zip(members.data.iter().chain(&members.log)).map(describe).collect();
    let capacity: u64 = devices.iter().map(|device| device.capacity).sum();
    let whole_map = capacity / SLOT_BYTES as u64 * Entry::BYTES as u64;
    let least_memory = (u64::from(config.shard_count()) * shard::MIN_SHARD_MEMORY).max(1 << 20);
    Ok(Layout {
        pool: uuid::Uuid::from_bytes(pool).to_string(),
        shards: config.shard_count(),
        capacity,
        log_size,
        memory_for_zones: devices.iter().map(|device| u64::from(device.zones) * Pool::ZONE_BYTES).sum(),
        memory_wanted: (whole_map / WANTED_PART).max(least_memory),
        memory_for_whole_map: memory_for_map(whole_map + whole_map / FRAMES_PART).max(least_memory),
        devices,
    })
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (capacity, log) = (show_size(self.capacity), show_size(self.log_size));
        write!(
            f,
            "pool {}: holds {capacity} after compression; {} shard(s), each with {log} of log",
            self.pool, self.shards
        )?;
        let [wanted, whole, zones] =
            [self.memory_wanted, self.memory_for_whole_map, self.memory_for_zones].map(show_size);
        write!(
            f,
            "\nwhen full it wants a `memory` of {wanted} to write little flash, and {whole} to spare random reads a read \
             of the map\ndata that compresses to half needs twice that, and the zones take {zones} more"
        )?;
        for device in &self.devices {
            let DeviceLayout { name, drive, role, zones, streams, .. } = device;
            write!(
                f,
                "\n{name} ({drive}, {role}): {zones} zones of {}, {streams} stream(s) a shard",
                show_size(device.zone_size)
            )?;
            if let Some(unit) = device.cleaning_unit {
                write!(f, ", groups of {}", show_size(unit))?;
            }
            device.reasons.iter().try_for_each(|reason| write!(f, "\n  {reason}"))?;
        }
        Ok(())
    }
}
