//! Range scans. Leaves have no sibling links: each leaf is found from the root, by the keys that remain.

use std::ops::{Bound, RangeBounds};

use super::Trees;
use super::cells::Cell;
use super::descent::Seek;
use crate::base::error::Result;
use crate::format::ObjectId;
use crate::reactor::yield_now;

/// One call stops when it has this many bytes, or has seen this many leaves.
const MOST_BYTES: usize = 256 << 10;
const MOST_LEAVES: usize = 128;

/// The keys from `start` on and below `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    pub fn of<K: AsRef<[u8]>>(range: impl RangeBounds<K>) -> Self {
        let start = match range.start_bound() {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => Self::after(key.as_ref()),
            Bound::Unbounded => Vec::new(),
        };
        let end = match range.end_bound() {
            Bound::Included(key) => Some(Self::after(key.as_ref())),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        Self { start, end }
    }

    pub fn with_prefix(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        Self { start: prefix.to_vec(), end: last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat()) }
    }

    /// The key that comes right after `key`.
    pub fn after(key: &[u8]) -> Vec<u8> {
        [key, &[0]].concat()
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_deref().is_none_or(|end| key < end)
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// Narrows the range to leave out `key` and all that a scan meets before it.
    pub fn pass(&mut self, key: &[u8], reverse: bool) {
        if reverse { self.end = Some(key.to_vec()) } else { self.start = Self::after(key) }
    }
}

/// How many rows a scan asks for.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// No further leaf is read once the scan has this many rows.
    pub least: usize,
    pub most: usize,
}

impl Wanted {
    pub fn up_to(most: usize) -> Self {
        Self { least: most, most }
    }
}

pub struct Rows {
    /// Keys and values, in the order of the scan.
    pub rows: Vec<(Vec<u8>, Vec<u8>)>,
    /// The keys that are still to be scanned, if any.
    pub rest: Option<KeyRange>,
}

impl Trees {
    /// Scans rows from one end of `range`. The result may have no rows and yet a rest. The rows end before any damage,
    /// and the call that starts at the damage fails.
    pub async fn scan(&self, table: ObjectId, range: KeyRange, reverse: bool, wanted: Wanted) -> Result<Rows> {
        let Wanted { least, most } = wanted;
        let mut result =
            Rows { rows: Vec::with_capacity(most.min(64)), rest: Some(range).filter(|range| !range.is_empty()) };
        let mut bytes = 0;
        for leaves in 1..=MOST_LEAVES {
            let before = result.rows.len();
            if before >= least || bytes >= MOST_BYTES {
                break;
            }
            let Some(range) = &mut result.rest else { break };
            match self.scan_leaf(table, range, reverse, most, &mut result.rows).await {
                Ok(more) => _ = result.rest.take_if(|range| !more || range.is_empty()),
                Err(error) if result.rows.is_empty() => return Err(error),
                Err(_) => break,
            }
            bytes += result.rows[before..].iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
            if leaves % 16 == 0 {
                yield_now().await;
            }
        }
        Ok(result)
    }

    /// Takes rows from the first leaf of `range`, and narrows `range` to what is left. Returns false at the table's
    /// end.
    async fn scan_leaf(
        &self,
        table: ObjectId,
        range: &mut KeyRange,
        reverse: bool,
        most: usize,
        rows: &mut Vec<(Vec<u8>, Vec<u8>)>,
    ) -> Result<bool> {
        let seek = if reverse { Seek::Before(range.end.as_deref()) } else { Seek::At(&range.start) };
        // The separator between this leaf and the next in the scan's direction.
        let mut fence = None;
        let leaf = self.leaf(table, seek, |frame, child| {
            let separator =
                if reverse { child.checked_sub(1) } else { Some(child).filter(|&child| child < frame.page().len()) };
            if separator.is_some() || frame.id.index() == 0 {
                fence = separator.map(|separator| (frame.clone(), separator));
            }
        });
        let leaf = leaf.await?;

        let (key, overflow) = 'long: {
            let (node, put_buffer) = (leaf.page(), self.put_buffer.borrow());
            let mut inside = node.cells_under(put_buffer.rows(leaf.id), range).into_iter();
            let mut passed: Option<Cell> = None;
            while let Some(cell) = if reverse { inside.next_back() } else { inside.next() } {
                if rows.len() >= most || (cell.value.overflows && passed.is_some()) {
                    range.pass(&passed.expect("a row was wanted").key(), reverse);
                    return Ok(true);
                }
                match cell.overflow() {
                    Some(overflow) => break 'long (cell.key(), overflow),
                    None => rows.push((cell.key(), cell.value.bytes.to_vec())),
                }
                passed = Some(cell);
            }
            // A root that is a leaf has no neighbour, whatever an earlier try passed on its way.
            let Some((frame, separator)) = fence.filter(|_| leaf.id.index() != 0) else { return Ok(false) };
            let fence = frame.page().cell(separator).key();
            if reverse {
                range.end = Some(fence)
            } else {
                range.start = fence
            }
            return Ok(true);
        };
        let value = self.store.read_long(table, overflow).await?;
        range.pass(&key, reverse);
        rows.push((key, value));
        Ok(true)
    }
}
