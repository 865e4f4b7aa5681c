//! Pins, which keep entries of the map in memory for as long as some work needs them.
//!
//! A pin on a whole page costs nothing to take, but the blocks on their way through a volume's buffer or through
//! cleaning would keep thousands of pages. So where the map does not fit, a pin keeps only its own entry.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::{Map, MapPage};
use crate::base::error::Result;
use crate::cache::{Frame, Weigh};
use crate::format::{PageId, Target};
use crate::store::Store;

/// A page is pinned whole if it has no more than this many bytes for each entry that is wanted.
const BYTES_PER_ENTRY: usize = 256;
/// How many map pages one call reads at once, which leaves transfer buffers for others.
const READS_AT_ONCE: usize = 32;

/// The entries that are pinned by themselves, each with its number of pins.
#[derive(Default)]
pub struct PinnedEntries(RefCell<FxHashMap<PageId, (u32, Option<Target>)>>);

impl PinnedEntries {
    pub(super) fn get(&self, id: PageId) -> Option<Option<Target>> {
        self.0.borrow().get(&id).map(|(_, target)| *target)
    }

    pub(super) fn update(&self, id: PageId, target: Option<Target>) {
        if let Some((_, pinned)) = self.0.borrow_mut().get_mut(&id) {
            *pinned = target;
        }
    }
}

/// Keeps entries in memory until it is dropped.
#[derive(Default)]
pub struct Pins {
    pages: Vec<Rc<Frame<MapPage>>>,
    entries: Vec<PageId>,
    table: Option<Rc<PinnedEntries>>,
}

impl Pins {
    pub(super) fn of_page(frame: Rc<Frame<MapPage>>) -> Self {
        Self { pages: vec![frame], entries: Vec::new(), table: None }
    }

    pub fn append(&mut self, mut other: Self) {
        self.pages.append(&mut other.pages);
        self.entries.append(&mut other.entries);
        self.table = self.table.take().or(other.table.take());
    }

    fn add_entry(&mut self, map: &Map, id: PageId, target: Option<Target>) {
        self.table.get_or_insert_with(|| map.pinned.clone()).0.borrow_mut().entry(id).or_insert((0, target)).0 += 1;
        self.entries.push(id);
    }

    /// Pins ids that `frame` has.
    fn add(&mut self, map: &Map, frame: Rc<Frame<MapPage>>, ids: &[PageId]) {
        if map.is_paged() && frame.page().heap_bytes() > ids.len() * BYTES_PER_ENTRY {
            ids.iter().for_each(|&id| self.add_entry(map, id, frame.page().get(id.0 as u8)));
        } else {
            self.pages.push(frame);
        }
    }

    /// Pins ids of one map page, unless that needs a read.
    fn try_add(&mut self, map: &Map, ids: &[PageId], is_use: bool) -> bool {
        // Work looks at its pinned entries several times, which must not make their page seem to be in demand.
        let is_use = is_use && !ids.iter().all(|&id| map.pinned.get(id).is_some());
        if let Some(frame) = if is_use { map.cache.get(holder(ids)) } else { map.cache.peek(holder(ids)) } {
            self.add(map, frame, ids);
            return true;
        }
        let before = self.entries.len();
        for (id, target) in ids.iter().map_while(|&id| Some((id, map.peek_uncached(id)?))) {
            self.add_entry(map, id, target);
        }
        self.entries.len() - before == ids.len()
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let Some(table) = &self.table else { return };
        let mut table = table.0.borrow_mut();
        for &id in &self.entries {
            let Entry::Occupied(mut pinned) = table.entry(id) else { unreachable!("each pin is counted") };
            pinned.get_mut().0 -= 1;
            if pinned.get().0 == 0 {
                pinned.remove();
            }
        }
    }
}

/// The map page that has these ids.
fn holder(ids: &[PageId]) -> PageId {
    ids[0].parent().expect("the root's entry needs no pin").0
}

/// Sorts ids, and cuts them into the runs that each share a map page.
fn by_page(ids: &mut Vec<PageId>) -> impl Iterator<Item = &[PageId]> {
    ids.retain(|&id| id != PageId::MAP_ROOT);
    ids.sort_unstable();
    ids.dedup();
    ids.chunk_by(|a, b| a.0 >> 8 == b.0 >> 8)
}

impl Map {
    /// The entry of an id that is pinned by itself.
    pub(in crate::store) fn pinned(&self, id: PageId) -> Option<Option<Target>> {
        self.pinned.get(id)
    }

    /// Pins those of `ids` whose entries are in memory, which the caller has just looked at.
    pub(in crate::store) fn pin_known(&self, mut ids: Vec<PageId>) -> Pins {
        let mut pins = Pins::default();
        by_page(&mut ids).for_each(|ids| _ = pins.try_add(self, ids, false));
        pins
    }
}

impl Store {
    /// Brings the entries of these pages into memory, and keeps them there.
    pub async fn pin(&self, ids: impl IntoIterator<Item = PageId>) -> Result<Pins> {
        let (mut ids, mut pins) = (ids.into_iter().collect(), Pins::default());
        let missing: Vec<_> = by_page(&mut ids).filter(|ids| !pins.try_add(&self.map, ids, true)).collect();
        if let [ids] = missing[..] {
            pins.add(&self.map, self.map_page(holder(ids)).await?, ids);
            return Ok(pins);
        }
        for missing in missing.chunks(READS_AT_ONCE) {
            let frames = join_all(missing.iter().map(|ids| self.map_page(holder(ids)))).await;
            for (frame, ids) in frames.into_iter().zip(missing) {
                pins.add(&self.map, frame?, ids);
            }
        }
        Ok(pins)
    }

    /// Like [`Self::pin`], but leaves out the pages whose map pages are lost, and returns the others.
    pub async fn pin_reachable(&self, ids: Vec<PageId>) -> Result<(Vec<PageId>, Pins)> {
        match self.pin(ids.iter().copied()).await {
            Err(error) if error.is_media_error() => {}
            pins => return Ok((ids, pins?)),
        }
        let (mut reachable, mut pins) = (Vec::new(), Pins::default());
        for id in ids {
            match self.pin([id]).await {
                Err(error) if error.is_media_error() => self.drive().expect_readable().await?,
                pin => {
                    pins.append(pin?);
                    reachable.push(id);
                }
            }
        }
        Ok((reachable, pins))
    }
}
