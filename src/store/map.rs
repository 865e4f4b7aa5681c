//! The map from page ids to entries: a radix tree whose own pages are stored, cached and cleaned like any others.
//!
//! A cached map page pins its parent. So writing a map page never needs a read, and the way to a change that has not
//! been written is always in memory.

use std::rc::Rc;

use futures_util::future::join_all;

use super::{Copies, Page, Store};
use crate::base::error::{Error, Result};
use crate::cache::{Frame, Weigh};
use crate::format::{Entry, Location, Lsn, PageId, Target, map_page};
use crate::reactor::yield_now;
use crate::zones::{Cause, Class};

/// How many cached pages are written at once.
pub const BATCH_PAGES: usize = 64;

/// A map page in memory. Only the entries in use take room, so a sparse volume costs what it has mapped.
#[derive(Default)]
pub struct MapPage {
    _parent: Option<Rc<Frame<MapPage>>>,
    present: [u64; 4],
    entries: Vec<Target>,
}

/// Keeps map pages in memory.
pub type Pins = Vec<Rc<Frame<MapPage>>>;

impl MapPage {
    /// The index of this place's entry, or where it would go.
    fn find(&self, place: u8) -> Result<usize, usize> {
        let (word, bit) = (usize::from(place / 64), 1 << (place % 64));
        let before: u32 = self.present[..word].iter().map(|word| word.count_ones()).sum();
        let index = (before + (self.present[word] & (bit - 1)).count_ones()) as usize;
        if self.present[word] & bit == 0 { Err(index) } else { Ok(index) }
    }

    pub fn get(&self, place: u8) -> Option<Target> {
        self.find(place).ok().map(|index| self.entries[index])
    }

    pub(super) fn set(&mut self, place: u8, entry: Option<Target>) {
        match (self.find(place), entry) {
            (Ok(index), Some(entry)) => return self.entries[index] = entry,
            (Err(_), None) => return,
            (Ok(index), None) => _ = self.entries.remove(index),
            (Err(index), Some(entry)) => self.entries.insert(index, entry),
        }
        self.present[usize::from(place / 64)] ^= 1 << (place % 64);
    }

    fn iter(&self) -> impl Iterator<Item = (u8, Target)> {
        let places = (0..=u8::MAX).filter(|place| self.present[usize::from(place / 64)] >> (place % 64) & 1 == 1);
        places.zip(self.entries.iter().copied())
    }
}

impl Weigh for MapPage {
    fn heap_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Target>()
    }
}

impl Page for MapPage {
    fn encode(&self, _: PageId, out: &mut Vec<u8>) -> Copies {
        map_page::encode(self.iter(), out);
        Copies::Two
    }
}

impl Store {
    /// A page of the map. One that has never been stored is empty.
    pub(super) async fn map_page(&self, id: PageId) -> Result<Rc<Frame<MapPage>>> {
        let mut missing = Vec::new();
        let mut next = Some(id);
        let mut frame = None;
        while let (Some(id), None) = (next, &frame) {
            frame = self.map.get(id);
            missing.extend(frame.is_none().then_some(id));
            next = id.parent().map(|(parent, _)| parent);
        }
        for id in missing.into_iter().rev() {
            let parent = frame.take();
            let load = async || {
                let mut page = MapPage { _parent: parent, ..MapPage::default() };
                if let Some(entry) = self.entry(id) {
                    let bytes = self.read_entry(id, entry).await?;
                    page.entries.reserve_exact(bytes.len() / Entry::BYTES);
                    let decoded = map_page::decode(&bytes, |place, entry| page.set(place, Some(entry)));
                    decoded.map_err(|why| self.damaged(id, why))?;
                    page.entries.shrink_to_fit();
                }
                Ok(page)
            };
            frame = Some(self.map.get_or_load(id, load).await?);
        }
        Ok(frame.expect("the map page was found or loaded"))
    }

