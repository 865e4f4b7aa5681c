//! Memory for many short byte strings that grow and go, which it takes and gives back in blocks of one size.
//!
//! The system's allocator would leave holes between such strings that no page fits, so memory could not move from them
//! to a cache. Here strings of about one length share blocks, and the last of them moves into any hole at once.

use std::ops::Range;

use super::size::SLOT_BYTES;

/// A block is as large as a cached page, so that each can take the other's place.
const BLOCK_BYTES: usize = SLOT_BYTES;
const MOST_CELLS: usize = 64;
/// What the arena's tables take for each string.
const BOOKKEEPING_BYTES: usize = 16;

/// Names a string until it is removed.
#[derive(Clone, Copy, Debug)]
pub struct Handle(u32);

/// The strings of which the same number fit a block. They fill its cells without a gap.
#[derive(Default)]
struct Class {
    blocks: Vec<Box<[u8]>>,
    owners: Vec<Handle>,
}

#[derive(Clone, Copy)]
struct Place {
    len: u16,
    cell: u32,
}

impl Place {
    /// How many cells a block of the string's class has.
    fn cells(self) -> usize {
        (BLOCK_BYTES / usize::from(self.len).max(1)).min(MOST_CELLS)
    }

    fn locate(self) -> (usize, Range<usize>) {
        let (cells, cell) = (self.cells(), self.cell as usize);
        let start = cell % cells * (BLOCK_BYTES / cells);
        (cell / cells, start..start + usize::from(self.len))
    }
}

pub struct Arena {
    /// By the number of cells in a block.
    classes: Vec<Class>,
    places: Vec<Place>,
    unused: Vec<Handle>,
    weight: usize,
    scratch: Vec<u8>,
}

impl Default for Arena {
    fn default() -> Self {
        let classes = (0..=MOST_CELLS).map(|_| Class::default()).collect();
        Self { classes, places: Vec::new(), unused: Vec::new(), weight: 0, scratch: Vec::new() }
    }
}

impl Arena {
    /// Adds a string of at most 4 KiB.
    pub fn insert(&mut self, bytes: &[u8]) -> Handle {
        let handle = self.unused.pop().unwrap_or_else(|| {
            self.places.push(Place { len: 0, cell: 0 });
            Handle(self.places.len() as u32 - 1)
        });
        self.occupy(handle, bytes.len()).copy_from_slice(bytes);
        handle
    }

    pub fn get(&self, handle: Handle) -> &[u8] {
        let place = self.places[handle.0 as usize];
        let (block, within) = place.locate();
        &self.classes[place.cells()].blocks[block][within]
    }

    /// Replaces a range of a string.
    pub fn splice(&mut self, handle: Handle, range: Range<usize>, with: &[u8]) {
        let old = self.places[handle.0 as usize];
        let new = Place { len: (usize::from(old.len) - range.len() + with.len()) as u16, ..old };
        if new.cells() == old.cells() {
            self.places[handle.0 as usize] = new;
            let (block, within) = old.locate();
            let cell = &mut self.classes[old.cells()].blocks[block][within.start..];
            cell.copy_within(range.end..old.len.into(), range.start + with.len());
            cell[range.start..][..with.len()].copy_from_slice(with);
            return;
        }
        let mut bytes = std::mem::take(&mut self.scratch);
        bytes.clear();
        [&self.get(handle)[..range.start], with, &self.get(handle)[range.end..]]
            .iter()
            .for_each(|part| bytes.extend(*part));
        self.vacate(handle);
        self.occupy(handle, bytes.len()).copy_from_slice(&bytes);
        self.scratch = bytes;
    }

    pub fn remove(&mut self, handle: Handle) {
        self.vacate(handle);
        self.unused.push(handle);
        if self.unused.len() == self.places.len() {
            (self.places, self.unused) = Default::default();
        }
    }

    /// The memory of all strings. The last block of each class is counted as far as it is used.
    pub fn weight(&self) -> usize {
        self.weight
    }

    fn occupy(&mut self, handle: Handle, len: usize) -> &mut [u8] {
        assert!(len <= BLOCK_BYTES, "a string must fit one block");
        let cells = Place { len: len as u16, cell: 0 }.cells();
        let class = &mut self.classes[cells];
        let place = Place { len: len as u16, cell: class.owners.len() as u32 };
        if class.owners.len() == class.blocks.len() * cells {
            class.blocks.push(vec![0; BLOCK_BYTES].into());
        }
        class.owners.push(handle);
        self.places[handle.0 as usize] = place;
        self.weight += BLOCK_BYTES / cells + BOOKKEEPING_BYTES;
        let (block, within) = place.locate();
        &mut class.blocks[block][within]
    }

    fn vacate(&mut self, handle: Handle) {
        let hole = self.places[handle.0 as usize];
        let (cells, class) = (hole.cells(), &mut self.classes[hole.cells()]);
        class.owners.swap_remove(hole.cell as usize);
        if let Some(moved) = class.owners.get(hole.cell as usize) {
            let place = &mut self.places[moved.0 as usize];
            let (from_block, from) = place.locate();
            place.cell = hole.cell;
            match (class.blocks.get_disjoint_mut([from_block, place.locate().0]), place.locate().1) {
                (Ok([source, target]), to) => target[to].copy_from_slice(&source[from]),
                (Err(_), to) => class.blocks[from_block].copy_within(from, to.start),
            }
        }
        class.blocks.truncate(class.owners.len().div_ceil(cells));
        if class.owners.len() < class.owners.capacity() / 4 {
            class.owners.shrink_to(2 * class.owners.len() + MOST_CELLS);
            class.blocks.shrink_to(2 * class.blocks.len() + 1);
        }
        self.weight -= BLOCK_BYTES / cells + BOOKKEEPING_BYTES;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_keep_their_bytes_as_others_come_and_go_and_leave_no_holes() {
        let (mut arena, mut strings, mut rng) =
            (Arena::default(), Vec::<(Handle, Vec<u8>)>::new(), fastrand::Rng::with_seed(1));
        for step in 0..30_000 {
            let new: Vec<_> = std::iter::repeat_n(step as u8, rng.usize(..200)).collect();
            match (rng.u8(..8), rng.usize(..strings.len().max(1))) {
                (kind, _) if strings.is_empty() || kind < if step < 15_000 { 2 } else { 1 } => {
                    strings.push((arena.insert(&new), new))
                }
                (kind, nth) if kind == 2 || strings[nth].1.len() > BLOCK_BYTES - 200 => {
                    arena.remove(strings.swap_remove(nth).0)
                }
                (_, nth) => {
                    let (handle, bytes) = &mut strings[nth];
                    let start = rng.usize(..=bytes.len());
                    let range = start..bytes.len().min(start + rng.usize(..60));
                    arena.splice(*handle, range.clone(), &new);
                    bytes.splice(range, new);
                }
            }
        }
        assert!(strings.len() > 1000 && strings.iter().all(|(handle, bytes)| arena.get(*handle) == bytes));
        let blocks: usize = arena.classes.iter().map(|class| class.blocks.len()).sum();
        assert!(blocks <= arena.weight() / BLOCK_BYTES + MOST_CELLS, "{blocks} blocks for {}", arena.weight());
        strings.into_iter().for_each(|(handle, _)| arena.remove(handle));
        assert!(arena.weight() == 0 && arena.classes.iter().all(|class| class.blocks.is_empty()));
    }
}
