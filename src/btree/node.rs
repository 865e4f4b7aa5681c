//! A node in memory: the page as it was read, new cells appended to it, and an index of the cells in key order.
//!
//! Whether a cell fits depends only on the node's keys and values, never on how they lie in memory. So a change that
//! fitted when it was logged fits again in recovery.

use super::KeyRange;
use super::cells::{self, Cell};
use super::put_buffer::each_row;
use crate::base::bytes::Malformed;
use crate::cache::Weigh;
use crate::format::node::{self, CELL_HEADER_BYTES, Change, HEADER_BYTES, Header, Overflow, Value};
use crate::format::{History, ObjectId, PageId, SLOT_BYTES};
use crate::store::{Copies, Page};

#[derive(Clone, Copy)]
struct Place {
    /// The key's first bytes after the node's prefix, which decide most comparisons.
    head: u32,
    offset: u16,
    key_len: u16,
}

pub struct Node {
    pub header: Header,
    heap: Vec<u8>,
    prefix_len: usize,
    places: Vec<Place>,
    /// The sum of the cells' sizes.
    total: usize,
    /// The index of the cell that was inserted last, and how many inserts before it came in ascending order.
    run: (u16, u8),
}

/// A node that is only read takes a multiple of this many bytes, which allocators give without waste.
const HEAP_STEP: usize = 512;

fn head(key: &[u8]) -> u32 {
    let short = || (0..4).fold(0, |head, index| (head << 8) | u32::from(key.get(index).copied().unwrap_or(0)));
    key.first_chunk().map_or_else(short, |head| u32::from_be_bytes(*head))
}

impl Node {
    pub fn empty() -> Self {
        Self::decode(cells::build(Header::default(), &[])).expect("an empty node is sound")
    }

    /// The page that is stored for a node whose contents are lost. The page is too short to be a node.
    pub const LOST: &[u8] = &[0xff];

    /// A stand-in for a node that had changes in the log when it was found damaged, so that its old version cannot come
    /// back.
    pub fn lost() -> Self {
        Self { heap: Vec::new(), ..Self::empty() }
    }

    pub fn is_lost(&self) -> bool {
        self.heap.is_empty()
    }

    /// Decodes a page into a node that takes no more memory than it needs, until it is changed.
    pub fn read(page: &[u8]) -> Result<Self, Malformed> {
        let mut heap = Vec::with_capacity(page.len().next_multiple_of(HEAP_STEP));
        heap.extend_from_slice(page);
        Self::decode(heap)
    }

    pub fn decode(heap: Vec<u8>) -> Result<Self, Malformed> {
        let (mut places, mut total) = (Vec::with_capacity(node::most_cells(&heap)), 0);
        let (header, prefix_len) = node::decode(&heap, |offset, key, value| {
            places.push(Place { head: head(key), offset: offset as u16, key_len: key.len() as u16 });
            total += CELL_HEADER_BYTES + key.len() + value.bytes.len();
        })?;
        Ok(Self { header, heap, prefix_len, total: total + prefix_len * places.len(), places, run: (0, 0) })
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_leaf(&self) -> bool {
        self.header.level == 0
    }

    fn prefix(&self) -> &[u8] {
        &self.heap[HEADER_BYTES..][..self.prefix_len]
    }

    pub(super) fn cell(&self, index: usize) -> Cell<'_> {
        let mut bytes = &self.heap[usize::from(self.places[index].offset)..];
        let (rest, value) = node::decode_cell(&mut bytes).expect("a cell is checked when it enters a node");
        Cell { key: [self.prefix(), rest], value }
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        (0..self.len()).map(|index| self.cell(index))
    }

    pub fn overflow(&self, index: usize) -> Option<Overflow> {
        self.cell(index).overflow()
    }

    /// A leaf's cells in `range`, with the `buffered` puts laid over them.
    pub(super) fn cells_under<'a>(&'a self, buffered: &'a [u8], range: &KeyRange) -> Vec<Cell<'a>> {
        let place = |key: &[u8]| self.search(key).unwrap_or_else(|index| index);
        let (mut next, end) = (place(&range.start), range.end.as_deref().map_or(self.len(), place));
        let mut cells = Vec::with_capacity(end.saturating_sub(next));
        for (key, bytes) in each_row(buffered).filter(|(key, _)| range.contains(key)) {
            let found = self.search(key);
            let (Ok(index) | Err(index)) = found;
            cells.extend((next..index).map(|index| self.cell(index)));
            cells.push(Cell::new(key, Value { bytes, overflows: false }));
            next = index + usize::from(found.is_ok());
        }
        cells.extend((next..end).map(|index| self.cell(index)));
        cells
    }

    /// A copy of this leaf with the `buffered` puts in it, if they fit.
    pub(super) fn with_rows(&self, buffered: &[u8]) -> Option<Self> {
        let cells = self.is_leaf().then(|| self.cells_under(buffered, &KeyRange::default()))?;
        let image = (cells::size_of_node(&cells) <= SLOT_BYTES).then(|| cells::build(self.header, &cells))?;
        Self::decode(image).ok()
    }

    /// The page index of a child. An inner node has one child more than it has cells.
    pub fn child(&self, index: usize) -> u64 {
        let of_cell =
            |index| node::decode_child(self.cell(index).value.bytes).expect("a cell is checked when it enters a node");
        index.checked_sub(1).map_or(self.header.first_child, of_cell)
    }

