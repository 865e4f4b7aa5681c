//! Chooses how a device is cut into zones, and says why.

use super::Streams;
use crate::base::size::show_size;
use crate::device::{Geometry, Kind};
use crate::format::{Layout, Location, Media, PageId, SLOT_BYTES};

/// The largest zone that we choose by ourselves: 64 MiB. Recovery reads the log's last zone whole.
const LARGEST_ZONE: u64 = 16384;
/// Each zone takes memory and a place in every checkpoint. So zones grow, up to [`LARGEST_ZONE`], until each shard and
/// the whole device are within these numbers of zones.
const MOST_ZONES_OF_SHARD: u64 = 1 << 15;
const MOST_ZONES: u64 = 1 << 22;
/// Larger zones need larger groups. A device that keeps only one group open can afford so few zones for every 64 shards.
const MOST_ZONES_OF_64_SHARDS: u64 = 1 << 20;
/// A cleaning unit that no drive measured so far exceeds: 32 GiB.
const SAFE_UNIT: u64 = (32 << 30) / SLOT_BYTES as u64;
/// A guessed unit is at most this part of the device, as a few groups' worth of room is reserved.
const GUESSED_GROUPS: u64 = 32;
const FEWEST_GROUPS: u64 = 12;
/// Each stream reserves a zone of each shard, and each handle a group. A device gets more of them than were asked for
/// as long as it has this many zones or groups for each.
const ZONES_PER_STREAM: u64 = 64;
const GROUPS_PER_HANDLE: u64 = 32;

/// What the pool wants of a device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requirements {
    /// The shards that will write to the device.
    pub shards: u32,
    /// How many streams each shard should have, and how many it must. A large data device gives more.
    pub streams: u8,
    pub fewest_streams: u8,
    /// Whether zones may form groups. A log device needs none, as its zones die in the order in which they were
    /// written.
    pub groups: bool,
    pub zone_slots: Option<u64>,
    pub unit_slots: Option<u64>,
}

pub struct Plan {
    pub layout: Layout,
    /// One sentence for each choice.
    pub reasons: Vec<String>,
}

