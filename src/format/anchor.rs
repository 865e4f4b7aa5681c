//! The anchor: a device's superblock, and where each of its shards' logs lies. Recovery starts here.
//!
//! Every anchor is written to zone 0 and to zone 1. The intact one with the highest sequence number counts.

use super::{Epoch, Features, Group, Location, Lsn, PageId, SLOT_BYTES, Slot, ZoneId, ZoneLabel};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};
use crate::base::size::MAX_SHARDS;

/// The rules by which a device is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// A file or a conventional drive.
    Plain = 0,
    Zns = 1,
    Fdp = 2,
}

/// How a device is cut into zones. Fixed at format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub media: Media,
    /// The number of zones, including the two anchor zones.
    pub zones: u32,
    /// The slots from the start of one zone to the start of the next.
    pub zone_stride: u32,
    /// How much of a zone can be written.
    pub zone_slots: u32,
    /// The drive's cleaning unit, to which groups of zones are aligned. 0 where zones need no groups.
    pub unit_slots: u64,
    /// How many zones each shard may have open.
    pub streams: u8,
    /// How many append points the drive has for those streams.
    pub handles: u8,
}

impl Layout {
    pub const ANCHOR_ZONES: u32 = 2;
    pub const MIN_ZONE_SLOTS: u32 = 32;
    /// 8 GiB. A zone of the smallest pages still has fewer summary pages than their ids allow.
    pub const MAX_ZONE_SLOTS: u32 = 1 << 21;

    pub fn start(&self, zone: ZoneId) -> Slot {
        Slot(u64::from(zone.0) * u64::from(self.zone_stride))
    }

    /// A slot's zone, and its offset there.
    pub fn locate(&self, slot: Slot) -> (ZoneId, u32) {
        let stride = u64::from(self.zone_stride);
        (ZoneId((slot.0 / stride) as u32), (slot.0 % stride) as u32)
    }

    pub fn data_zones(&self) -> impl ExactSizeIterator<Item = ZoneId> + use<> {
        (Self::ANCHOR_ZONES..self.zones).map(ZoneId)
    }

    pub fn is_data_zone(&self, zone: ZoneId) -> bool {
        (Self::ANCHOR_ZONES..self.zones).contains(&zone.0)
    }

    /// The append point of a stream. Neighbouring streams share one where there are too few.
    pub fn handle_of(&self, stream: u8) -> u8 {
        (u32::from(stream) * u32::from(self.handles) / u32::from(self.streams)) as u8
    }

    pub fn zone_bytes(&self) -> u64 {
        u64::from(self.zone_slots) * SLOT_BYTES as u64
    }

    /// How much of an anchor zone is searched: its start, or on ZNS what lies before its write pointer.
    pub fn anchor_window(&self) -> u32 {
        self.zone_slots.min(Anchor::MAX_WINDOW)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.u8(self.media as u8).u8(self.streams).u8(self.handles);
        out.u32(self.zones).u32(self.zone_stride).u32(self.zone_slots).u64(self.unit_slots);
    }

    fn decode(from: &mut Reader) -> Decoded<Self> {
        let media = match from.u8()? {
            0 => Media::Plain,
            1 => Media::Zns,
            2 => Media::Fdp,
            _ => return Err(Malformed("the kind of drive is unknown")),
        };
        let layout = Self {
            media,
            streams: from.u8()?,
            handles: from.u8()?,
            zones: from.u32()?,
            zone_stride: from.u32()?,
            zone_slots: from.u32()?,
            unit_slots: from.u64()?,
        };
        let sound = (Self::ANCHOR_ZONES + 1..=PageId::MAX_ZONES).contains(&layout.zones)
            && (Self::MIN_ZONE_SLOTS..=layout.zone_stride.min(Self::MAX_ZONE_SLOTS)).contains(&layout.zone_slots)
            && layout.start(ZoneId(layout.zones)).0 <= Location::MAX_SLOTS
            && layout.unit_slots <= Location::MAX_SLOTS
            && (1..=layout.streams).contains(&layout.handles);
        ensure(sound, "the layout is impossible").map(|()| layout)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Holds the pages of the shards whose number, modulo the number of data devices, is this.
    Data(u8),
    /// Holds the logs of all shards.
    Log,
}

/// What never changes after format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub pool: [u8; 16],
    /// A random number that is part of every checksum, and never shown to hosts.
    pub secret: u64,
    pub shards: u16,
    pub data_devices: u8,
    pub has_log_device: bool,
    /// How long each shard's log may grow.
    pub log_slots: u32,
    pub role: Role,
    pub layout: Layout,
}

/// Where one shard's recovery starts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogHead {
    /// The first record that is needed.
    pub redo: Lsn,
    /// The position of the last checkpoint record, or 0 before the first.
    pub checkpoint: Lsn,
    /// The log is known to be durable up to here.
    pub flushed: Lsn,
    /// The zones that hold the log, oldest first.
    pub zones: Vec<ZoneLabel>,
}

/// How far the drive's first append point had come when the anchor had been written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct AppendPosition {
    pub group: Group,
    pub slots: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub sequence: u64,
    /// The pool has every bit that the anchor of any of its devices has.
    pub features: Features,
    pub superblock: Superblock,
    pub epoch: Epoch,
    pub position: AppendPosition,
    /// The log head of each shard of this device, in order.
    pub logs: Vec<LogHead>,
}

