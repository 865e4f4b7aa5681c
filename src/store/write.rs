//! The way of pages to the drive.

use std::borrow::{Borrow, Cow};
use std::rc::Rc;

use super::pack::pack;
use super::{Adopted, Sealed, Store};
use crate::cache::{Cache, Taken, Weigh};
use crate::device::{Cause, Class, Extent, Payload};
use crate::error::Result;
use crate::format::{Entry, Location, Lsn, Mapping, PageId, Record, SLOT_BYTES};

/// Sizes after compression are counted in this many equal steps.
pub const SIZE_CLASSES: usize = 16;

/// How often a page is stored. One whose loss would take others with it is stored twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copies {
    One,
    Two,
}

/// A page that lives in a cache.
pub trait Page: Weigh {
    /// Puts the page's bytes in `out`, which is empty. Left empty, the page is not stored at all.
    fn encode(&self, id: PageId, out: &mut Vec<u8>) -> Copies;
}

/// Pages that are on the drive, and that the map does not know of yet. Their zones are not reset while this exists.
#[derive(Default)]
pub struct Placed {
    /// In the order in which the pages were given.
    pub entries: Vec<Entry>,
    extents: Vec<Extent>,
}

impl Store {
    /// Makes a new version of a page, of 1 to 4096 bytes.
    pub fn seal(&self, id: PageId, page: &[u8], copies: Copies) -> Sealed {
        let stamp = self.next_stamp.replace(self.next_stamp.get().wrapping_add(1));
        self.codec.seal(id, stamp, page, copies)
    }

    /// The shard's count of page writes, which wraps. Lifetimes are measured by it.
    #[allow(dead_code)]
    pub fn clock(&self) -> u32 {
        self.next_stamp.get()
    }

    pub async fn place(&self, class: Class, cause: Cause, pages: &[impl Borrow<Sealed>]) -> Result<Placed> {
        let mut entries = vec![None; pages.len()];
        let mut extents = Vec::new();
        for mirrored in [false, true] {
            let chosen = pages.iter().map(Borrow::borrow).enumerate().filter(|(_, page)| page.mirrored == mirrored);
            let (lens, chosen): (Vec<_>, Vec<_>) =
                chosen.map(|(index, page)| (page.bytes.len(), (index, page))).unzip();
            if chosen.is_empty() {
                continue;
            }
            let (places, slots) = pack(&lens);
            let copies = 1 + usize::from(mirrored);
            let (mut bytes, mut used) = (vec![0; slots * copies * SLOT_BYTES], vec![0; slots * copies]);
            for (&(slot, offset), (_, page)) in places.iter().zip(&chosen) {
                for slot in slot * copies..(slot + 1) * copies {
                    bytes[slot * SLOT_BYTES + offset..][..page.bytes.len()].copy_from_slice(&page.bytes);
                    used[slot] += page.bytes.len() as u16;
                }
            }
            let written =
                self.zones.append(Payload { class, cause, bytes: &bytes, used: &used, paired: mirrored }).await?;
            let slots: Vec<_> = written.iter().flat_map(Extent::each_slot).collect();
            for ((slot, offset), (index, page)) in places.into_iter().zip(chosen) {
                let location =
                    Location::new(slots[slot * copies], offset..offset + page.bytes.len(), page.codec, mirrored);
                entries[index] = Some(Entry { location, seal: page.seal });
            }
            extents.extend(written);
        }
        if cause == Cause::User {
            for page in pages {
                let class = &self.sizes[(page.borrow().bytes.len() - 1) * SIZE_CLASSES / SLOT_BYTES];
                class.set(class.get() + 1);
            }
        }
        if self.zones.space().needs_cleaning() {
            self.wake_cleaner.notify();
        }
        Ok(Placed { entries: entries.into_iter().flatten().collect(), extents })
    }

    /// Gives pages new entries, which come from `placed`, or none. Their map pages must be pinned.
    /// `as_of` says that they are cached pages, with all their changes before that position.
    pub fn publish(
        &self,
        placed: &Placed,
        as_of: Option<Lsn>,
        changes: impl IntoIterator<Item = (PageId, Option<Entry>)>,
    ) {
        for zone in placed.extents.iter().map(|extent| &extent.zone) {
            if !self.ledger().zones.contains_key(&zone.label.id) {
                let since = self.record(&Record::Adopted(zone.label));
                self.adopted
                    .borrow_mut()
                    .insert(zone.label.id, Adopted { zone: Rc::clone(zone), since, set_aside_until: None });
            }
        }
        let at = self.log.head();
        let mappings = changes.into_iter().map(|(id, new)| Mapping { id, new, old: self.set_entry(id, new, at) });
        // A cached page that has no bytes is logged all the same, as that is what ends its need of older records.
        let mappings: Vec<_> = mappings.filter(|m| m.new.is_some() || m.old.is_some() || as_of.is_some()).collect();
        if mappings.is_empty() {
            return;
        }
        self.record(&Record::Mapped { as_of, mappings: Cow::Borrowed(&mappings) });

        if self.zones.space().is_grouped() {
            let locations = mappings.iter().flat_map(|m| m.old.into_iter().chain(m.new.map(|entry| entry.location)));
            locations.for_each(|location| self.show_live(self.layout().locate(location.slot()).0));
        }
        self.unsummarized.set(self.unsummarized.get() + placed.entries.len());
        if self.wants_summaries() {
            self.wake_summarizer.notify();
        }
    }

    /// Writes dirty frames of `cache`. They may change meanwhile, and then stay dirty.
    pub async fn write_back<T: Page>(
        &self,
        cache: &Cache<T>,
        mut frames: Vec<Taken<T>>,
        class: Class,
        cause: Cause,
    ) -> Result<()> {
        // One that has been removed since it was taken is not dirty, and its id may be another page's by now.
        frames.retain(|Taken(frame)| frame.is_dirty());
        if let Some(homes) = frames.first().and_then(|Taken(frame)| self.homes_of(frame.id)) {
            return self.write_home(&**homes, cache, frames).await;
        }
        let as_of = self.log.head();
        let (mut pages, mut empty, mut bytes) = (Vec::new(), Vec::new(), Vec::with_capacity(SLOT_BYTES));
        for Taken(frame) in &frames {
            bytes.clear();
            let copies = frame.page().encode(frame.id, &mut bytes);
            if bytes.is_empty() { empty.push(frame.id) } else { pages.push(self.seal(frame.id, &bytes, copies)) }
        }
        let placed = self.place(class, cause, &pages).await?;
        let _pins = self.pin(frames.iter().map(|Taken(frame)| frame.id)).await?;

        let stored = pages.iter().zip(&placed.entries).map(|(page, entry)| (page.id, Some(*entry)));
        let changes: Vec<_> =
            stored.chain(empty.into_iter().map(|id| (id, None))).filter(|(id, _)| cache.written(*id, as_of)).collect();
        self.publish(&placed, Some(as_of), changes);
        drop(frames);
        cache.drop_written();
        Ok(())
    }

    /// How many of the users' pages have been written, by their size after compression.
    pub fn sizes(&self) -> [u64; SIZE_CLASSES] {
        self.sizes.each_ref().map(|count| count.get())
    }
}
