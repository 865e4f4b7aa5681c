//! The ledger, which is a shard's space accounting and allocation metadata: all that the shard knows apart from its
//! pages. A checkpoint stores the ledger whole.
//!
//! The ledger changes only through [`Ledger::apply`], while serving and in recovery alike, so the two cannot disagree.

use std::collections::BTreeMap;

use super::summary::{self, ContentId};
use super::{
    Entry, Layout, Linking, Location, Mapping, PageId, PageKind, PageRange, Record, SLOT_BYTES, ZoneId, ZoneLabel,
};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};

/// The room that a set of mapped pages takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub pages: u64,
    /// The pages' bytes after compression, with mirror copies.
    pub bytes: u64,
    /// The sum of [`Location::charge`].
    pub charge: u64,
}

impl Usage {
    pub fn add(&mut self, location: Location) {
        self.pages = self.pages.saturating_add(1);
        self.bytes = self.bytes.saturating_add(location.stored_bytes());
        self.charge = self.charge.saturating_add(location.charge());
    }

    /// The charge, in whole slots.
    pub fn slots(&self) -> u32 {
        self.charge.div_ceil(SLOT_BYTES as u64).min(u64::from(u32::MAX / 2)) as u32
    }

    fn remove(&mut self, location: Location) -> Decoded<()> {
        let less = |total: u64, part| total.checked_sub(part).ok_or(Malformed("more is unmapped than was mapped"));
        self.pages = less(self.pages, 1)?;
        self.bytes = less(self.bytes, location.stored_bytes())?;
        self.charge = less(self.charge, location.charge())?;
        Ok(())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.u64(self.pages).u64(self.bytes).u64(self.charge);
    }

