//! The put buffer: puts that are in the log and in memory, and that their leaves have not absorbed yet. Nothing here
//! does I/O.
//!
//! Buffering a put saves reading its leaf, and lets several puts share one write of the leaf. A buffered put is newer
//! than what its leaf has for that key. A leaf that has buffered puts is neither split nor merged, so they always lie
//! in its range.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use crate::base::arena::{Arena, Handle};
use crate::base::bytes::Malformed;
use crate::format::node::{self, CELL_HEADER_BYTES, MAX_BUFFERED_BYTES};
use crate::format::{Lsn, ObjectId, PageId, Record};

/// The memory that the tables of [`PutBuffer`] take for each leaf.
pub const BOOKKEEPING_BYTES: usize = 80;
/// How many leaves are looked at for each that is chosen.
const SWEEP: usize = 24;
/// How many recently read leaves are remembered, and the factor on their score for needing no read.
const RECENTLY_READ: usize = 256;
const RECENTLY_READ_BONUS: u64 = 2;

struct Leaf {
    id: PageId,
    /// The position from which the log has all the leaf's buffered puts.
    since: Lsn,
    /// The buffered puts, as whole cells in key order.
    rows: Handle,
}

#[derive(Default)]
pub struct PutBuffer {
    /// The leaves by their [`scrambled`] ids. A tree takes its memory in small pieces, which fit where nodes have been.
    leaves: BTreeMap<u64, Leaf>,
    by_age: BTreeSet<(Lsn, PageId)>,
    arena: Arena,
    row_bytes: usize,
    cursor: u64,
    recently_read: VecDeque<PageId>,
}

/// A number for each id, and no two the same. Neighbouring leaves lie far apart by it, so any stretch is a fair sample.
fn scrambled(id: PageId) -> u64 {
    id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The key and value of each cell in `rows`.
pub fn each_row(mut rows: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || node::decode_cell(&mut rows).ok().map(|(key, value)| (key, value.bytes)))
}

/// Where the cell of `key` lies in `rows`, or would be inserted.
fn find(rows: &[u8], key: &[u8]) -> Range<usize> {
    let mut start = 0;
    for (other, value) in each_row(rows) {
        let end = start + CELL_HEADER_BYTES + other.len() + value.len();
        match other.cmp(key) {
            std::cmp::Ordering::Less => start = end,
            std::cmp::Ordering::Equal => return start..end,
            std::cmp::Ordering::Greater => break,
        }
    }
    start..start
}

impl PutBuffer {
    /// Follows the log, and must see each record in order. A record that does not concern buffered puts changes
    /// nothing.
    pub fn note(&mut self, at: Lsn, record: &Record) -> Result<(), Malformed> {
        match *record {
            Record::Buffered { leaf, mut rows } => {
                while !rows.is_empty() {
                    let before = rows;
                    let (key, _) = node::decode_cell(&mut rows)?;
                    self.splice(leaf, at, key, &before[..before.len() - rows.len()])?;
                }
            }
            Record::Unbuffered { leaf, key: Some(key) } => self.splice(leaf, at, key, &[])?,
            Record::Unbuffered { leaf, key: None } | Record::Absorbed(leaf) => self.remove(leaf),
            Record::Erased(table) => self.forget(table),
            _ => {}
        }
        Ok(())
    }

    pub fn forget(&mut self, table: ObjectId) {
        self.leaves().into_iter().filter(|leaf| leaf.is_of(table)).for_each(|leaf| self.remove(leaf));
    }

    /// Replaces the buffered put of `key` with `cell`. An empty `cell` removes the put.
    fn splice(&mut self, id: PageId, at: Lsn, key: &[u8], cell: &[u8]) -> Result<(), Malformed> {
        let new = || {
            self.by_age.insert((at, id));
            Leaf { id, since: at, rows: self.arena.insert(&[]) }
        };
        let rows = self.leaves.entry(scrambled(id)).or_insert_with(new).rows;
        let old = find(self.arena.get(rows), key);
        if self.arena.get(rows).len() - old.len() + cell.len() > MAX_BUFFERED_BYTES {
            return Err(Malformed("too much is buffered for a leaf"));
        }
        self.row_bytes = self.row_bytes + cell.len() - old.len();
        self.arena.splice(rows, old, cell);
        if self.arena.get(rows).is_empty() {
            self.remove(id);
        }
        Ok(())
    }

