//! Lists of cells, from which nodes are built anew when they are split, merged or compacted.

use crate::format::SLOT_BYTES;
use crate::format::node::{self, CELL_HEADER_BYTES, HEADER_BYTES, Header, Overflow, Value};

/// A key and its value. The key comes in two pieces, as a node stores it.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub key: [&'a [u8]; 2],
    pub value: Value<'a>,
}

impl<'a> Cell<'a> {
    pub fn new(key: &'a [u8], value: Value<'a>) -> Self {
        Self { key: [&[], key], value }
    }

    pub fn key(&self) -> Vec<u8> {
        self.key.concat()
    }

    pub fn overflow(&self) -> Option<Overflow> {
        self.value
            .overflows
            .then(|| Overflow::decode(self.value.bytes).expect("a cell is checked when it enters a node"))
    }

    /// The bytes that the cell takes in a node with no prefix.
    pub fn size(&self) -> usize {
        CELL_HEADER_BYTES + self.key[0].len() + self.key[1].len() + self.value.bytes.len()
    }

    /// How many leading bytes two keys share.
    pub fn shared_with(&self, other: &Cell) -> usize {
        let (mine, theirs) = (self.key.iter().copied().flatten(), other.key.iter().copied().flatten());
        mine.zip(theirs).take_while(|(a, b)| a == b).count()
    }

    fn key_after(&self, prefix: usize) -> [&'a [u8]; 2] {
        let of_first = prefix.min(self.key[0].len());
        [&self.key[0][of_first..], &self.key[1][prefix - of_first..]]
    }
}

/// The size of a node with `count` cells whose sizes add up to `total`, given the first and last of them.
pub fn node_size(count: usize, total: usize, ends: Option<(Cell, Cell)>) -> usize {
    HEADER_BYTES + total - ends.map_or(0, |(first, last)| (count - 1) * first.shared_with(&last))
}

fn ends<'a>(cells: &[Cell<'a>]) -> Option<(Cell<'a>, Cell<'a>)> {
    cells.first().copied().zip(cells.last().copied())
}

pub fn size_of_node(cells: &[Cell]) -> usize {
    node_size(cells.len(), cells.iter().map(Cell::size).sum(), ends(cells))
}

/// A node with these cells, and the longest prefix that they allow.
pub fn build(header: Header, cells: &[Cell]) -> Vec<u8> {
    let prefix = ends(cells).map_or(Vec::new(), |(first, last)| first.key()[..first.shared_with(&last)].to_vec());
    let mut image = Vec::with_capacity(SLOT_BYTES);
    node::encode_header(header, &prefix, cells.len(), &mut image);
    for cell in cells {
        node::encode_cell(cell.key_after(prefix.len()), cell.value, &mut image);
    }
    image
}

/// Where to split cells that are too many for one node: the index of the first cell that does not stay in the left
/// node. In an inner node that cell moves up. The split is as near to `preferred`, or else to the middle by size, as
/// lets both sides fit.
pub fn split_point(cells: &[Cell], is_leaf: bool, preferred: Option<usize>) -> usize {
    let mut before = vec![0];
    for cell in cells {
        before.push(before[before.len() - 1] + cell.size());
    }
    let fits =
        |from: usize, to: usize| node_size(to - from, before[to] - before[from], ends(&cells[from..to])) <= SLOT_BYTES;
    let preferred = preferred.unwrap_or_else(|| before.partition_point(|size| 2 * size < before[cells.len()]));
    let mut points: Vec<_> = (usize::from(is_leaf)..cells.len()).collect();
    points.sort_by_key(|point| point.abs_diff(preferred));
    // A key that shortens the prefix is the first or the last, and can go alone. Any other adds at most half a node.
    let point = points.into_iter().find(|&point| fits(0, point) && fits(point + usize::from(!is_leaf), cells.len()));
    point.expect("a node and one more cell always fit in two")
}
