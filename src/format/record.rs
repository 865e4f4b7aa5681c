//! The records of a shard's log. Records are redone and never undone.

use std::borrow::Cow;

use super::delta::{self, Region, Update};
use super::{
    Accounts, Entry, Features, Frontier, Intent, Ledger, Lie, Linking, Location, Lsn, ObjectId, PageId, PageKind,
    PageRange, PartId, Vote, ZoneId, ZoneLabel, node,
};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};
use crate::base::options::Engine;

/// One change to the map. A mapping names the old location so that space can be recounted without reading the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub id: PageId,
    pub new: Option<Entry>,
    pub old: Option<Location>,
}

impl Mapping {
    fn features(&self) -> Features {
        match self.new.map(|entry| entry.location.lie()) {
            Some(Lie::Packed) => Features::PACKED_BLOCKS,
            _ if self.id.kind() == PageKind::Delta => Features::MAP_DELTAS,
            _ => Features::empty(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The first record of each epoch. Once it is durable, a torn batch of an earlier epoch can never count.
    Opened,
    /// The store has pages in this zone from here on.
    Adopted(ZoneLabel),
    /// The store has no page left in this zone.
    Released(ZoneId),
    /// Changes to the map. With `as_of`, these are cached pages, written with every change before that position.
    Mapped { as_of: Option<Lsn>, mappings: Cow<'a, [Mapping]> },
    /// The first `count` contents that the zone had waiting now stand in its next summary page.
    Summarized { zone: ZoneId, count: u32 },
    /// The pages of this range belong to nothing, and are to be unmapped.
    FreeScheduled(PageRange),
    /// The scheduled free of the range that starts here has been cancelled or carried out.
    FreeSettled(PageId),
    /// A change to a node, as `node::Change` encodes it.
    Changed { id: PageId, change: &'a [u8] },
    /// Buffered puts: cells that stand over those of a leaf, which has not been changed.
    Buffered { leaf: PageId, rows: &'a [u8] },
    /// The leaf's buffered put of this key is gone, or all its buffered puts are. Records in this batch say what has
    /// become of them.
    Unbuffered { leaf: PageId, key: Option<&'a [u8]> },
    /// The leaf has absorbed all its buffered puts. The log keeps their records until the leaf is written.
    Absorbed(PageId),
    /// Changes to the links in the map.
    Linked(Cow<'a, [Linking]>),
    /// The object is being deleted. What was logged for it so far is of no more use, and its indexes start anew.
    Erased(ObjectId),
    /// The weights that placement has learned so far, in words that only placement reads.
    Learned(Vec<u32>),
    /// The ledger as it stands at this record, with its zones' accounts or with none. Recovery needs no record before
    /// `redo`.
    Checkpoint { redo: Lsn, ledger: Cow<'a, Ledger> },
    /// Accounts that the last checkpoint has left out, as they stand at this record.
    Accounts(Accounts),
    /// Stored pages have all that was changed in these regions of the map before `as_of`, but for what is carried.
    MapFlushed { as_of: Lsn, regions: Cow<'a, [Region]> },
    /// Updates to the map that are logged anew, as their pages cannot be read.
    MapCarried { region: Region, updates: &'a [Update] },
    /// From here on, recovery looks for trailers in these windows and no others.
    Frontier(Frontier),
    /// The frontier's first batch that earlier records do not map is this one.
    Advanced(u64),
    /// The layers that keep a volume's old blocks, for recovery to map the blocks of trailers by.
    Layered { volume: ObjectId, layers: Cow<'a, [ObjectId]> },
    /// The shard will apply these updates if another decides on its vote.
    Prepared { part: PartId, intents: Cow<'a, [Intent]> },
    /// A prepared part has been applied, by records in this batch, or dropped.
    Finished(PartId),
    /// The parts of other shards that these votes name are committed.
    Decided(Cow<'a, [Vote]>),
    /// An update enters an LSM table's active memtable.
    Put(Cow<'a, Intent>),
    /// An LSM table's active memtable becomes its frozen one.
    Frozen(ObjectId),
    /// The frozen memtable's items up to this key are in a run, by records in this batch.
    Flushed { table: ObjectId, through: &'a [u8] },
    /// Stands for the record of a later feature in the simulation, and changes nothing.
    #[cfg(test)]
    Trial,
}

impl<'a> Record<'a> {
    /// What [`Self::Buffered`] takes besides its rows.
    pub const BUFFERED_HEADER_BYTES: usize = 11;

    /// The feature bits that a release must know to read this record and whatever it refers to. The log sets them
    /// before it writes the record. A new kind of page, link, map entry or catalog entry travels in an old kind of
    /// record, and must be looked for in that record's arm here.
    pub fn features(&self) -> Features {
        // No wildcard, so that a new record cannot be added without a decision here.
        match self {
            Self::Mapped { mappings, .. } => mappings.iter().map(Mapping::features).collect(),
            Self::MapFlushed { .. } | Self::MapCarried { .. } => Features::MAP_DELTAS,
            Self::Checkpoint { ledger, .. } if ledger.unknown_from.is_some() => Features::LEDGER_SLICES,
            Self::Accounts(_) => Features::LEDGER_SLICES,
            // A trailer counts before any record names its blocks, so all that it may hold is enabled with it.
            Self::Frontier(_) | Self::Advanced(_) | Self::Layered { .. } => {
                Features::TRAILERS | Features::PACKED_BLOCKS
            }
            Self::Opened
            | Self::Adopted(_)
            | Self::Released(_)
            | Self::Summarized { .. }
            | Self::FreeScheduled(_)
            | Self::FreeSettled(_)
            | Self::Changed { .. }
            | Self::Buffered { .. }
            | Self::Unbuffered { .. }
            | Self::Absorbed(_)
            | Self::Linked(_)
            | Self::Erased(_)
            | Self::Learned(_)
            | Self::Checkpoint { .. }
            | Self::Prepared { .. }
            | Self::Finished(_)
            | Self::Decided(_)
            | Self::Put(_)
            | Self::Frozen(_)
            | Self::Flushed { .. } => Features::empty(),
            #[cfg(test)]
            Self::Trial => Features::TRIAL,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Opened => _ = out.u8(1),
            Self::Adopted(label) => label.encode(out.u8(2)),
            Self::Released(zone) => _ = out.u8(3).u32(zone.0),
            Self::Mapped { as_of, mappings } => {
                out.u8(4).u64(as_of.map_or(0, |lsn| lsn.0)).count(mappings.len());
                let mut last = 0;
                for mapping in mappings.iter() {
                    let step = mapping.id.0.wrapping_sub(std::mem::replace(&mut last, mapping.id.0));
                    Entry::encode(mapping.new, out.u64(step));
                    Location::encode(mapping.old, out);
                }
            }
            Self::Summarized { zone, count } => _ = out.u8(5).u32(zone.0).u32(*count),
            Self::FreeScheduled(range) => range.encode(out.u8(6)),
            Self::FreeSettled(first) => _ = out.u8(7).u64(first.0),
            Self::Changed { id, change } => {
                out.u8(8).u64(id.0).u16(change.len().try_into().expect("a change is at most a page")).bytes(change);
            }
            Self::Buffered { leaf, rows } => _ = out.u8(13).u64(leaf.0).u16(rows.len() as u16).bytes(rows),
            Self::Unbuffered { leaf, key: Some(key) } => _ = out.u8(14).u64(leaf.0).u16(key.len() as u16).bytes(key),
            Self::Unbuffered { leaf, key: None } => _ = out.u8(15).u64(leaf.0),
            Self::Absorbed(leaf) => _ = out.u8(16).u64(leaf.0),
            Self::Linked(linkings) => Linking::encode_all(linkings, out.u8(30)),
            Self::Erased(object) => _ = out.u8(31).u16(object.0),
            Self::Learned(weights) => Ledger::encode_weights(weights, out.u8(40)),
            Self::Checkpoint { redo, ledger } => {
                ledger.encode(out.u8(if ledger.unknown_from.is_some() { 50 } else { 9 }).u64(redo.0));
            }
            Self::Accounts(slice) => slice.encode(out.u8(51)),
            Self::MapFlushed { as_of, regions } => {
                out.u8(52).u64(as_of.0).count(regions.len());
                regions.iter().for_each(|region| region.encode(out));
            }
            Self::MapCarried { region, updates } => {
                region.encode(out.u8(53));
                out.count(size_of_val(*updates)).bytes(delta::encode(updates));
            }
            Self::Frontier(frontier) => frontier.encode(out.u8(54)),
            Self::Advanced(next) => _ = out.u8(55).u64(*next),
            Self::Layered { volume, layers } => {
                out.u8(56).u16(volume.0).count(layers.len());
                layers.iter().for_each(|layer| _ = out.u16(layer.0));
            }
            Self::Prepared { part, intents } => {
                part.encode(out.u8(10)).count(intents.len());
                intents.iter().for_each(|intent| intent.encode(out));
            }
            Self::Put(put) => put.encode(out.u8(20)),
            Self::Frozen(table) => _ = out.u8(21).u16(table.0),
            Self::Flushed { table, through } => _ = out.u8(22).u16(table.0).varint(through.len() as u64).bytes(through),
            Self::Finished(part) => _ = part.encode(out.u8(11)),
            Self::Decided(votes) => {
                out.u8(12).count(votes.len());
                votes.iter().for_each(|vote| vote.encode(out));
            }
            #[cfg(test)]
            Self::Trial => _ = out.u8(255),
        }
    }

    /// Takes one record from the front of `bytes`.
    pub fn decode(bytes: &mut &'a [u8]) -> Decoded<Self> {
        let mut from = Reader(bytes);
        let record = match from.u8()? {
            1 => Self::Opened,
            2 => Self::Adopted(ZoneLabel::decode(&mut from)?),
            3 => Self::Released(ZoneId(from.u32()?)),
            4 => {
                let (as_of, mut last) = (Some(Lsn(from.u64()?)).filter(|lsn| lsn.0 != 0), 0u64);
                let mappings = from.list(|from| {
                    last = last.wrapping_add(from.u64()?);
                    Ok(Mapping { id: PageId::checked(last)?, new: Entry::decode(from)?, old: Location::decode(from)? })
                })?;
                Self::Mapped { as_of, mappings }
            }
            5 => Self::Summarized { zone: ZoneId(from.u32()?), count: from.u32()? },
            6 => Self::FreeScheduled(PageRange::decode(&mut from)?),
            7 => Self::FreeSettled(PageId::decode(&mut from)?),
            8 => Self::Changed { id: decode_node(&mut from)?, change: decode_short(&mut from)? },
            9 => Self::Checkpoint { redo: Lsn(from.u64()?), ledger: Cow::Owned(Ledger::decode(&mut from)?) },
            10 => Self::Prepared { part: PartId::decode(&mut from)?, intents: from.list(Intent::decode)? },
            11 => Self::Finished(PartId::decode(&mut from)?),
            12 => Self::Decided(from.list(Vote::decode)?),
            13 => {
                let (leaf, rows) = (decode_node(&mut from)?, decode_short(&mut from)?);
                node::check_buffered(rows).map(|()| Self::Buffered { leaf, rows })?
            }
            14 => Self::Unbuffered { leaf: decode_node(&mut from)?, key: Some(decode_short(&mut from)?) },
            15 => Self::Unbuffered { leaf: decode_node(&mut from)?, key: None },
            16 => Self::Absorbed(decode_node(&mut from)?),
            20 => {
                let put = Intent::decode(&mut from)?;
                ensure(put.engine == Engine::Lsm, "an update to a B-tree names no node")?;
                Self::Put(Cow::Owned(put))
            }
            21 => Self::Frozen(ObjectId(from.u16()?)),
            22 => Self::Flushed { table: ObjectId(from.u16()?), through: from.string(node::MAX_KEY_BYTES)? },
            30 => Self::Linked(Linking::decode_all(&mut from)?.into()),
            31 => Self::Erased(ObjectId(from.u16()?)),
            40 => Self::Learned(from.list(Reader::u32)?),
            50 => Self::Checkpoint {
                redo: Lsn(from.u64()?),
                ledger: Cow::Owned(Ledger::decode(&mut from)?.without_zones()),
            },
            51 => Self::Accounts(Accounts::decode(&mut from)?),
            52 => Self::MapFlushed { as_of: Lsn(from.u64()?), regions: from.list(Region::decode)? },
            53 => {
                let region = Region::decode(&mut from)?;
                Self::MapCarried { region, updates: delta::decode_counted(region, &mut from)? }
            }
            54 => Self::Frontier(Frontier::decode(&mut from)?),
            55 => Self::Advanced(from.u64()?),
            56 => Self::Layered { volume: ObjectId(from.u16()?), layers: from.list(|from| from.u16().map(ObjectId))? },
            #[cfg(test)]
            255 => Self::Trial,
            _ => return Err(Malformed("a record is of no known kind")),
        };
        *bytes = from.0;
        Ok(record)
    }
}

fn decode_node(from: &mut Reader) -> Decoded<PageId> {
    let id = PageId::decode(from)?;
    ensure(id.kind() == PageKind::Node, "a change names a page that is no node").map(|()| id)
}

/// A `u16` and that many bytes.
fn decode_short<'a>(from: &mut Reader<'a>) -> Decoded<&'a [u8]> {
    let len = from.u16()?;
    from.bytes(len.into())
}
