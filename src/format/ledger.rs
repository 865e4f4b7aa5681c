//! The ledger, which is a shard's space accounting and allocation metadata: all that the shard knows apart from its
//! pages. A checkpoint stores the ledger whole, or with many zones their accounts in slices.
//!
//! The ledger changes only through [`Ledger::apply`], while serving and in recovery alike, so the two cannot disagree.

use std::collections::BTreeMap;
use std::ops::Range;

use super::summary::{self, Content, Spot};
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
    pub unsummarized: Vec<Content>,
}

impl ZoneAccount {
    /// The bytes of an account whose pages are all summarized.
    pub const BYTES: usize = ZoneLabel::BYTES + 36;

    fn encoded_bytes(&self) -> usize {
        Self::BYTES + self.unsummarized.len() * summary::ITEM_BYTES
    }

    fn encode_all(accounts: &BTreeMap<ZoneId, Self>, out: &mut Vec<u8>) {
        out.count(accounts.len());
        for account in accounts.values() {
            account.label.encode(out);
            account.live.encode(out.u32(account.written).u32(account.summaries));
            summary::encode_counted(&account.unsummarized, out);
        }
    }

    fn decode_all(from: &mut Reader) -> Decoded<BTreeMap<ZoneId, Self>> {
        from.list(|from| {
            let (label, written, summaries) = (ZoneLabel::decode(from)?, from.u32()?, from.u32()?);
            ensure(
                label.id.0 < PageId::MAX_ZONES && summaries <= PageId::MAX_PIECES,
                "a zone's account is out of range",
            )?;
            let (live, unsummarized) = (Usage::decode(from)?, summary::decode_counted(from)?);
            Ok((label.id, Self { label, written, live, summaries, unsummarized }))
        })
    }
}

/// A slice of a ledger: all its accounts for a range of zones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Accounts {
    pub range: Range<ZoneId>,
    zones: BTreeMap<ZoneId, ZoneAccount>,
}

impl Accounts {
    /// The end of the last slice's range.
    const END: ZoneId = ZoneId(PageId::MAX_ZONES);

    pub fn is_last(&self) -> bool {
        self.range.end == Self::END
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        ZoneAccount::encode_all(&self.zones, out.u32(self.range.start.0).u32(self.range.end.0));
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let (range, zones) = (ZoneId(from.u32()?)..ZoneId(from.u32()?), ZoneAccount::decode_all(from)?);
        let is_sound = !range.is_empty() && range.end <= Self::END && zones.keys().all(|zone| range.contains(zone));
        ensure(is_sound, "a slice of the ledger is out of range").map(|()| Self { range, zones })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[doc(alias = "space accounting")]
pub struct Ledger {
    pub map_root: Option<Entry>,
    /// A stamp that is later than the stamp of every page that has been mapped.
    pub next_stamp: u32,
    pub total: Usage,
    pub zones: BTreeMap<ZoneId, ZoneAccount>,
    /// The first zone whose account is still to come in a slice. Until it does, records leave that account alone.
    pub unknown_from: Option<ZoneId>,
    /// The usage of each [`PageId::space`]. Spaces with no page are left out.
    pub spaces: BTreeMap<PageId, Usage>,
    /// How many links each [`PageId::space`] has. Spaces with none are left out.
    pub links: BTreeMap<PageId, u64>,
    /// The sum of `links`.
    pub total_links: u64,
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
            Record::MapFlushed { .. } | Record::MapCarried { .. } => {}
            Record::Frontier(_) | Record::Advanced(_) | Record::Layered { .. } => {}
            Record::Adopted(ZoneLabel { id: zone, .. }) | Record::Released(zone) | Record::Summarized { zone, .. }
                if !self.knows(*zone) => {}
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
            Record::Checkpoint { ledger, .. } => {
                let agrees =
                    if ledger.unknown_from.is_some() { **ledger == self.without_zones() } else { **ledger == *self };
                ensure(agrees, "a checkpoint contradicts the log")?
            }
            Record::Accounts(slice) if self.unknown_from == Some(slice.range.start) => {
                self.zones.extend(slice.zones.clone());
                self.unknown_from = (!slice.is_last()).then_some(slice.range.end);
            }
            Record::Accounts(slice) => {
                let agrees = self.unknown_from.is_none() && self.zones.range(slice.range.clone()).eq(&slice.zones);
                ensure(agrees, "a slice of a checkpoint contradicts the log")?
            }
            #[cfg(test)]
            Record::Trial => {}
        }
        Ok(())
    }

