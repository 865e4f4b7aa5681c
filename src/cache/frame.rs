//! A frame of the buffer pool: one page in memory, and its state.

use std::cell::{Cell, Ref, RefCell};

use super::activity::Activity;
use crate::format::{Lsn, PageId};

/// The memory that the cache's own tables and the allocator take for each frame.
const BOOKKEEPING_BYTES: usize = 160;
const MOST_USES: u8 = 3;

pub trait Weigh {
    /// The memory that the page owns.
    fn heap_bytes(&self) -> usize;
}

pub struct Frame<T> {
    pub id: PageId,
    pub(super) page: RefCell<T>,
    pub(super) weight: Cell<usize>,
    /// The log position of the oldest change that has not been written.
    pub(super) dirty_since: Cell<Option<Lsn>>,
    /// The log position of the newest change.
    pub(super) changed: Cell<Lsn>,
    pub(super) taken: Cell<bool>,
    pub(super) uses: Cell<u8>,
    /// Whether eviction has passed the frame over for being dirty since the frame was last used.
    pub(super) reprieved: Cell<bool>,
    pub activity: Activity,
}

impl<T: Weigh> Frame<T> {
    pub(super) fn new(id: PageId, page: T) -> Self {
        let frame = Self {
            id,
            page: RefCell::new(page),
            weight: Cell::new(0),
            dirty_since: Cell::new(None),
            changed: Cell::default(),
            taken: Cell::new(false),
            uses: Cell::new(0),
            reprieved: Cell::new(false),
            activity: Activity::default(),
        };
        frame.reweigh();
        frame
    }

    pub(super) fn reweigh(&self) -> usize {
        self.weight.set(size_of::<Self>() + BOOKKEEPING_BYTES + self.page.borrow().heap_bytes());
        self.weight.get()
    }
}

impl<T> Frame<T> {
    pub fn page(&self) -> Ref<'_, T> {
        self.page.borrow()
    }

    /// Makes a change to the page that needs no log record, and that leaves the page's weight as it is.
    pub fn annotate<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        change(&mut self.page.borrow_mut())
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty_since.get().is_some()
    }

    pub(super) fn touch(&self) {
        self.uses.set(MOST_USES.min(self.uses.get() + 1));
        self.reprieved.set(false);
    }
}
