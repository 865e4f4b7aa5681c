//! Writes pages to the drive: seals them, has them placed, and publishes them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::rc::Rc;

use super::{Adopted, Placed, Sealed, Store};
use crate::base::error::Result;
use crate::cache::{Cache, Taken, Weigh};
use crate::format::{Entry, History, Lsn, Mapping, PageId, Record, SLOT_BYTES};
use crate::zones::{Cause, Class, Extent};

/// How many cached pages are written at once.
pub const BATCH_PAGES: usize = 64;
/// Sizes after compression are counted in this many equal steps.
pub const SIZE_CLASSES: usize = 16;
/// Beyond this share of the log's size, a checkpoint waits no longer for the cleaning whose records are filling the log.
pub(super) const OVERGROWN: f64 = 1.5;
/// How many pages are compressed without a pause.
const SEALED_AT_ONCE: usize = 8;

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

    /// The page's history and the length of its bytes, if this kind of page carries a history.
    fn history(&mut self) -> Option<(&mut History, usize)> {
        None
    }
}

impl Store {
    /// Makes a new version of a page that is not empty. The version can be placed only if it compresses to a slot or
    /// less.
    pub fn seal(&self, id: PageId, page: &[u8], copies: Copies) -> Sealed {
        let stamp = self.next_stamp.replace(self.next_stamp.get().wrapping_add(1));
        self.codec.seal(id, stamp, page, copies)
    }

    /// The shard's count of page writes, which wraps. Lifetimes are measured by it.
    pub fn clock(&self) -> u32 {
        self.next_stamp.get()
    }

    /// Gives pages new entries, which come from `placed`, or none. They must be pinned. `as_of` says that
    /// the pages come from a cache, with all their changes before that position.
    pub fn publish(
        &self,
        placed: &Placed,
        as_of: Option<Lsn>,
        changes: impl IntoIterator<Item = (PageId, Option<Entry>)>,
    ) {
        let space = self.space();
        for (Extent { zone, slots, .. }, lead) in &placed.extents {
            if !self.ledger().zones.contains_key(&zone.label.id) {
                let since = self.record(&Record::Adopted(zone.label));
                self.adopted.borrow_mut().insert(zone.label.id, Adopted::new(Rc::clone(zone), since));
                self.victims.borrow_mut().adopt(Rc::clone(zone), space);
            }
            self.victims.borrow_mut().note_written(zone.label.id, *slots, *lead, space);
        }
        let at = self.log.head();
        let mappings = changes.into_iter().map(|(id, new)| Mapping { id, new, old: self.set_entry(id, new, at) });
        // A cached page that has no bytes is logged all the same, as that is what ends its need of older records.
        let mappings: Vec<_> = mappings.filter(|m| m.new.is_some() || m.old.is_some() || as_of.is_some()).collect();
        if mappings.is_empty() {
            return;
        }
        let logged_at = self.record(&Record::Mapped { as_of, mappings: Cow::Borrowed(&mappings) });
        assert_eq!(logged_at, at, "the map's pages were changed under the position of another record");

        self.mark_dead(&mappings);
        let locations = mappings.iter().flat_map(|m| m.old.into_iter().chain(m.new.map(|entry| entry.location)));
        let mut zones: Vec<_> = locations.map(|location| self.layout().locate(location.slot()).0).collect();
        zones.sort_unstable();
        zones.dedup();
        zones.into_iter().for_each(|zone| self.show_live(zone));
        mappings.iter().filter(|m| m.new.is_none() && m.old.is_some()).for_each(|m| self.note_unmapped(m.id));
        self.unsummarized.set(self.unsummarized.get() + placed.entries.len());
        if self.wants_summaries() {
            self.wake_summarizer.notify();
        }
    }

    /// Publishes pages that have just been placed, and that no cache has.
    pub async fn publish_sealed(&self, placed: &Placed, pages: &[Sealed]) -> Result<()> {
        self.wait_for_memory().await;
        let _pins = self.pin(pages.iter().map(|page| page.id)).await?;
        self.publish(placed, None, pages.iter().zip(&placed.entries).map(|(page, entry)| (page.id, Some(*entry))));
        Ok(())
    }

    /// The class of the users' pages that a checkpoint waits for.
    pub fn checkpoint_class(&self) -> Class {
        if self.log.is_beyond(OVERGROWN) && !self.space().is_short() { Class::Survivor } else { Class::User }
    }

    /// Writes dirty frames of `cache`. A frame that changes meanwhile stays dirty.
    pub async fn write_back<T: Page>(
        &self,
        cache: &Cache<T>,
        mut frames: Vec<Taken<T>>,
        class: Class,
        cause: Cause,
    ) -> Result<()> {
        // A frame that has been removed since it was taken is not dirty, and its id may be another page's by now.
        frames.retain(|Taken(frame)| frame.is_dirty());
        let as_of = self.log.head();
        let (mut images, mut empty) = (Vec::with_capacity(frames.len()), Vec::new());
        let keeps_history = RefCell::borrow(&self.placer).reads_history();
        for Taken(frame) in &frames {
            let noted = frame.annotate(|page| {
                let (history, len) = page.history()?;
                let hotness = frame.activity.take(len);
                if keeps_history {
                    history.note(self.clock().wrapping_add(images.len() as u32), hotness)
                } else {
                    *history = History::default()
                }
                Some((hotness, *history))
            });
            let mut bytes = Vec::with_capacity(SLOT_BYTES);
            let copies = frame.page().encode(frame.id, &mut bytes);
            if bytes.is_empty() {
                empty.push(frame.id);
            } else {
                images.push((frame.id, bytes, copies, noted));
            }
        }
        let (mut pages, mut is_quiet) = (Vec::with_capacity(images.len()), true);
        for (id, bytes, copies, noted) in images {
            let (page, (hotness, history)) = (self.seal(id, &bytes, copies), noted.unzip());
            pages.push(Sealed { hotness: hotness.unwrap_or(page.hotness), history, ..page });
            if is_quiet && pages.len().is_multiple_of(SEALED_AT_ONCE) {
                is_quiet = self.reactor.yield_if_quiet().await;
            }
        }
        cache.clock.set(self.clock());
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
