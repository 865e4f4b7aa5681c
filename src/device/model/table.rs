//! A table with one value for each slot or flash page, which takes memory only where it has been written. So a model
//! can be thin: a drive of many terabytes costs what has been sent to it.

use std::ops::{Index, IndexMut, Range};

use rustc_hash::FxHashMap;

const CHUNK: u64 = 64;

/// Every value is the default until it is set.
#[derive(Clone, Default)]
pub struct Table<T> {
    chunks: FxHashMap<u64, Box<[T; CHUNK as usize]>>,
    default: T,
}

impl<T: Default> Table<T> {
    /// Sets a range back to the default, and hands `taken` what stood there. Defaults may be among these.
    pub fn clear(&mut self, range: Range<u64>, mut taken: impl FnMut(T)) {
        let span = range.start / CHUNK..range.end.div_ceil(CHUNK);
        let numbers: Vec<_> = if span.end - span.start > self.chunks.len() as u64 {
            self.chunks.keys().copied().filter(|number| span.contains(number)).collect()
        } else {
            span.filter(|number| self.chunks.contains_key(number)).collect()
        };
        for number in numbers {
            let first = number * CHUNK;
            let part = (range.start.max(first) - first) as usize..(range.end - first).min(CHUNK) as usize;
            let chunk = self.chunks.get_mut(&number).expect("the chunk was just found");
            chunk[part.clone()].iter_mut().for_each(|value| taken(std::mem::take(value)));
            if part.len() == CHUNK as usize {
                self.chunks.remove(&number);
            }
        }
    }
}

impl<T> Index<u64> for Table<T> {
    type Output = T;

    fn index(&self, index: u64) -> &T {
        self.chunks.get(&(index / CHUNK)).map_or(&self.default, |chunk| &chunk[(index % CHUNK) as usize])
    }
}

impl<T: Default> IndexMut<u64> for Table<T> {
    fn index_mut(&mut self, index: u64) -> &mut T {
        let new = || Box::new(std::array::from_fn(|_| T::default()));
        &mut self.chunks.entry(index / CHUNK).or_insert_with(new)[(index % CHUNK) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clearing_takes_exactly_its_range_however_wide() {
        let mut table = Table::<u64>::default();
        (60..200).chain([1 << 40]).for_each(|index| table[index] = index);
        let mut sum = 0;
        table.clear(62..198, |value| sum += value);
        assert_eq!((sum, [61, 62, 197, 198].map(|index| table[index])), ((62..198).sum(), [61, 0, 0, 198]));
        table.clear(0..1 << 50, drop);
        assert!(table.chunks.is_empty());
    }
}
