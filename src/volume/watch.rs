//! Keeps the log's [`Frontier`] ahead of the appends, and tells when a flush may do without the log.
//!
//! Recovery finds a batch by its trailers if they lie in the frontier's windows, and if it finds all that came before:
//! earlier batches, trims, copies and changes of layers. Whatever only the log has raises the position that it
//! [needs](Watch::needs).

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use super::Layers;
use crate::format::{Frontier, Lsn, ObjectId, Record, Window};
use crate::store::Store;

/// How far a window reaches back from the append that opens it, as appends in flight may land in any order.
const BEHIND_SLOTS: u32 = 64;

#[derive(Clone)]
struct Watched {
    window: Window,
    /// The zone's [adoption](Store::adoption) when the window was opened.
    adoption: (u8, Lsn),
}

pub struct Watch {
    store: Rc<Store>,
    /// The windows of each frontier with which recovery may yet start, and the end of its record. The first is durable.
    logged: RefCell<VecDeque<(Lsn, Vec<Watched>)>>,
    /// The end of the last records that no trailer stands for.
    barrier: Cell<Lsn>,
}

impl Watch {
    pub fn new(store: Rc<Store>) -> Self {
        Self { store, logged: RefCell::new([(Lsn(0), Vec::new())].into()), barrier: Cell::default() }
    }

    /// How far the log must be durable for recovery to find every change to a block that has been mapped.
    pub fn needs(&self) -> Lsn {
        self.barrier.get().max(self.store.remapped.get())
    }

    /// Has the log write what new trailers rely on, with parity. Otherwise one bad slot there would pass for a torn
    /// tail, and hide all the writes that are answered until the log's next batch.
    pub fn hurry_log(&self) {
        let frontier = self.logged.borrow().back().map_or(Lsn(0), |(end, _)| *end);
        self.store.log.protect_soon(self.needs().max(frontier));
    }

    /// Notes that a batch has just been mapped, and that `next` follows it. `appends` are those with its trailers, if
    /// all its blocks have one and are durable.
    pub fn note_mapped(&self, next: u64, appends: Option<&[Window]>, layers: &Layers) {
        let is_found = appends.is_some_and(|appends| self.watches(appends));
        if let Some(windows) = appends.and_then(|appends| self.moved_on(appends)) {
            if !self.is_on() {
                layers.each(|volume, layers| self.log_layers(volume, layers));
            }
            self.log_frontier(next, windows);
            self.hurry_log();
        } else if self.is_on() {
            self.store.record(&Record::Advanced(next));
        }
        if !is_found {
            self.barrier.set(self.store.log.head());
        }
    }

    pub fn note_layers(&self, volume: ObjectId, layers: &[ObjectId]) {
        if self.is_on() {
            self.log_layers(volume, layers);
            self.barrier.set(self.store.log.head());
        }
    }

    /// Logs anew all that recovery needs to roll forward, so that a checkpoint may cut the log here.
    pub fn carry(&self, next: u64, layers: &Layers) {
        if self.is_on() {
            layers.each(|volume, layers| self.log_layers(volume, layers));
            self.log_frontier(next, self.newest());
        }
    }

    /// Closes all windows, so that recovery has none to read. No batch may follow.
    pub fn close(&self, next: u64) {
        if self.is_on() {
            self.log_frontier(next, Vec::new());
        }
    }

    fn is_on(&self) -> bool {
        self.logged.borrow().back().is_some_and(|(_, windows)| !windows.is_empty())
    }

    fn newest(&self) -> Vec<Watched> {
        self.logged.borrow().back().map(|(_, windows)| windows.clone()).unwrap_or_default()
    }

    fn forget_superseded(&self) {
        let mut logged = self.logged.borrow_mut();
        while logged.get(1).is_some_and(|(end, _)| *end <= self.store.log.durable()) {
            logged.pop_front();
        }
    }

    /// Whether one of `windows` has these slots, and was opened in the zone's present life.
    fn has(&self, windows: &[Watched], slots: &Window) -> bool {
        windows.iter().any(|old| old.window.contains(slots) && Some(old.adoption) == self.store.adoption(slots.zone))
    }

    /// Whether recovery would read these appends, wherever the log may come to end.
    fn watches(&self, appends: &[Window]) -> bool {
        self.forget_superseded();
        self.logged.borrow().iter().all(|(_, windows)| appends.iter().all(|append| self.has(windows, append)))
    }

    /// The windows that should follow these appends, one for each stream, if any has less than half of its own ahead.
    fn moved_on(&self, appends: &[Window]) -> Option<Vec<Watched>> {
        let reach = |end: u32| end.min(self.store.layout().zone_slots);
        let (logged, mut moved) = (self.logged.borrow(), None);
        for &Window { zone, ref offsets } in appends {
            let ahead = Window { zone, offsets: offsets.start..reach(offsets.end + Window::MOST_SLOTS / 2) };
            let newest = moved.as_ref().or(logged.back().map(|(_, windows)| windows));
            if !newest.is_some_and(|windows| self.has(windows, &ahead)) {
                let adoption = self.store.adoption(zone).expect("a zone is adopted when its first page is mapped");
                let (windows, start) =
                    (moved.get_or_insert_with(|| self.newest()), offsets.start.saturating_sub(BEHIND_SLOTS));
                windows.retain(|old| old.adoption.0 != adoption.0);
                windows.push(Watched {
                    window: Window { zone, offsets: start..reach(start + Window::MOST_SLOTS) },
                    adoption,
                });
            }
        }
        moved
    }

    fn log_frontier(&self, next: u64, watched: Vec<Watched>) {
        let (log, windows) = (&self.store.log, watched.iter().map(|watched| watched.window.clone()).collect());
        self.store.record(&Record::Frontier(Frontier { epoch: log.epoch(), next, windows }));
        self.forget_superseded();
        self.logged.borrow_mut().push_back((log.head(), watched));
    }

    fn log_layers(&self, volume: ObjectId, layers: &[ObjectId]) {
        self.store.record(&Record::Layered { volume, layers: Cow::Borrowed(layers) });
    }
}
