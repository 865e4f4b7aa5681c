//! How a device's zones are divided between data and the room that keeps cleaning possible: the pool's own
//! over-provisioning.
//!
//! Data is admitted only up to [`Budget::capacity`]. Then, whatever its arrangement, some zone can be cleaned at a
//! profit, and there are free zones to clean it into.

use super::Streams;
use crate::format::{Layout, Role, SLOT_BYTES, Superblock};

/// The most of a zone that may be live on average. Cleaning at this fill writes 16 slots to gain one.
const FILL: f64 = 0.94;
/// The most that may be live where groups are cleaned whole, as the map and the log then leave their garbage among the
/// data.
const GROUP_FILL: f64 = 0.90;
/// What one round of cleaning writes to log and summaries however little it moves.
const ROUND_OVERHEAD_SLOTS: f64 = 8.0;
/// What a round should cover, so that this overhead and its flushes do not count.
const ROUND_SLOTS: u32 = 1024;
/// A group can afford a zone for the map of each shard if it has this many for each.
const AMPLE_GROUP: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// The shards that write to the device.
    pub shards: u32,
    /// How many zones a shard cleans at once.
    pub round_zones: u32,
    /// The most zones in a group, besides one for each shard's map. 0 without groups.
    pub group_zones: u32,
    /// What a shard's streams are for while zones are cleaned singly.
    pub streams: Streams,
    /// The streams that a shard uses while groups are cleaned whole. Pages that share an append point then die together
    /// whichever zones they are in, so more streams would only leave more zones partly written.
    pub group_streams: Streams,
    /// The zones that one shard's log may take before its writers must wait.
    pub log_zones: u32,
    /// The most that mapped pages may be charged, in bytes.
    pub capacity: u64,
    layout: Layout,
}

impl Budget {
    pub fn of(superblock: &Superblock) -> Self {
        let layout = superblock.layout;
        match superblock.role {
            Role::Log => Self::new(layout, superblock.shards.into(), superblock.log_slots),
            Role::Data(_) => {
                let log_slots = if superblock.has_log_device { 0 } else { superblock.log_slots };
                Self::new(layout, superblock.own_shards().count() as u32, log_slots)
            }
        }
    }

    /// The budget of a device of which each shard's log takes `log_slots`.
    pub fn new(layout: Layout, shards: u32, log_slots: u32) -> Self {
        let zone_slots = layout.zone_slots;
        let round_zones = (ROUND_SLOTS / zone_slots).min(layout.zones / (64 * shards)).max(1);
        // A group ends with each of its streams' zones partly written.
        let group_streams = match layout.handles {
            1 => layout.streams.min(if log_slots == 0 { 1 } else { 2 }),
            _ => layout.streams,
        };
        let ragged = shards * u32::from(group_streams.div_ceil(layout.handles));
        let whole = layout.unit_slots.div_ceil(zone_slots.into()).min(layout.zones.into()) as u32;
        let group_zones = if whole == 0 { 0 } else { whole + ragged };
        let log_zones = if log_slots == 0 { 0 } else { log_slots.div_ceil(zone_slots) + 3 };
        // The map's zone is one more that a group ends with. The slack of `GROUP_FILL` pays for it where groups are large.
        let has_log = log_slots > 0;
        let is_map_apart = layout.handles == 1 && layout.streams > group_streams && whole >= AMPLE_GROUP * shards;
        let group_streams =
            if is_map_apart { Streams::with_one_lane(has_log) } else { Streams::new(group_streams, has_log) };
        let streams = Streams::new(layout.streams, has_log);
        let mut budget =
            Self { shards, round_zones, group_zones, streams, group_streams, log_zones, capacity: 0, layout };

        let grouped = group_zones > 0;
        let open_groups = u64::from(layout.handles) * u64::from(group_zones);
        let reserved = u64::from(Layout::ANCHOR_ZONES + budget.cleaning_starts(grouped))
            + u64::from(shards) * u64::from(log_zones)
            + open_groups;
        let fill = if grouped { GROUP_FILL * f64::from(whole) / f64::from(group_zones) } else { FILL };
        let fill = fill - ROUND_OVERHEAD_SLOTS / f64::from(round_zones * zone_slots);
        let slots = u64::from(layout.zones).saturating_sub(reserved) * u64::from(zone_slots);
        budget.capacity = (slots as f64 * fill) as u64 * SLOT_BYTES as u64;
        budget
    }

    pub fn with_capacity(self, capacity: u64) -> Self {
        Self { capacity, ..self }
    }

    /// Free zones that only cleaning and the log may take: two for survivors, one for metadata and one for the log.
    pub fn untouchable(&self) -> u32 {
        4 * self.shards
    }

    /// The room, in zones, at which users wait. Room counts open zones and cleaning in progress too, so it stands
    /// that much above the free zones that are needed.
    pub fn users_wait(&self, grouped: bool) -> u32 {
        let in_progress = (self.shards * self.round_zones).max(if grouped { self.group_zones } else { 0 });
        self.untouchable() + 1 + self.shards * u32::from(self.layout.streams) + in_progress
    }

    /// The room, in zones, below which cleaning runs.
    pub fn cleaning_starts(&self, grouped: bool) -> u32 {
        self.users_wait(grouped) + self.shards * self.round_zones + if grouped { self.group_zones / 8 } else { 0 }
    }
}
