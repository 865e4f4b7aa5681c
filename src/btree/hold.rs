//! Which puts are [held](super::held), how their leaves take them in, and how they are kept in the log until then.

use std::cell::Cell;

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::descent::{Loaded, Stop};
use super::held::{BOOKKEEPING_BYTES, each_row};
use super::{NodeRef, Trees};
use crate::base::error::Result;
use crate::format::node::{self, CELL_HEADER_BYTES, MAX_HELD_BYTES, Value};
use crate::format::{Lsn, ObjectId, PageId, Record};

/// A longer row would have its leaf's write almost to itself.
const LONGEST_ROW: usize = MAX_HELD_BYTES / 2;

/// How much may be held. Beyond either bound, puts go straight to their leaves.
#[derive(Clone, Copy, Default)]
pub struct Bounds {
    pub weight: usize,
    pub log_bytes: usize,
}

#[derive(Default)]
pub struct Holding {
    pub bounds: Cell<Bounds>,
    /// Counts the puts that found their leaves unchanged and with nothing held. Each costs a write of it, sooner or later.
    pub first_puts: Cell<u64>,
}

/// What the earlier updates of a batch will do.
#[derive(Default)]
pub struct Plan {
    /// The bytes that they add to each leaf's held rows, or `None` if they change the leaf itself.
    leaves: FxHashMap<PageId, Option<usize>>,
    bytes: usize,
}

impl Plan {
    pub(super) fn note(&mut self, leaf: PageId, held: Option<usize>) {
        let planned = self.leaves.entry(leaf).or_insert(Some(0));
        *planned = planned.zip(held).map(|(planned, held)| planned + held);
        self.bytes += held.map_or(0, |held| held + BOOKKEEPING_BYTES);
    }
}

impl Trees {
    /// How much held rows take of the bound that they are nearest to.
    pub fn held_share(&self) -> f64 {
        let (held, bounds) = (self.held.borrow(), self.holding.bounds.get());
        let share = |bytes: usize, bound: usize| bytes as f64 / bound.max(1) as f64;
        share(held.weight(), bounds.weight).max(share(held.log_bytes(), bounds.log_bytes))
    }

    /// The bytes that a put will take among the held rows of a leaf that is no root, if it is to be held.
    pub(super) fn would_hold(&self, leaf: PageId, key: &[u8], value: &[u8], plan: Option<&Plan>) -> Option<usize> {
        let bytes = CELL_HEADER_BYTES + key.len() + value.len();
        let planned = plan.and_then(|plan| plan.leaves.get(&leaf).copied()).unwrap_or(Some(0))?;
        if bytes > LONGEST_ROW || leaf.object() == ObjectId::CATALOG {
            return None;
        }
        if let Some(frame) = self.cache.peek(leaf) {
            let node = frame.page();
            // A dirty leaf is written anyway, and a long value that is replaced should free its room now.
            if frame.is_dirty() || node.is_lost() || node.search(key).is_ok_and(|at| node.overflow(at).is_some()) {
                return None;
            }
        }
        let (held, Holding { bounds, first_puts }) = (self.held.borrow(), &self.holding);
        first_puts.set(first_puts.get() + u64::from(held.rows(leaf).is_empty()));
        let (bounds, more) = (bounds.get(), plan.map_or(0, |plan| plan.bytes) + bytes);
        let fits = held.weight() + more <= bounds.weight && held.log_bytes() + more <= bounds.log_bytes;
        (fits && held.bytes_besides(leaf, key) + planned + bytes <= MAX_HELD_BYTES).then_some(bytes)
    }

    pub(super) fn hold(&self, leaf: PageId, key: &[u8], value: &[u8]) {
        #[cfg(test)]
        crate::base::marks::Mark::Held.hit();
        let mut cell = self.scratch.borrow_mut();
        cell.clear();
        node::encode_cell([key, &[]], Value { bytes: value, overflows: false }, &mut cell);
        self.record_held(&Record::Held { leaf, rows: &cell });
    }