    /// The ledger as a checkpoint has it whose accounts follow in slices.
    pub fn without_zones(&self) -> Self {
        Self {
            zones: BTreeMap::new(),
            unknown_from: Some(ZoneId(0)),
            spaces: self.spaces.clone(),
            links: self.links.clone(),
            next_index: self.next_index.clone(),
            scheduled_frees: self.scheduled_frees.clone(),
            weights: self.weights.clone(),
            ..*self
        }
    }

    /// Whether the zones' accounts take no more than `bytes`. No more than that much of them is looked at.
    pub fn accounts_fit(&self, bytes: usize) -> bool {
        self.zones.values().try_fold(bytes, |left, account| left.checked_sub(account.encoded_bytes())).is_some()
    }

    /// The accounts from the zone `start` on, until they have come to `bytes`.
    pub fn slice(&self, start: ZoneId, bytes: usize) -> Accounts {
        let (mut zones, mut taken) = (BTreeMap::new(), 0);
        for (&zone, account) in self.zones.range(start..) {
            if taken >= bytes {
                return Accounts { range: start..zone, zones };
            }
            taken += account.encoded_bytes();
            zones.insert(zone, account.clone());
        }
        Accounts { range: start..Accounts::END, zones }
    }

    fn knows(&self, zone: ZoneId) -> bool {
        self.unknown_from.is_none_or(|unknown| zone < unknown)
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
        self.total_links = self.total_links.wrapping_add(new.is_some().into()).wrapping_sub(replaces.into());
        if id.kind() == PageKind::Shared {
            self.note_given_out(PageRange { first: id, count: 1 });
        }
        Ok(())
    }

    fn map(&mut self, &Mapping { id, new, old }: &Mapping, layout: &Layout) -> Decoded<()> {
        if let Some(Entry { location, seal }) = new {
            let (zone, offset) = layout.locate(location.slot());
            ensure(offset + location.slots() <= layout.zone_slots, "a page lies beyond its zone")?;
            if self.knows(zone) {
                let account = self.zone(zone)?;
                account.written = account.written.max(offset + location.slots());
                account.live.add(location);
                let (time, spot) = (super::stamp::time(seal.stamp), Spot::of(location, offset));
                account.unsummarized.push(Content { id, time, spot });
            }
            self.total.add(location);
            self.spaces.entry(id.space()).or_default().add(location);
            if seal.stamp.wrapping_sub(self.next_stamp).cast_signed() >= 0 {
                self.next_stamp = seal.stamp.wrapping_add(1);
            }
        }
        if let Some(location) = old {
            let (zone, _) = layout.locate(location.slot());
            if self.knows(zone) {
                self.zone(zone)?.live.remove(location)?;
            }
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
        ZoneAccount::encode_all(&self.zones, out);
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
        let range = |from: &mut Reader| PageRange::decode(from).map(|range| (range.first, range.count));
        let ledger = Self {
            map_root: Entry::decode(from)?,
            next_stamp: from.u32()?,
            total: Usage::decode(from)?,
            zones: ZoneAccount::decode_all(from)?,
            unknown_from: None,
            spaces: from.list(|from| Ok((PageId::decode(from)?, Usage::decode(from)?)))?,
            links: from.list(range)?,
            total_links: 0,
            next_index: from.list(range)?,
            scheduled_frees: from.list(range)?,
            weights: from.list(Reader::u32)?,
        };
        Ok(Self { total_links: ledger.links.values().fold(0, |sum, links| sum.wrapping_add(*links)), ..ledger })
    }
}