    fn decode(from: &mut Reader) -> Decoded<Self> {
        Ok(Self { pages: from.u64()?, bytes: from.u64()?, charge: from.u64()? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZoneAccount {
    pub label: ZoneLabel,
    /// How many slots the zone has up to the last one that was ever mapped.
    pub written: u32,
    pub live: Usage,
    /// How many summary pages the zone has.
    pub summaries: u32,
    /// The pages that have been mapped into the zone and stand in no summary page yet.
    pub unsummarized: Vec<ContentId>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(alias = "space accounting")]
pub struct Ledger {
    pub map_root: Option<Entry>,
    /// A stamp that is later than the stamp of every page that has been mapped.
    pub next_stamp: u32,
    pub total: Usage,
    pub zones: BTreeMap<ZoneId, ZoneAccount>,
    /// The usage of each [`PageId::space`]. Spaces with no page are left out.
    pub spaces: BTreeMap<PageId, Usage>,
    /// How many links each [`PageId::space`] has. Spaces with none are left out.
    pub links: BTreeMap<PageId, u64>,
    /// The first index that was never given out in each [`PageId::space`]. Ids are not used twice.
    pub next_index: BTreeMap<PageId, u64>,
    /// The first page and length of each range that is scheduled to be freed.
    pub scheduled_frees: BTreeMap<PageId, u64>,
    /// The placement model's weights, from the last [`Record::Learned`].
    pub weights: Vec<u32>,
}

impl Ledger {
    pub fn apply(&mut self, record: &Record, layout: &Layout) -> Decoded<()> {
        match record {
            Record::Opened | Record::Prepared { .. } | Record::Finished(_) | Record::Decided(_) => {}
            Record::Buffered { .. } | Record::Unbuffered { .. } | Record::Absorbed(_) => {}
            Record::Learned(weights) => self.weights.clone_from(weights),
            Record::Put(_) | Record::Frozen(_) | Record::Flushed { .. } => {}
            Record::Adopted(label) => {
                ensure(layout.is_data_zone(label.id), "a zone lies outside the pool")?;
                let account = ZoneAccount {
                    label: *label,
                    written: 0,
                    live: Usage::default(),
                    summaries: 0,
                    unsummarized: Vec::new(),
                };
                ensure(self.zones.insert(label.id, account).is_none(), "a zone is adopted twice")?;
            }
            Record::Released(zone) => {
                ensure(self.zone(*zone)?.live.pages == 0, "a zone is released with pages in it")?;
                self.zones.remove(zone);
            }
            Record::Mapped { mappings, .. } => mappings.iter().try_for_each(|mapping| self.map(mapping, layout))?,
            Record::Summarized { zone, count } => {
                let (account, count) = (self.zone(*zone)?, *count as usize);
                ensure(count <= account.unsummarized.len(), "more is summarized than was written")?;
                account.unsummarized = account.unsummarized.split_off(count);
                account.summaries = (account.summaries + 1).min(PageId::MAX_PIECES);
            }
            Record::FreeScheduled(range) => {
                self.scheduled_frees.insert(range.first, range.count);
                self.note_given_out(*range);
            }
            Record::FreeSettled(first) => {
                ensure(self.scheduled_frees.remove(first).is_some(), "a range was never scheduled to be freed")?
            }
            Record::Changed { id, .. } => self.note_given_out(PageRange { first: *id, count: 1 }),
            Record::Linked(linkings) => linkings.iter().try_for_each(|linking| self.link(linking))?,
            Record::Erased(object) => self.next_index.retain(|space, _| !space.is_of(*object)),
            Record::Checkpoint { ledger, .. } => ensure(**ledger == *self, "a checkpoint contradicts the log")?,
            #[cfg(test)]
            Record::Trial => {}
        }
        Ok(())
    }

    fn zone(&mut self, zone: ZoneId) -> Decoded<&mut ZoneAccount> {
        self.zones.get_mut(&zone).ok_or(Malformed("a zone is used that the shard does not own"))
    }

    fn note_given_out(&mut self, range: PageRange) {
        let next = self.next_index.entry(range.first.space()).or_default();
        *next = (*next).max(range.first.index() + range.count);
    }

    fn link(&mut self, &Linking { id, new, replaces }: &Linking) -> Decoded<()> {
        let links = self.links.remove(&id.space()).unwrap_or(0).saturating_add(new.is_some().into());
        let links = links.checked_sub(replaces.into()).ok_or(Malformed("more is unlinked than was linked"))?;
        self.links.extend((links > 0).then_some((id.space(), links)));
        if id.kind() == PageKind::Shared {
            self.note_given_out(PageRange { first: id, count: 1 });
        }
        Ok(())
    }

    fn map(&mut self, &Mapping { id, new, old }: &Mapping, layout: &Layout) -> Decoded<()> {
        if let Some(Entry { location, seal }) = new {
            let (zone, offset) = layout.locate(location.slot());
            ensure(offset + location.copies() <= layout.zone_slots, "a page lies beyond its zone")?;
            let account = self.zone(zone)?;
            account.written = account.written.max(offset + location.copies());
            account.live.add(location);
            account.unsummarized.push((id, super::stamp::time(seal.stamp)));
            self.total.add(location);
            self.spaces.entry(id.space()).or_default().add(location);
            if seal.stamp.wrapping_sub(self.next_stamp).cast_signed() >= 0 {
                self.next_stamp = seal.stamp.wrapping_add(1);
            }
        }
        if let Some(location) = old {
            self.zone(layout.locate(location.slot()).0)?.live.remove(location)?;
            self.total.remove(location)?;
            let space = self.spaces.entry(id.space()).or_default();
            space.remove(location)?;
            if space.pages == 0 {
                self.spaces.remove(&id.space());
            }
        }
        if id == PageId::MAP_ROOT {
            self.map_root = new;
        }
        Ok(())
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        Entry::encode(self.map_root, out);
        self.total.encode(out.u32(self.next_stamp));
        out.count(self.zones.len());
        for account in self.zones.values() {
            account.label.encode(out);
            account.live.encode(out.u32(account.written).u32(account.summaries));
            summary::encode_counted(&account.unsummarized, out);
        }
        out.count(self.spaces.len());
        for (space, usage) in &self.spaces {
            usage.encode(out.u64(space.0));
        }
        for numbers in [&self.links, &self.next_index, &self.scheduled_frees] {
            out.count(numbers.len());
            for (id, number) in numbers {
                out.u64(id.0).u64(*number);
            }
        }
        Self::encode_weights(&self.weights, out);
    }

    pub(super) fn encode_weights(weights: &[u32], out: &mut Vec<u8>) {
        out.count(weights.len());
        weights.iter().for_each(|&word| _ = out.u32(word));
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let account = |from: &mut Reader| {
            let (label, written, summaries) = (ZoneLabel::decode(from)?, from.u32()?, from.u32()?);
            ensure(
                label.id.0 < PageId::MAX_ZONES && summaries <= PageId::MAX_PIECES,
                "a zone's account is out of range",
            )?;
            let (live, unsummarized) = (Usage::decode(from)?, summary::decode_counted(from)?);
            Ok((label.id, ZoneAccount { label, written, live, summaries, unsummarized }))
        };
        let range = |from: &mut Reader| PageRange::decode(from).map(|range| (range.first, range.count));
        Ok(Self {
            map_root: Entry::decode(from)?,
            next_stamp: from.u32()?,
            total: Usage::decode(from)?,
            zones: from.list(account)?,
            spaces: from.list(|from| Ok((PageId::decode(from)?, Usage::decode(from)?)))?,
            links: from.list(range)?,
            next_index: from.list(range)?,
            scheduled_frees: from.list(range)?,
            weights: from.list(Reader::u32)?,
        })
    }
}