/// Why some bytes are not an anchor that this release can use.
#[derive(Debug, PartialEq, Eq)]
pub enum NoAnchor {
    /// The bytes are something else, torn or damaged.
    Absent,
    /// The bytes are intact, and a later release wrote them.
    Newer {
        version: u32,
        features: u64,
    },
    Malformed(Malformed),
}

impl Anchor {
    pub const VERSION: u32 = 1;
    pub const MAX_WINDOW: u32 = 1024;
    const MAGIC: [u8; 8] = *b"WEARLESS";
    /// Magic, checksum, length, version and features. The five keep their places in every version.
    const HEADER_BYTES: usize = 28;

    /// The anchor of a pool that has just been formatted: no feature bits, and empty logs.
    pub fn first(superblock: Superblock) -> Self {
        let logs = superblock.own_shards().map(|_| LogHead::default()).collect();
        let (features, position) = Default::default();
        Self { sequence: 0, features, superblock, epoch: Epoch(0), position, logs }
    }

    /// The most slots that an anchor takes with this many shards, each with so many log zones.
    pub fn slots_for(shards: usize, log_zones: usize) -> u32 {
        (128 + shards * (28 + log_zones * ZoneLabel::BYTES)).div_ceil(SLOT_BYTES) as u32
    }

    /// The anchor's bytes, padded to whole slots.
    pub fn encode(&self) -> Vec<u8> {
        let superblock = &self.superblock;
        let mut out = Self::MAGIC.to_vec();
        out.u32(0).u32(0).u32(Self::VERSION).u64(self.features.bits()).u64(self.sequence);
        out.bytes(&superblock.pool).u64(superblock.secret).u16(superblock.shards).u8(superblock.data_devices);
        out.u8(superblock.has_log_device.into()).u32(superblock.log_slots);
        superblock.layout.encode(out.u8(if let Role::Data(index) = superblock.role { index } else { u8::MAX }));
        out.u32(self.epoch.0).u32(self.position.group.0).u64(self.position.slots).count(self.logs.len());
        for log in &self.logs {
            out.u64(log.redo.0).u64(log.checkpoint.0).u64(log.flushed.0).count(log.zones.len());
            log.zones.iter().for_each(|zone| zone.encode(&mut out));
        }
        let len = out.len() as u32;
        out[12..16].copy_from_slice(&len.to_le_bytes());
        let checksum = crc32fast::hash(&out[12..]);
        out[8..12].copy_from_slice(&checksum.to_le_bytes());
        out.resize(out.len().next_multiple_of(SLOT_BYTES), 0);
        out
    }

    /// Whether `bytes` begin as an anchor does, intact or not.
    pub fn begins(bytes: &[u8]) -> bool {
        bytes.starts_with(&Self::MAGIC)
    }

    /// The anchor at the start of `bytes`, and how many slots it takes.
    pub fn decode(bytes: &[u8]) -> Result<(Self, u32), NoAnchor> {
        let header = || {
            let mut from = Reader(bytes);
            ensure(from.array()? == Self::MAGIC, "no magic")?;
            let (checksum, len, version, features) = (from.u32()?, from.u32()? as usize, from.u32()?, from.u64()?);
            let intact =
                (Self::HEADER_BYTES..=bytes.len()).contains(&len) && crc32fast::hash(&bytes[12..len]) == checksum;
            ensure(intact, "damaged").map(|()| (len, version, features))
        };
        let (len, version, features) = header().map_err(|_| NoAnchor::Absent)?;
        let Some(features) = Features::from_bits(features).filter(|_| version == Self::VERSION) else {
            return Err(NoAnchor::Newer { version, features: features & !Features::all().bits() });
        };
        let anchor =
            Self::decode_body(features, Reader(&bytes[Self::HEADER_BYTES..len])).map_err(NoAnchor::Malformed)?;
        Ok((anchor, len.div_ceil(SLOT_BYTES) as u32))
    }

    fn decode_body(features: Features, mut from: Reader) -> Decoded<Self> {
        let sequence = from.u64()?;
        let superblock = Superblock {
            pool: from.array()?,
            secret: from.u64()?,
            shards: from.u16()?,
            data_devices: from.u8()?,
            has_log_device: from.u8()? != 0,
            log_slots: from.u32()?,
            role: Some(from.u8()?).filter(|&index| index != u8::MAX).map_or(Role::Log, Role::Data),
            layout: Layout::decode(&mut from)?,
        };
        let epoch = Epoch(from.u32()?);
        let position = AppendPosition { group: Group(from.u32()?), slots: from.u64()? };
        let logs: Vec<_> = from.list(|from| {
            let (redo, checkpoint, flushed) = (Lsn(from.u64()?), Lsn(from.u64()?), Lsn(from.u64()?));
            ensure(redo <= checkpoint && checkpoint <= flushed, "a log's positions are out of order")?;
            Ok(LogHead { redo, checkpoint, flushed, zones: from.list(ZoneLabel::decode)? })
        })?;
        from.finish()?;
        ensure((1..=superblock.shards).contains(&superblock.data_devices.into()), "a device has no shard")?;
        ensure(superblock.shards <= MAX_SHARDS, "there are too many shards")?;
        ensure(logs.len() == superblock.own_shards().count(), "the logs do not match the shards")?;
        Ok(Self { sequence, features, superblock, epoch, position, logs })
    }
}

impl Superblock {
    /// The shards whose pages this device holds.
    pub fn own_shards(&self) -> impl Iterator<Item = super::ShardId> + use<> {
        let first = if let Role::Data(index) = self.role { index.into() } else { self.shards };
        (first..self.shards).step_by(self.data_devices.into()).map(super::ShardId)
    }
}
