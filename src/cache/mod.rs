//! The buffer pool: which pages stay in memory, and which are to be written. Nothing here does I/O.
//!
//! A frame is pinned for as long as anyone besides the cache holds its `Rc`. A dirty frame is never evicted. A *weight*
//! is an amount of memory in bytes. The limit on memory is kept where work is admitted, not here, so that work in
//! progress can always finish.

mod activity;
mod eviction;
mod frame;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use eviction::Eviction;
pub use frame::{Frame, Weigh};
use rustc_hash::FxHashMap;

use crate::base::error::Result;
use crate::base::split_map::SplitMap;
use crate::format::{Lsn, PageId};
use crate::reactor::{Signal, with_flag};

#[doc(alias = "buffer pool")]
pub struct Cache<T> {
    capacity: Cell<usize>,
    frames: RefCell<SplitMap<PageId, Rc<Frame<T>>>>,
    loading: RefCell<FxHashMap<PageId, Rc<Signal>>>,
    eviction: RefCell<Eviction>,
    /// The dirty frames, by the log position of their oldest unwritten change.
    dirty: RefCell<BTreeSet<(Lsn, PageId)>>,
    weight: Cell<usize>,
    dirty_weight: Cell<usize>,
    /// Whether any task writes dirty frames. In recovery and in a check none does, and dirty frames may then exceed the
    /// capacity.
    pub has_writer: Cell<bool>,
    counts_uses: Cell<bool>,
    /// The time by which frames' activity is measured. The task that writes the frames sets it.
    pub clock: Cell<u32>,
    hits: Cell<u64>,
    misses: Cell<u64>,
    /// Notified when frames have been written or dropped.
    pub room_freed: Signal,
    /// Notified when there are frames to be written.
    pub needs_writing: Signal,
}