    /// The index of `key`, or as `Err` the index at which it would be inserted.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let Some(rest) = (if self.prefix_len == 0 { Some(key) } else { key.strip_prefix(self.prefix()) }) else {
            return Err(if key < self.prefix() { 0 } else { self.len() });
        };
        let wanted = head(rest);
        let stored =
            |place: &Place| &self.heap[usize::from(place.offset) + CELL_HEADER_BYTES..][..place.key_len.into()];
        self.places.binary_search_by(|place| place.head.cmp(&wanted).then_with(|| stored(place).cmp(rest)))
    }

    /// The bytes that the node takes as a page.
    pub fn size(&self) -> usize {
        let ends = self.len().checked_sub(1).map(|last| (self.cell(0), self.cell(last)));
        cells::node_size(self.len(), self.total, ends)
    }

    /// Whether the node's cells take less than a quarter of the room that its header and prefix leave them.
    pub fn is_underfull(&self) -> bool {
        let fixed = HEADER_BYTES + self.prefix_len;
        4 * self.size().saturating_sub(fixed) < SLOT_BYTES - fixed
    }

    pub fn has_room_for(&self, key: &[u8], value: Value) -> bool {
        let new = Cell::new(key, value);
        if key.starts_with(self.prefix()) && self.heap.len() + new.size() - self.prefix_len <= SLOT_BYTES {
            return true;
        }
        let found = self.search(key);
        let total = self.total + new.size() - found.map_or(0, |index| self.cell(index).size());
        let first = if found == Err(0) { new } else { self.cell(0) };
        let last = if found == Err(self.len()) { new } else { self.cell(self.len() - 1) };
        cells::node_size(self.len() + usize::from(found.is_err()), total, Some((first, last))) <= SLOT_BYTES
    }

    /// The node's cells after a put of `key`, and the index of that key's cell among them.
    pub(super) fn cells_with<'a>(&'a self, key: &'a [u8], value: Value<'a>) -> (Vec<Cell<'a>>, usize) {
        let mut cells: Vec<_> = self.cells().collect();
        match self.search(key) {
            Ok(index) => cells[index].value = value,
            Err(index) => cells.insert(index, Cell::new(key, value)),
        }
        (cells, self.search(key).unwrap_or_else(|index| index))
    }

    /// Whether a cell inserted at `index` would continue a run of ascending keys.
    pub fn continues_run(&self, index: usize) -> bool {
        usize::from(self.run.0) + 1 == index && usize::from(self.run.1) >= (self.len() / 4).clamp(1, 4)
    }

    pub fn apply(&mut self, change: Change) -> Result<(), Malformed> {
        // A dirty node must weigh a whole slot, as that is the room which is kept for it in the pool.
        self.heap.reserve_exact(SLOT_BYTES - self.heap.len());
        match change {
            Change::Image(Self::LOST) => *self = Self::lost(),
            Change::Image(image) => {
                let mut heap = Vec::with_capacity(SLOT_BYTES);
                heap.extend_from_slice(image);
                *self = Self::decode(heap)?;
            }
            _ if self.is_lost() => {}
            Change::Put(key, value) => self.put(key, value)?,
            Change::Remove(key) => {
                let index = self.search(key).map_err(|_| Malformed("a key that is to be removed is not there"))?;
                self.total -= self.cell(index).size();
                self.places.remove(index);
            }
            Change::Truncate(key) => {
                let kept: Vec<_> = self.cells().take(self.search(key).unwrap_or_else(|index| index)).collect();
                *self = Self { run: self.run, ..Self::decode(cells::build(self.header, &kept))? };
            }
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: Value) -> Result<(), Malformed> {
        node::check_cell(self.header.level, key.len(), value)?;
        let found = self.search(key);
        if let Err(index) = found {
            let ascending = usize::from(self.run.0) + 1 == index;
            self.run = (index as u16, if ascending { self.run.1.saturating_add(1) } else { 0 });
        }
        let old = found.ok().map(|index| (self.places[index], self.cell(index)));
        if let Some((place, old)) = old
            && (old.value.bytes.len(), old.value.overflows) == (value.bytes.len(), value.overflows)
        {
            let start = usize::from(place.offset) + CELL_HEADER_BYTES + usize::from(place.key_len);
            self.heap[start..][..value.bytes.len()].copy_from_slice(value.bytes);
            return Ok(());
        }

        let (size, old_size) = (Cell::new(key, value).size(), old.map_or(0, |(_, old)| old.size()));
        let rest = key.strip_prefix(self.prefix()).filter(|_| self.heap.len() + size - self.prefix_len <= SLOT_BYTES);
        let Some(rest) = rest else {
            *self = Self { run: self.run, ..Self::decode(cells::build(self.header, &self.cells_with(key, value).0))? };
            return Ok(());
        };
        let place = Place { head: head(rest), offset: self.heap.len() as u16, key_len: rest.len() as u16 };
        node::encode_cell([rest, &[]], value, &mut self.heap);
        self.total = self.total + size - old_size;
        match found {
            Ok(index) => self.places[index] = place,
            Err(index) => self.places.insert(index, place),
        }
        Ok(())
    }

    pub(super) fn write_image(&self, out: &mut Vec<u8>) {
        node::encode_header(self.header, self.prefix(), self.len(), out);
        self.cells().for_each(|cell| node::encode_cell([cell.key[1], &[]], cell.value, out));
    }
}

impl Weigh for Node {
    fn heap_bytes(&self) -> usize {
        self.heap.capacity() + self.places.capacity() * size_of::<Place>()
    }
}

impl Page for Node {
    fn history(&mut self) -> Option<(&mut History, usize)> {
        let size = self.size();
        Some((&mut self.header.history, size))
    }

    fn encode(&self, id: PageId, out: &mut Vec<u8>) -> Copies {
        if self.is_lost() {
            out.extend_from_slice(Self::LOST);
        } else if id.index() != 0 || !self.is_leaf() || self.len() > 0 {
            self.write_image(out);
        }
        if self.is_leaf() && id.object() != ObjectId::CATALOG { Copies::One } else { Copies::Two }
    }
}