    /// Drops the held row of `key`. False if there is none.
    pub(super) fn unhold(&self, leaf: PageId, key: &[u8]) -> bool {
        let is_held = self.held.borrow().get(leaf, key).is_some();
        if is_held {
            self.record_held(&Record::Unheld { leaf, key: Some(key) });
        }
        is_held
    }

    pub(super) fn has_held(&self, leaf: PageId) -> bool {
        !self.held.borrow().rows(leaf).is_empty()
    }

    fn record_held(&self, record: &Record) {
        let at = self.store.record(record);
        if let Err(why) = self.held.borrow_mut().note(at, record) {
            panic!("held rows refuse a record of our own: {why}");
        }
    }

    /// Puts its held rows into the leaf at the end of `path`, which may split it.
    pub(super) fn absorb(&self, mut path: Vec<NodeRef>) {
        #[cfg(test)]
        crate::base::marks::Mark::Absorbing.hit();
        let leaf = path[path.len() - 1].id;
        let rows = self.held.borrow().rows(leaf).to_vec();
        self.record_held(&Record::Unheld { leaf, key: None });
        let mut loaded = Loaded::default();
        loaded.pin(path.iter().cloned());
        let mut has_split = false;
        for (key, bytes) in each_row(&rows) {
            if has_split {
                // Splits add only nodes that are dirty, and so stay in memory.
                path = self.path(leaf.object(), key, &loaded).unwrap_or_else(|_| panic!("{leaf} is not pinned"));
            }
            let value = Value { bytes, overflows: false };
            has_split |= !path[path.len() - 1].page().has_room_for(key, value);
            self.forget_value(&path[path.len() - 1], key);
            self.put(&path, key, value);
        }
    }

    /// Like [`Self::absorb`], without logging the rows again. That takes a leaf which has room for them and no unwritten
    /// change, as it then needs the log from its oldest row on, and a write under way would let go of that.
    fn absorb_whole(&self, leaf: &NodeRef) -> bool {
        let held = self.held.borrow();
        let (rows, since) = (held.rows(leaf.id), held.since(leaf.id).expect("it has rows"));
        let Some(new) = (!leaf.is_dirty()).then(|| leaf.page().with_rows(rows)).flatten() else { return false };
        #[cfg(test)]
        crate::base::marks::Mark::Absorbing.hit();
        each_row(rows).for_each(|(key, _)| _ = self.forget_value(leaf, key));
        drop(held);
        self.record_held(&Record::Absorbed(leaf.id));
        self.cache.change(leaf, since, |node| *node = new);
        true
    }

    /// Has these leaves take in their rows, reading those that are not in memory. Returns how many could not be read;
    /// their rows stay held, and readable.
    pub async fn absorb_all(&self, leaves: &[PageId]) -> Result<usize> {
        let absorb = |leaf: PageId| {
            self.when_resident(move |loaded| {
                let path = {
                    let held = self.held.borrow();
                    let Some((key, _)) = each_row(held.rows(leaf)).next() else { return Ok(()) };
                    self.path(leaf.object(), key, loaded)?
                };
                if path[path.len() - 1].id != leaf {
                    return Err(Stop::Failed(
                        self.store.damaged(leaf, "the rows that are held for it are not its own"),
                    ));
                }
                if !self.absorb_whole(&path[path.len() - 1]) {
                    self.absorb(path);
                }
                Ok(())
            })
        };
        let results = join_all(leaves.iter().map(|&leaf| self.cache.without_uses(absorb(leaf)))).await;
        results.into_iter().try_fold(0, |unread, result| match result {
            Err(error) if error.is_media_error() => Ok(unread + 1),
            result => result.map(|()| unread),
        })
    }

    /// Logs anew the rows of the leaf that reaches back furthest, if that is before `target`.
    pub fn carry_oldest(&self, target: Lsn) -> bool {
        let mut held = self.held.borrow_mut();
        let Some((_, leaf)) = held.oldest().filter(|(since, _)| *since < target) else { return false };
        #[cfg(test)]
        crate::base::marks::Mark::HeldCarried.hit();
        let at = self.store.record(&Record::Held { leaf, rows: held.rows(leaf) });
        held.carried(leaf, at);
        true
    }
}