impl<T: Weigh> Cache<T> {
    /// `capacity` is in bytes.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity: Cell::new(capacity),
            frames: RefCell::default(),
            loading: RefCell::default(),
            eviction: RefCell::default(),
            dirty: RefCell::default(),
            weight: Cell::new(0),
            dirty_weight: Cell::new(0),
            has_writer: Cell::new(false),
            counts_uses: Cell::new(true),
            clock: Cell::new(0),
            hits: Cell::new(0),
            misses: Cell::new(0),
            room_freed: Signal::default(),
            needs_writing: Signal::default(),
        }
    }

    /// Looks a page up for a user, which makes the page more likely to stay.
    pub fn get(&self, id: PageId) -> Option<Rc<Frame<T>>> {
        let frame = self.peek(id)?;
        if self.counts_uses.get() {
            frame.touch();
            frame.activity.accesses.note(self.clock.get());
            self.hits.set(self.hits.get() + 1);
        }
        Some(frame)
    }

    /// Runs `work`, whose lookups do not count as uses.
    pub async fn without_uses<R>(&self, work: impl Future<Output = R>) -> R {
        with_flag(&self.counts_uses, false, work).await
    }

    /// Looks a page up without counting that as a use.
    pub fn peek(&self, id: PageId) -> Option<Rc<Frame<T>>> {
        self.frames.borrow().get(&id).cloned()
    }

    pub fn contains(&self, id: PageId) -> bool {
        self.frames.borrow().contains_key(&id)
    }

    pub fn is_loading(&self, id: PageId) -> bool {
        self.loading.borrow().contains_key(&id)
    }

    /// The page's frame, loaded if need be. Only one `load` of a page runs at a time, so a slow load cannot bring back
    /// an old version.
    pub async fn get_or_load(&self, id: PageId, load: impl AsyncFnOnce() -> Result<T>) -> Result<Rc<Frame<T>>> {
        loop {
            if let Some(frame) = self.get(id) {
                return Ok(frame);
            }
            let Some(loaded) = self.loading.borrow().get(&id).cloned() else { break };
            loaded.wait().await;
        }
        self.loading.borrow_mut().insert(id, Rc::default());
        self.misses.set(self.misses.get() + 1);
        let page = load().await;
        self.loading.borrow_mut().remove(&id).expect("only its loader ends a page's load").notify();
        Ok(self.insert(id, page?))
    }

    /// Adds a page as a clean frame.
    pub fn insert(&self, id: PageId, page: T) -> Rc<Frame<T>> {
        let frame = Rc::new(Frame::new(id, page));
        frame.activity.accesses.note(self.clock.get());
        self.weight.set(self.weight.get() + frame.weight.get());
        assert!(self.frames.borrow_mut().insert(id, frame.clone()).is_none(), "{id} is cached twice");
        self.eviction.borrow_mut().admit(id, self.counts_uses.get());
        self.evict();
        frame
    }

    /// Drops a page that no longer exists, even if it is dirty.
    pub fn remove(&self, frame: &Frame<T>) {
        self.set_dirty_since(frame, None);
        self.weight.set(self.weight.get() - frame.weight.get());
        self.frames.borrow_mut().remove(&frame.id);
        self.eviction.borrow_mut().forget_removed(&self.frames.borrow());
        self.room_freed.notify();
    }

    /// Drops every page whose id is `dead`.
    pub fn remove_where(&self, dead: impl Fn(PageId) -> bool) {
        let frames: Vec<_> = self.frames.borrow().values().filter(|frame| dead(frame.id)).cloned().collect();
        frames.iter().for_each(|frame| self.remove(frame));
    }

    /// Applies `change` to a page, which becomes dirty. `at` is the log position of the change's record.
    pub fn change<R>(&self, frame: &Frame<T>, at: Lsn, change: impl FnOnce(&mut T) -> R) -> R {
        if frame.dirty_since.get().is_none_or(|since| at < since) {
            self.set_dirty_since(frame, Some(at));
        }
        frame.changed.set(frame.changed.get().max(at));
        frame.activity.changes.note(self.clock.get());
        let result = change(&mut frame.page.borrow_mut());
        let (before, after) = (frame.weight.get(), frame.reweigh());
        self.weight.set(self.weight.get() + after - before);
        self.dirty_weight.set(self.dirty_weight.get() + after - before);
        result
    }

    /// Applies `change` to a page that stays clean, as its owner keeps track of what is to be written.
    pub fn amend<R>(&self, frame: &Frame<T>, change: impl FnOnce(&mut T) -> R) -> R {
        debug_assert!(!frame.is_dirty());
        let (result, before) = (frame.annotate(change), frame.weight.get());
        self.weight.set(self.weight.get() + frame.reweigh() - before);
        result
    }

    /// Notes that a page has been written with all its changes before `as_of`. Returns false if the written version is
    /// of no use, because the page is gone or a version as new has been written meanwhile; the version must then not be
    /// mapped.
    pub fn written(&self, id: PageId, as_of: Lsn) -> bool {
        let Some(frame) = self.peek(id).filter(|frame| frame.dirty_since.get().is_some_and(|since| since < as_of))
        else {
            return false;
        };
        self.set_dirty_since(&frame, (frame.changed.get() >= as_of).then_some(as_of));
        self.room_freed.notify();
        true
    }

    fn set_dirty_since(&self, frame: &Frame<T>, since: Option<Lsn>) {
        let mut dirty = self.dirty.borrow_mut();
        if let Some(before) = frame.dirty_since.replace(since) {
            dirty.remove(&(before, frame.id));
            self.dirty_weight.set(self.dirty_weight.get() - frame.weight.get());
        }
        if let Some(since) = since {
            dirty.insert((since, frame.id));
            self.dirty_weight.set(self.dirty_weight.get() + frame.weight.get());
        }
    }

    /// The log position of the oldest change that no written page has.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.dirty.borrow().first().map(|(since, _)| *since)
    }

    /// Up to `count` of the pages that have been dirty since before `before`, oldest first, for writing.
    pub fn take_oldest(&self, before: Lsn, count: usize) -> Vec<Taken<T>> {
        let (dirty, frames) = (self.dirty.borrow(), self.frames.borrow());
        dirty.range(..(before, PageId(0))).filter_map(|(_, id)| Taken::new(&frames[id])).take(count).collect()
    }

    /// Whether new work may start. False means that the cache is over its capacity, and frames are waiting to be
    /// written.
    pub fn has_room(&self) -> bool {
        if self.weight.get() > self.capacity() {
            self.evict();
        }
        self.weight.get() <= self.capacity() || !self.has_writer.get() || self.eviction.borrow().has_nothing_to_write()
    }

    pub fn capacity(&self) -> usize {
        self.capacity.get()
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.capacity.set(capacity);
        self.evict();
        self.room_freed.notify();
    }

    pub fn weight(&self) -> usize {
        self.weight.get()
    }

    pub fn dirty_weight(&self) -> usize {
        self.dirty_weight.get()
    }

    /// How many lookups found their page, and how many pages had to be read.
    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits.get(), self.misses.get())
    }

    /// Shows `visit` some frames, spread over the whole cache.
    pub fn sample(&self, count: usize, visit: impl FnMut(&Frame<T>)) {
        self.frames.borrow().values().take(count).map(|frame| &**frame).for_each(visit);
    }
}

/// A dirty frame that one writer has taken. No other writer takes the frame until this value is dropped.
pub struct Taken<T>(pub Rc<Frame<T>>);

impl<T> Taken<T> {
    pub fn new(frame: &Rc<Frame<T>>) -> Option<Self> {
        (frame.is_dirty() && !frame.taken.replace(true)).then(|| Self(frame.clone()))
    }
}

impl<T> Drop for Taken<T> {
    fn drop(&mut self) {
        self.0.taken.set(false);
    }
}
