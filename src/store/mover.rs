//! Moves live pages to new places, reading only those that are not in memory.
//!
//! A moved page is published only if its entry is still the one that it was read under.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{Page, Pins, Placed, Sealed, Store};
use crate::base::error::{Error, Result};
use crate::cache::{Cache, Taken};
use crate::format::{Entry, PageId, PageKind, SLOT_BYTES};
use crate::reactor::yield_now;
use crate::zones::{Cause, Class};

/// How many pages are published without yielding.
const PUBLISH_PAGES: usize = 256;
const RECHECK: Duration = Duration::from_millis(1);

/// A page that has no intact copy, with its entry at the time and what is wrong.
pub type Unreadable = (PageId, Entry, Error);

pub struct Mover<'a, N> {
    store: &'a Store,
    nodes: &'a Cache<N>,
    /// The gathered pages, each with its old entry.
    pages: Vec<(Sealed, Entry)>,
    /// The gathered pages that are dirty in their cache. Writing the new version saves moving the old.
    dirty_nodes: Vec<Taken<N>>,
    /// The pins on the gathered pages' entries, so that publishing them needs no read.
    pins: Pins,
    /// The ids of all gathered pages. A page that was written to a zone twice stands in its summary twice, and moves
    /// once.
    gathered: FxHashSet<PageId>,
}

impl Store {
    /// Writes these pages anew, from memory or from whichever copy is intact.
    pub async fn rewrite<N: Page>(&self, nodes: &Cache<N>, ids: Vec<PageId>) -> Result<()> {
        let mut mover = Mover::new(self, nodes);
        mover.gather(ids, |_| true).await?;
        mover.write(Cause::Cleaning).await
    }

    /// Takes a page from its cache, if it is there: a clean one into `pages`, a dirty one into `dirty`.
    fn take_cached<T: Page>(
        &self,
        cache: &Cache<T>,
        id: PageId,
        entry: Entry,
        pages: &mut Vec<(Sealed, Entry)>,
        dirty: &mut Vec<Taken<T>>,
    ) -> bool {
        let Some(frame) = cache.peek(id) else { return false };
        if frame.is_dirty() {
            return Taken::new(&frame).map(|taken| dirty.push(taken)).is_some();
        }
        let mut bytes = Vec::with_capacity(SLOT_BYTES);
        let copies = frame.page().encode(id, &mut bytes);
        // A map page may have been emptied since it was stored.
        if bytes.is_empty() {
            return false;
        }
        let history = frame.annotate(|page| page.history().map(|(history, _)| *history));
        let page = self.codec.seal(id, entry.seal.stamp, &bytes, copies);
        pages.push((Sealed { moved_from: Some(entry), history, ..page }, entry));
        true
    }
}

impl<'a, N: Page> Mover<'a, N> {
    pub fn new(store: &'a Store, nodes: &'a Cache<N>) -> Self {
        let (pages, dirty_nodes, pins, gathered) = Default::default();
        Self { store, nodes, pages, dirty_nodes, pins, gathered }
    }

    /// The most bytes that the gathered pages will take.
    pub fn bytes(&self) -> usize {
        let sealed: usize = self.pages.iter().map(|(page, _)| page.bytes.len() * page.lie.copies()).sum();
        sealed + self.dirty_nodes.len() * SLOT_BYTES
    }

    /// Gathers those of `ids` whose entries are `wanted`, and returns the ones that cannot be read.
    pub async fn gather(&mut self, ids: Vec<PageId>, wanted: impl Fn(&Entry) -> bool) -> Result<Vec<Unreadable>> {
        let store = self.store;
        self.wait_for_memory().await;
        let (ids, _pins) = store.pin_reachable(ids).await?;
        #[cfg(test)]
        ids.iter()
            .filter(|&&id| id.kind() == PageKind::Block && store.entry(id).filter(&wanted).is_none())
            .for_each(|_| crate::base::marks::Mark::AskedInVain.hit());
        let live: Vec<_> = ids.into_iter().filter_map(|id| Some((id, store.entry(id).filter(&wanted)?))).collect();
        self.pins.append(store.map.pin_known(live.iter().map(|(id, _)| *id).collect()));
        let mut to_read = Vec::new();
        for (id, entry) in live {
            let gathered = !self.gathered.insert(id)
                || store.take_cached(self.nodes, id, entry, &mut self.pages, &mut self.dirty_nodes)
                || store.take_cached(&store.map.cache, id, entry, &mut self.pages, &mut Vec::new());
            if !gathered {
                to_read.push((id, entry));
            }
        }
        let keep = |index: usize, stored: &[u8]| {
            let (id, entry) = to_read[index];
            self.pages.push((store.codec.moved(id, entry, stored), entry));
        };
        let failures = store.fetch(&to_read, keep).await?;

        let failures = failures.into_iter().map(|(index, error)| (to_read[index].0, to_read[index].1, error));
        let current = failures.filter(|(id, entry, _)| store.entry(*id) == Some(*entry));
        // Cleaning can do without a summary.
        let (summaries, others): (Vec<_>, Vec<_>) = current.partition(|(id, ..)| id.kind() == PageKind::Summary);
        store.publish(&Placed::default(), None, summaries.into_iter().map(|(id, ..)| (id, None)));
        Ok(others)
    }

    /// Gathers damaged pages as they are, so that reads of them go on failing. The loss is for good, so each page is
    /// read once more, while the drive is seen to work.
    pub async fn give_up(&mut self, pages: Vec<Unreadable>) -> Result<()> {
        let drive = &self.store.drive();
        for (id, entry, error) in pages {
            tracing::warn!("{error}");
            drive.expect_readable().await?;
            let slots = drive.read(entry.location.slot(), entry.location.span()).await;
            let stored = &slots.as_deref().unwrap_or(&[0; 2 * SLOT_BYTES])[entry.location.within()];
            let page = self.store.codec.moved(id, entry, stored);
            drop(slots);
            drive.expect_readable().await?;
            self.pages.push((page, entry));
        }
        Ok(())
    }

    pub async fn write(&mut self, cause: Cause) -> Result<()> {
        let store = self.store;
        if !self.dirty_nodes.is_empty() {
            store.write_back(self.nodes, std::mem::take(&mut self.dirty_nodes), Class::Survivor, cause).await?;
        }
        self.gathered.clear();
        let is_ours = |(page, _): &(Sealed, Entry)| page.id.kind().is_metadata();
        let (ours, users): (Vec<_>, Vec<_>) = self.pages.drain(..).partition(is_ours);
        for (class, pages) in [(Class::MovedMetadata, ours), (Class::Survivor, users)] {
            let (pages, old): (Vec<_>, Vec<_>) = pages.into_iter().unzip();
            let placed = store.place(class, cause, &pages).await?;
            let moves: Vec<_> = pages.iter().map(|page| page.id).zip(old).zip(&placed.entries).collect();
            for moves in moves.chunks(PUBLISH_PAGES) {
                self.wait_for_memory().await;
                let current = moves.iter().filter(|((id, old), _)| store.entry(*id) == Some(*old));
                store.publish(&placed, None, current.map(|((id, _), new)| (*id, Some(**new))));
                yield_now().await;
            }
        }
        self.pins = Pins::default();
        Ok(())
    }

    /// While zones are short, the map is not flushed, and so may exceed its memory until one has been freed.
    async fn wait_for_memory(&self) {
        let store = self.store;
        while !store.map.has_room() && !store.space().is_short() {
            store.reactor.timeout(RECHECK, store.map.room_freed.wait()).await;
        }
        store.log.progress.until(|| store.log.has_buffer_room()).await;
    }
}
