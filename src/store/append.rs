//! Places sealed pages: appends them to zones, load by load, and works out their entries.

use std::borrow::Borrow;
use std::ops::Range;

use futures_util::future::join_all;

use super::loads::{Load, Shape, loads};
use super::{SIZE_CLASSES, Sealed, Store};
use crate::base::error::Result;
use crate::format::{Entry, Location, PageId, SLOT_BYTES, Seal, Slot, stamp};
use crate::policy::Choice;
use crate::zones::{Cause, Class, Extent, Payload};

/// Pages that are on the drive, and that the map does not know of yet. Their zones are not reset while this exists.
#[derive(Default)]
pub struct Placed {
    /// The pages' entries, in the order in which the pages were given.
    pub entries: Vec<Entry>,
    /// The slots that were written, each run with the mean lead of its pages.
    pub(super) extents: Vec<(Extent, f32)>,
}

impl Placed {
    /// The bytes of all slots that were written.
    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|(extent, _)| u64::from(extent.slots) * SLOT_BYTES as u64).sum()
    }
}

/// Pages whose lanes have been chosen.
pub(super) struct Cargo<'a> {
    pub class: Class,
    pub cause: Cause,
    pub pages: Vec<&'a Sealed>,
    pub choices: Vec<Choice>,
}

impl Cargo<'_> {
    /// The pages' shapes, in no lane hotter than `least`.
    pub fn shapes(&self, least: u8) -> Vec<Shape> {
        let pages = self.pages.iter().zip(&self.choices);
        pages
            .map(|(page, choice)| Shape { lane: choice.lane.max(least), lie: page.lie, len: page.bytes.len() })
            .collect()
    }

    /// The entry of a page that takes these bytes of its load, the first of which lies in `slot`.
    pub fn entry(&self, index: usize, bytes: &Range<usize>, slot: Slot) -> Entry {
        let (page, offset) = (self.pages[index], bytes.start % SLOT_BYTES);
        let stamp = stamp::new(page.seal.stamp, self.choices[index].interval);
        let seal = if page.moved_from.is_some() { page.seal } else { Seal { stamp, ..page.seal } };
        Entry { location: Location::new(slot, offset..offset + bytes.len(), page.codec, page.lie), seal }
    }
}

impl Store {
    pub async fn place(&self, class: Class, cause: Cause, pages: &[impl Borrow<Sealed>]) -> Result<Placed> {
        let choices = self.choose(class, pages).await?;
        let cargo = Cargo { class, cause, pages: pages.iter().map(Borrow::borrow).collect(), choices };
        // With the last free zones, no slot may be spent on keeping pages apart.
        let least = if self.space().is_short() && class == Class::Survivor { u8::MAX } else { 0 };
        self.append_all(&cargo, &loads(&cargo.shapes(least), self.zones.longest_append()), &[]).await
    }

    /// Appends loads side by side, each with its trailer if there are any.
    pub(super) async fn append_all(&self, cargo: &Cargo<'_>, loads: &[Load], trailers: &[Vec<u8>]) -> Result<Placed> {
        let append = |(nth, load)| self.append(cargo, load, trailers.get(nth).map(Vec::as_slice));
        let written = join_all(loads.iter().enumerate().map(append)).await;

        let (mut entries, mut extents) = (vec![None; cargo.pages.len()], Vec::new());
        for (load, written) in loads.iter().zip(written) {
            let written = written?;
            for (index, bytes) in &load.pages {
                let slots = bytes.start / SLOT_BYTES * load.copies..bytes.end.div_ceil(SLOT_BYTES) * load.copies;
                let slot = written.iter().find_map(|extent| extent.locate(&slots)).expect("joined slots stay together");
                entries[*index] = Some(cargo.entry(*index, bytes, slot));
            }
            self.attribute(cargo, load, written.iter().map(|extent| u64::from(extent.slots)).sum());
            let leads = load.pages.iter().map(|&(index, _)| cargo.choices[index].lead);
            let lead = leads.sum::<f32>() / load.pages.len() as f32;
            extents.extend(written.into_iter().map(|extent| (extent, lead)));
        }
        if cargo.cause == Cause::User {
            for page in &cargo.pages {
                let class = &self.sizes[(page.bytes.len() - 1) * SIZE_CLASSES / SLOT_BYTES];
                class.set(class.get() + 1);
            }
        }
        if self.space().needs_cleaning() {
            self.wake_cleaner.notify();
        }
        let entries = entries.into_iter().map(|entry| entry.expect("every page is in one load")).collect();
        Ok(Placed { entries, extents })
    }

    /// Shares the slots that a load has taken among the objects of its pages, by their sizes.
    fn attribute(&self, cargo: &Cargo<'_>, load: &Load, slots: u64) {
        let owner = |(index, _): &(usize, Range<usize>)| {
            Some(cargo.pages[*index].id).filter(|id| id.kind().is_of_objects()).map(PageId::object)
        };
        let size = |pages: &[(usize, Range<usize>)]| pages.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        let (all, mut written_for) = (size(&load.pages), self.written_for.borrow_mut());
        for run in load.pages.chunk_by(|a, b| owner(a) == owner(b)) {
            if let Some(object) = owner(&run[0]) {
                *written_for.entry(object).or_default() += slots * SLOT_BYTES as u64 * size(run) / all;
            }
        }
    }

    async fn append(&self, cargo: &Cargo<'_>, load: &Load, trailer: Option<&[u8]>) -> Result<Vec<Extent>> {
        let &Cargo { class, cause, ref pages, .. } = cargo;
        // The bytes that each page has in a slot, and where in the slot they begin.
        let parts = |slot: usize| {
            let start = slot / load.copies * SLOT_BYTES;
            load.pages_in(slot / load.copies).iter().map(move |(index, bytes)| {
                let part = bytes.start.max(start) - bytes.start..bytes.end.min(start + SLOT_BYTES) - bytes.start;
                (&pages[*index].bytes[part], bytes.start.saturating_sub(start))
            })
        };
        let fill = &|slot: usize, out: &mut [u8]| {
            let mut end = 0;
            for (part, offset) in parts(slot) {
                out[end..offset].fill(0);
                end = offset + part.len();
                out[offset..end].copy_from_slice(part);
            }
            out[end..].fill(0);
        };
        let used = &|slot: usize| parts(slot).map(|(part, _)| part.len()).sum();
        let is_joined = &|slot: usize| match load.copies {
            1 => load.pages_in(slot).last().is_some_and(|(_, bytes)| bytes.end > (slot + 1) * SLOT_BYTES),
            _ => slot.is_multiple_of(2),
        };
        let (lane, slots) = (load.lane, load.slots * load.copies);
        self.zones
            .append(Payload {
                class,
                lane,
                cause,
                slots,
                fill,
                used,
                is_joined,
                trailer: load.trailer_slot.zip(trailer),
            })
            .await
    }
}