impl Plan {
    /// Lays a device out. The error names what stands in the way, and the remedy.
    pub fn new(geometry: Geometry, wanted: Requirements) -> Result<Self, String> {
        if geometry.max_write < 2 {
            return Err("it takes no write longer than 4 KiB; use another drive".into());
        }
        let mut reasons = Vec::new();
        let slots = geometry.slots.min(Location::MAX_SLOTS);
        let (mut streams, mut handles) = (wanted.streams, 1);
        let most = if wanted.groups { Streams::MOST } else { wanted.streams };
        let ample = |affordable: u64| affordable.clamp(wanted.streams.into(), most.into()) as u8;
        let ample_for =
            |zone_stride: u64| ample(slots / zone_stride.max(1) / (ZONES_PER_STREAM * u64::from(wanted.shards)));

        let (media, unit_slots) = match (geometry.kind, wanted.unit_slots) {
            (Kind::Zns { .. } | Kind::Fdp { .. }, Some(_)) => {
                return Err("it states its own cleaning unit; remove `cleaning_unit`".into());
            }
            (Kind::Zns { max_active, zone_stride, .. }, None) => {
                streams = ample_for(zone_stride);
                reasons.push("A ZNS drive never moves data, so zones are its own and are cleaned one by one.".into());
                if let Some(active) = max_active {
                    let usable = active.saturating_sub(Layout::ANCHOR_ZONES);
                    streams = (usable / wanted.shards).min(streams.into()) as u8;
                    if streams < wanted.fewest_streams {
                        let (each, most) = (wanted.fewest_streams, usable / u32::from(wanted.fewest_streams));
                        let remedy = if most == 0 {
                            "use another drive".into()
                        } else {
                            format!("give it at most {most} shards")
                        };
                        return Err(format!(
                            "it allows {active} active zones, and {} shards need {each} each and 2 for the anchor; {remedy}",
                            wanted.shards,
                        ));
                    }
                    reasons
                        .push(format!("Its {active} active zones allow {} streams a shard.", usable / wanted.shards));
                }
                (Media::Zns, 0)
            }
            (Kind::Fdp { unit, handles: offered }, None) => {
                if unit == 0 || offered == 0 {
                    return Err("it reports no reclaim unit size or no placement handle; disable FDP on it".into());
                }
                // Each handle keeps a group open, which a small drive cannot afford many of.
                streams = ample((slots / unit / GROUPS_PER_HANDLE).min(offered.into()));
                let affordable = (slots / unit / FEWEST_GROUPS).clamp(1, streams.into()) as u16;
                handles = offered.min(affordable) as u8;
                reasons.push(format!(
                    "An FDP drive fills one reclaim unit for each handle: {handles} of its {offered} are used, and the \
                     zones in a unit are cleaned together."
                ));
                (Media::Fdp, unit)
            }
            (Kind::File | Kind::Conventional, Some(unit)) => {
                reasons
                    .push("Zones are grouped by the configured cleaning unit, and each group is cleaned whole.".into());
                (Media::Plain, unit)
            }
            (Kind::Conventional, None) => {
                reasons.push(
                    "A conventional drive does not state its cleaning unit, so the unit is a guess; `wearless probe` \
                     measures it."
                        .into(),
                );
                (Media::Plain, SAFE_UNIT.min(1 << (slots / GUESSED_GROUPS).max(1).ilog2()))
            }
            (Kind::File, None) => {
                reasons.push("A file hides where its blocks lie, so zones are cleaned one by one.".into());
                (Media::Plain, 0)
            }
        };
        let mut unit_slots = if wanted.groups { unit_slots } else { 0 };
        if !wanted.groups {
            reasons = vec!["Log zones die in the order in which they were written, so they need no cleaning.".into()];
        }
        if unit_slots > 0 && slots / unit_slots < FEWEST_GROUPS {
            return Err(format!(
                "it holds {} cleaning units of {} MiB, and {FEWEST_GROUPS} are needed; use a larger drive or namespace",
                slots / unit_slots,
                (unit_slots * SLOT_BYTES as u64) >> 20,
            ));
        }

        let allowed = u64::from(Layout::MIN_ZONE_SLOTS)..=Layout::MAX_ZONE_SLOTS.into();
        let (stride, zone_slots) = match (geometry.kind, wanted.zone_slots) {
            (Kind::Zns { .. }, Some(_)) => return Err("its zones have a size of their own; remove `zone_size`".into()),
            (Kind::Zns { zone_stride, zone_capacity, .. }, None) => {
                if !allowed.contains(&zone_capacity) || !(zone_capacity..=u32::MAX.into()).contains(&zone_stride) {
                    let kib = zone_capacity * 4;
                    return Err(format!(
                        "its zones hold {kib} KiB, and 128 KiB to 8 GiB are supported; use another drive"
                    ));
                }
                (zone_stride, zone_capacity)
            }
            (_, Some(size)) if size.is_power_of_two() && allowed.contains(&size) => (size, size),
            (_, Some(_)) => return Err("`zone_size` must be a power of two from 128KiB to 8GiB".into()),
            (_, None) => {
                // Open and reserved zones should be a small part of the device, and of each group.
                let shards = u64::from(wanted.shards);
                let mut size = slots / (256 * shards).max(512);
                // Behind one append point, every group ends with a zone of each shard half empty.
                let parts = if handles == 1 { 128 } else { 64 };
                if unit_slots > 0 {
                    size = size.min(unit_slots * u64::from(handles.min(4)) / (parts * shards));
                }
                let mut size = 1 << size.clamp(*allowed.start(), LARGEST_ZONE).ilog2();
                let of_device = if handles == 1 { MOST_ZONES_OF_64_SHARDS * shards.div_ceil(64) } else { MOST_ZONES };
                let least = (slots / of_device.min(MOST_ZONES_OF_SHARD * shards)).next_power_of_two().min(LARGEST_ZONE);
                if unit_slots > 0 && (unit_slots / (parts * shards)).max(*allowed.start()) < least {
                    let units = (least * parts * shards).div_ceil(unit_slots);
                    (size, unit_slots) = (least, units * unit_slots);
                    reasons.push(format!("A group is {units} of these units, so that zones can be large and few."));
                }
                (size, size)
            }
        };
        if unit_slots > 0 && unit_slots < 4 * zone_slots {
            return Err(
                "its cleaning unit holds fewer than 4 zones; use a larger device, or a smaller `zone_size`".into()
            );
        }
        if media == Media::Plain && unit_slots == 0 {
            streams = ample_for(stride);
        }
        let zones = (slots / stride).min(PageId::MAX_ZONES.into()) as u32;
        if u64::from(zones) < geometry.slots / stride {
            let (used, most) = (show_size(u64::from(zones) * stride * SLOT_BYTES as u64), PageId::MAX_ZONES);
            reasons.push(format!("Only its first {used} are used, as a device may have 256 TiB in {most} zones."));
        }
        let (zone_stride, zone_slots) = (stride as u32, zone_slots as u32);
        Ok(Self { layout: Layout { media, zones, zone_stride, zone_slots, unit_slots, streams, handles }, reasons })
    }
}