    fn remove(&mut self, id: PageId) {
        let Some(leaf) = self.leaves.remove(&scrambled(id)) else { return };
        self.by_age.remove(&(leaf.since, id));
        self.row_bytes -= self.arena.get(leaf.rows).len();
        self.arena.remove(leaf.rows);
    }

    /// The buffered puts of a leaf, as whole cells in key order.
    pub fn rows(&self, leaf: PageId) -> &[u8] {
        self.leaves.get(&scrambled(leaf)).map_or(&[], |leaf| self.arena.get(leaf.rows))
    }

    /// The position from which the log has all the buffered puts of a leaf.
    pub fn since(&self, leaf: PageId) -> Option<Lsn> {
        self.leaves.get(&scrambled(leaf)).map(|leaf| leaf.since)
    }

    pub fn get(&self, leaf: PageId, key: &[u8]) -> Option<&[u8]> {
        let rows = self.rows(leaf);
        each_row(&rows[find(rows, key)]).next().map(|(_, value)| value)
    }

    /// The bytes that a leaf's buffered puts take, without the put of `key`.
    pub fn bytes_besides(&self, leaf: PageId, key: &[u8]) -> usize {
        let rows = self.rows(leaf);
        rows.len() - find(rows, key).len()
    }

    pub fn leaf_count(&self) -> usize {
        self.leaves.len()
    }

    pub fn leaves(&self) -> Vec<PageId> {
        self.leaves.values().map(|leaf| leaf.id).collect()
    }

    /// The leaf whose buffered puts reach back furthest in the log, and how far.
    pub fn oldest(&self) -> Option<(Lsn, PageId)> {
        self.by_age.first().copied()
    }

    /// Notes that the record at `at` has all the buffered puts of a leaf.
    pub fn carried(&mut self, id: PageId, at: Lsn) {
        let since = &mut self.leaves.get_mut(&scrambled(id)).expect("the leaf has buffered puts").since;
        self.by_age.remove(&(std::mem::replace(since, at), id));
        self.by_age.insert((at, id));
    }

    /// Notes that a user's get has just read this leaf from the drive.
    pub fn note_read(&mut self, leaf: PageId) {
        if self.recently_read.len() == RECENTLY_READ {
            self.recently_read.pop_front();
        }
        self.recently_read.push_back(leaf);
    }

    /// Up to `count` leaves that should absorb their puts next, now that the log stands at `head`. A leaf that gathers
    /// puts fast is best left to gather more of them than a slow one, so the score is bytes times age.
    pub fn choose(&mut self, count: usize, head: Lsn) -> Vec<PageId> {
        let swept = (SWEEP * count).min(self.leaves.len());
        let score = |leaf: &Leaf| self.arena.get(leaf.rows).len() as u64 * (head.0 - leaf.since.0);
        let in_turn = self.leaves.range(self.cursor..).chain(self.leaves.range(..self.cursor)).take(swept);
        let mut scored: Vec<_> = in_turn.map(|(_, leaf)| (std::cmp::Reverse(score(leaf)), leaf.id)).collect();
        self.cursor = scored.last().map_or(0, |(_, last)| scrambled(*last).wrapping_add(1));
        let recently_read = self.recently_read.drain(..).filter_map(|id| self.leaves.get(&scrambled(id)));
        scored.extend(recently_read.map(|leaf| (std::cmp::Reverse(RECENTLY_READ_BONUS * score(leaf)), leaf.id)));
        let count = count.min(swept.div_ceil(SWEEP));
        if count < scored.len() {
            scored.select_nth_unstable(count);
        }
        scored.into_iter().take(count).map(|(_, leaf)| leaf).collect()
    }

    /// The bytes that logging all buffered puts anew would add to the log, before compression.
    pub fn log_bytes(&self) -> usize {
        self.row_bytes + self.leaves.len() * Record::BUFFERED_HEADER_BYTES
    }

    pub fn weight(&self) -> usize {
        self.arena.weight() + self.leaves.len() * BOOKKEEPING_BYTES
    }
}