    /// Brings the entries of these pages into memory, and keeps them there.
    pub async fn pin(&self, ids: impl IntoIterator<Item = PageId>) -> Result<Pins> {
        let mut holders: Vec<_> = ids.into_iter().filter_map(|id| id.parent().map(|(parent, _)| parent)).collect();
        holders.sort_unstable();
        holders.dedup();
        let mut pins = Vec::with_capacity(holders.len());
        holders.retain(|&holder| self.map.get(holder).map(|frame| pins.push(frame)).is_none());
        if !holders.is_empty() {
            for frame in join_all(holders.into_iter().map(|holder| self.map_page(holder))).await {
                pins.push(frame?);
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
        let (mut reachable, mut pins) = (Vec::new(), Vec::new());
        for id in ids {
            match self.pin([id]).await {
                Err(error) if error.is_media_error() => self.drive().expect_readable().await?,
                pin => {
                    pins.extend(pin?);
                    reachable.push(id);
                }
            }
        }
        Ok((reachable, pins))
    }

    fn holder(&self, id: PageId) -> Option<(Rc<Frame<MapPage>>, u8)> {
        id.parent().map(|(parent, place)| {
            (self.map.peek(parent).expect("an entry is used only while its map page is pinned"), place)
        })
    }

    /// The entry of a page whose map page is pinned.
    pub fn entry(&self, id: PageId) -> Option<Entry> {
        self.target(id)?.page()
    }

    /// The entry or link of an id whose map page is pinned.
    pub fn target(&self, id: PageId) -> Option<Target> {
        let root = || self.ledger().map_root.map(Target::Page);
        self.holder(id).map_or_else(root, |(frame, place)| frame.page().get(place))
    }

    /// The entry of a page, if its map page happens to be in memory.
    pub(super) fn cached_entry(&self, id: PageId) -> Option<Entry> {
        let (parent, place) = id.parent()?;
        self.map.peek(parent)?.page().get(place)?.page()
    }

    /// Like [`Self::cached_entry`], and the look-up counts as a use of the map page.
    pub fn entry_for_user(&self, id: PageId) -> Option<Entry> {
        let (parent, place) = id.parent()?;
        self.map.get(parent)?.page().get(place)?.page()
    }

    /// Changes an entry by the record at `at`, and returns the old location. The root's entry is the ledger's to keep.
    pub(super) fn set_entry(&self, id: PageId, new: Option<Entry>, at: Lsn) -> Option<Location> {
        let old = self.set_target(id, new.map(Target::Page), at)?;
        Some(old.page().expect("only an edit replaces a link").location)
    }

    pub(super) fn set_target(&self, id: PageId, new: Option<Target>, at: Lsn) -> Option<Target> {
        let old = self.target(id);
        if let Some((frame, place)) = self.holder(id).filter(|_| old.is_some() || new.is_some()) {
            self.map.change(&frame, at, |page| page.set(place, new));
        }
        old
    }

    /// Whether anything may be mapped beneath this place of a map page.
    fn occupied(&self, frame: &Frame<MapPage>, place: u8) -> bool {
        frame.page().get(place).is_some() || (frame.id.level() > 1 && self.map.contains(frame.id.child(place)))
    }

    /// Some mapped pages from `from` up to `end`, with their map page pinned: the first ones, or none if there are
    /// none. It costs what is mapped, however wide the range.
    pub async fn next_mapped(&self, mut from: PageId, end: PageId) -> Result<(Vec<PageId>, Pins)> {
        self.pass_mapped(&mut from, end).await
    }

    /// Like [`Self::next_mapped`], and moves `from` past those pages, or past all beneath a map page that fails.
    pub async fn pass_mapped(&self, from: &mut PageId, end: PageId) -> Result<(Vec<PageId>, Pins)> {
        let after = |page: PageId| PageId(page.span().1.0.saturating_add(1));
        while *from < end {
            let mut frame = self.map_page(PageId::MAP_ROOT).await.inspect_err(|_| *from = end)?;
            loop {
                let page = frame.id;
                let overlaps = |child: &PageId| child.span().1 >= *from && child.span().0 < end;
                let places =
                    (0..=u8::MAX).filter(|&place| overlaps(&page.child(place)) && self.occupied(&frame, place));
                let children: Vec<_> =
                    places.map(|place| page.child(place)).take(if page.level() > 1 { 1 } else { 256 }).collect();
                match children.first() {
                    Some(&child) if page.level() > 1 => {
                        frame = self.map_page(child).await.inspect_err(|_| *from = after(child))?;
                    }
                    Some(_) => {
                        *from = after(page);
                        return Ok((children, vec![frame]));
                    }
                    None => break *from = after(page),
                }
            }
            yield_now().await;
        }
        Ok(Default::default())
    }

    /// Shows `visit` every mapped page, those of the map too, in groups. Their map page is pinned meanwhile. Where
    /// one cannot be read, `visit` gets its id and the error instead of what lies beneath.
    pub async fn walk(
        &self,
        mut visit: impl AsyncFnMut(Result<Vec<PageId>, (PageId, Error)>) -> Result<()>,
    ) -> Result<()> {
        let root = self.ledger().map_root;
        visit(Ok(root.map(|_| PageId::MAP_ROOT).into_iter().collect())).await?;
        let mut ahead = vec![PageId::MAP_ROOT];
        while let Some(id) = ahead.pop() {
            match self.map_page(id).await {
                Ok(frame) => {
                    let beneath = (0..=u8::MAX).rev().filter(|&place| id.level() > 1 && self.occupied(&frame, place));
                    ahead.extend(beneath.map(|place| id.child(place)));
                    let mapped = frame.page().iter().map(|(place, _)| id.child(place)).collect();
                    visit(Ok(mapped)).await?;
                }
                Err(error) if error.is_media_error() => visit(Err((id, error))).await?,
                Err(error) => return Err(error),
            }
            yield_now().await;
        }
        Ok(())
    }

    /// Writes the map pages that are due to leave memory, until the pool stops.
    pub async fn evict_map(&self) -> Result<()> {
        self.map.has_writer.set(true);
        loop {
            self.map.needs_writing.until(|| self.map.wants_writing()).await;
            self.write_back(&self.map, self.map.take_leaving(BATCH_PAGES), Class::Metadata, Cause::Metadata).await?;
            yield_now().await;
        }
    }

    /// Waits until the map and the log can take more.
    pub async fn wait_for_memory(&self) {
        while !(self.map.has_room() && self.log.has_buffer_room()) {
            self.map.room_freed.until(|| self.map.has_room()).await;
            self.log.progress.until(|| self.log.has_buffer_room()).await;
        }
    }
}
