//! Which puts go to the [put buffer](super::put_buffer), how their leaves absorb them, and how they are kept in the log
//! until then.

use std::cell::Cell;

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::descent::{Loaded, Stop};
use super::put_buffer::{BOOKKEEPING_BYTES, each_row};
use super::{NodeRef, Trees};
use crate::base::error::Result;
use crate::format::node::{self, CELL_HEADER_BYTES, MAX_BUFFERED_BYTES, Value};
use crate::format::{Lsn, ObjectId, PageId, Record};

/// The longest row that is buffered. A longer one would have its leaf's write almost to itself.
const LONGEST_ROW: usize = MAX_BUFFERED_BYTES / 2;

/// How much may be buffered. Beyond either bound, puts go straight to their leaves.
#[derive(Clone, Copy, Default)]
pub struct Bounds {
    pub weight: usize,
    pub log_bytes: usize,
}

#[derive(Default)]
pub struct Buffering {
    pub bounds: Cell<Bounds>,
    /// Counts the puts that found their leaves clean and without buffered puts. Each such put costs a write of its
    /// leaf, sooner or later.
    pub first_puts: Cell<u64>,
}

/// What the earlier updates of a batch will do.
#[derive(Default)]
pub struct Plan {
    /// The bytes that the updates add to each leaf's buffered puts, or `None` if they change the leaf itself.
    leaves: FxHashMap<PageId, Option<usize>>,
    bytes: usize,
}

impl Plan {
    pub(super) fn note(&mut self, leaf: PageId, bytes: Option<usize>) {
        let planned = self.leaves.entry(leaf).or_insert(Some(0));
        *planned = planned.zip(bytes).map(|(planned, bytes)| planned + bytes);
        self.bytes += bytes.map_or(0, |bytes| bytes + BOOKKEEPING_BYTES);
    }
}

impl Trees {
    /// The share of its nearest bound that the put buffer fills.
    pub fn buffer_share(&self) -> f64 {
        let (put_buffer, bounds) = (self.put_buffer.borrow(), self.buffering.bounds.get());
        let share = |bytes: usize, bound: usize| bytes as f64 / bound.max(1) as f64;
        share(put_buffer.weight(), bounds.weight).max(share(put_buffer.log_bytes(), bounds.log_bytes))
    }

    /// The bytes that a put will take among the buffered puts of `leaf`, which is no root. `None` if the put is not to
    /// be buffered.
    pub(super) fn would_buffer(&self, leaf: PageId, key: &[u8], value: &[u8], plan: Option<&Plan>) -> Option<usize> {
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
        let (put_buffer, Buffering { bounds, first_puts }) = (self.put_buffer.borrow(), &self.buffering);
        first_puts.set(first_puts.get() + u64::from(put_buffer.rows(leaf).is_empty()));
        let (bounds, more) = (bounds.get(), plan.map_or(0, |plan| plan.bytes) + bytes);
        let fits = put_buffer.weight() + more <= bounds.weight && put_buffer.log_bytes() + more <= bounds.log_bytes;
        (fits && put_buffer.bytes_besides(leaf, key) + planned + bytes <= MAX_BUFFERED_BYTES).then_some(bytes)
    }

    pub(super) fn buffer_put(&self, leaf: PageId, key: &[u8], value: &[u8]) {
        #[cfg(test)]
        crate::base::marks::Mark::Buffered.hit();
        let mut cell = self.scratch.borrow_mut();
        cell.clear();
        node::encode_cell([key, &[]], Value { bytes: value, overflows: false }, &mut cell);
        self.record_buffered(&Record::Buffered { leaf, rows: &cell });
    }

    /// Drops the buffered put of `key`. Returns false if there is none.
    pub(super) fn unbuffer(&self, leaf: PageId, key: &[u8]) -> bool {
        let is_buffered = self.put_buffer.borrow().get(leaf, key).is_some();
        if is_buffered {
            self.record_buffered(&Record::Unbuffered { leaf, key: Some(key) });
        }
        is_buffered
    }

    pub(super) fn has_buffered(&self, leaf: PageId) -> bool {
        !self.put_buffer.borrow().rows(leaf).is_empty()
    }

    fn record_buffered(&self, record: &Record) {
        let at = self.store.record(record);
        if let Err(why) = self.put_buffer.borrow_mut().note(at, record) {
            panic!("the put buffer refuses a record of our own: {why}");
        }
    }

    /// Moves the buffered puts of the leaf at the end of `path` into that leaf, which may split it.
    pub(super) fn absorb(&self, mut path: Vec<NodeRef>) {
        #[cfg(test)]
        crate::base::marks::Mark::Absorbing.hit();
        let leaf = path[path.len() - 1].id;
        let rows = self.put_buffer.borrow().rows(leaf).to_vec();
        self.record_buffered(&Record::Unbuffered { leaf, key: None });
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

    /// Like [`Self::absorb`], without logging the rows again. Returns false unless the leaf has room for the rows and
    /// is clean: the leaf will need the log from its oldest row on, and a write under way would release that part of
    /// the log.
    fn absorb_whole(&self, leaf: &NodeRef) -> bool {
        let put_buffer = self.put_buffer.borrow();
        let (rows, since) = (put_buffer.rows(leaf.id), put_buffer.since(leaf.id).expect("the leaf has buffered puts"));
        let Some(new) = (!leaf.is_dirty()).then(|| leaf.page().with_rows(rows)).flatten() else { return false };
        #[cfg(test)]
        crate::base::marks::Mark::Absorbing.hit();
        each_row(rows).for_each(|(key, _)| _ = self.forget_value(leaf, key));
        drop(put_buffer);
        self.record_buffered(&Record::Absorbed(leaf.id));
        self.cache.change(leaf, since, |node| *node = new);
        true
    }

    /// Makes `leaves` absorb their buffered puts, reading those leaves that are not in memory. Returns how many could
    /// not be read; their puts stay buffered, and readable.
    pub async fn absorb_all(&self, leaves: &[PageId]) -> Result<usize> {
        let absorb = |leaf: PageId| {
            self.when_resident(move |loaded| {
                let path = {
                    let put_buffer = self.put_buffer.borrow();
                    let Some((key, _)) = each_row(put_buffer.rows(leaf)).next() else { return Ok(()) };
                    self.path(leaf.object(), key, loaded)?
                };
                if path[path.len() - 1].id != leaf {
                    return Err(Stop::Failed(
                        self.store.damaged(leaf, "the puts that are buffered for it are not its own"),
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

    /// Logs anew the buffered puts of the leaf that reaches back furthest in the log. Returns false if no leaf reaches
    /// back before `target`.
    pub fn carry_oldest(&self, target: Lsn) -> bool {
        let mut put_buffer = self.put_buffer.borrow_mut();
        let Some((_, leaf)) = put_buffer.oldest().filter(|(since, _)| *since < target) else { return false };
        #[cfg(test)]
        crate::base::marks::Mark::BufferedCarried.hit();
        let at = self.store.record(&Record::Buffered { leaf, rows: put_buffer.rows(leaf) });
        put_buffer.carried(leaf, at);
        true
    }
}
