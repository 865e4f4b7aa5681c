//! The row cache: rows that are read often, kept apart from their leaves. A leaf that is cached for one hot row wastes
//! the memory of twenty others.
//!
//! Rows lie in a ring, oldest first, and a row that has been used gets another round. The index keeps a *ghost* entry
//! for a row that has been evicted, or that has been read only once. The ghost admits the row when its leaf is read for
//! it again. Every update of a tree passes through this cache, so a row that is found is current.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::hint::black_box;

use rustc_hash::FxBuildHasher;

use super::row_index::{Index, Position};
use crate::format::{ObjectId, SLOT_BYTES};

/// A segment is as large as a cached node, so that each can take the memory that the other gives back.
const SEGMENT_BYTES: usize = SLOT_BYTES;
/// The longest row that is cached. A longer one gains little over its leaf.
const LONGEST_ROW: usize = 1024;
/// A row's header is four numbers of two bytes: one more than the row's uses, or 0 after a segment's last row; its
/// table; and the lengths of its key and value.
const HEADER_BYTES: usize = 8;
const MOST_USES: u8 = 3;
/// The most segments that are evicted each time that the capacity is set.
const SHRINK_STEPS: usize = 128;

pub struct RowCache {
    segments: VecDeque<Box<[u8]>>,
    /// Where the first segment begins, and where the next row goes, in bytes since the cache was made.
    tail: u64,
    head: u64,
    index: Index,
    /// How many rows the segments have, including stale ones.
    rows: usize,
    capacity: usize,
    /// Whether nothing else wants the cache's memory. The cache then also takes rows whose leaves are cached.
    pub has_unused_memory: bool,
    /// The memory of the whole shard.
    most: usize,
    pub hits: u64,
    /// Counts the reads of a leaf for a row that about twice the capacity would have kept.
    pub returns: u64,
}

struct Row<'a> {
    uses: u8,
    table: ObjectId,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Row<'a> {
    fn at(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let field = |nth: usize| u16::from_le_bytes([header[2 * nth], header[2 * nth + 1]]);
        let (key, rest) = rest.split_at(field(2).into());
        Some(Self { uses: header[0].checked_sub(1)?, table: ObjectId(field(1)), key, value: &rest[..field(3).into()] })
    }

    fn size(&self) -> usize {
        (HEADER_BYTES + self.key.len() + self.value.len()).next_multiple_of(Position::ALIGNMENT)
    }

    fn write(&self, out: &mut [u8]) {
        let header = [(self.uses + 1).into(), self.table.0, self.key.len() as u16, self.value.len() as u16];
        let (front, rest) = out.split_at_mut(HEADER_BYTES);
        front.copy_from_slice(header.map(u16::to_le_bytes).as_flattened());
        rest[..self.key.len()].copy_from_slice(self.key);
        rest[self.key.len()..][..self.value.len()].copy_from_slice(self.value);
    }
}

fn hash(table: ObjectId, key: &[u8]) -> u64 {
    FxBuildHasher.hash_one((table.0, key))
}

impl RowCache {
    /// Makes a cache whose capacity is 0 at first, and never above `most`.
    pub fn new(most: usize) -> Self {
        // The ring does not start at 0, as position 0 stands for a row that is not in the ring.
        let (start, index) = (SEGMENT_BYTES as u64, Index::new(most));
        Self {
            segments: VecDeque::new(),
            tail: start,
            head: start,
            index,
            rows: 0,
            capacity: 0,
            has_unused_memory: false,
            most,
            hits: 0,
            returns: 0,
        }
    }

    pub fn get(&mut self, table: ObjectId, key: &[u8]) -> Option<&[u8]> {
        let at = self.find(table, key)?;
        self.hits += 1;
        #[cfg(test)]
        crate::base::marks::Mark::RowFound.hit();
        let bytes = self.bytes_mut(at);
        if bytes[0] <= MOST_USES {
            bytes[0] += 1;
        }
        Row::at(bytes).map(|row| row.value)
    }

    /// Brings the rows of the first `N` keys into the processor's cache. No load here depends on the one before, so
    /// their waits for memory overlap.
    pub fn warm<'a, const N: usize>(&self, keys: impl Iterator<Item = (ObjectId, &'a [u8])>) {
        let mut words = [0; N];
        let count = words.iter_mut().zip(keys).map(|(word, (table, key))| *word = hash(table, key)).count();
        let words = &mut words[..count];
        black_box(words.iter().fold(0, |sum, &hash| sum ^ self.index.touch(hash)));
        for word in words.iter_mut() {
            *word = self.index.candidates(*word).next().map_or(0, |at| at.0);
        }
        let touch = |at: &u64| {
            let (segment, offset) = self.locate(Position(*at));
            let segment = &self.segments[segment];
            [0, 64, 128].iter().fold(0, |sum, line| sum ^ segment[(offset + line).min(SEGMENT_BYTES - 1)])
        };
        black_box(words.iter().filter(|&&at| at >= self.tail).map(touch).fold(0, |sum, byte| sum ^ byte));
    }

    /// Offers the cache a row that has just been found in its leaf. `was_read` says that the leaf had to be read.
    pub fn offer(&mut self, table: ObjectId, key: &[u8], value: &[u8], was_read: bool) {
        let is_ample = self.weight() + SEGMENT_BYTES < self.capacity / 8 * 7;
        if !(was_read || is_ample || self.has_unused_memory)
            || key.len() + value.len() > LONGEST_ROW
            || self.find(table, key).is_some()
        {
            return;
        }
        let hash = hash(table, key);
        let has_returned = self.index.candidates(hash).any(|at| at.0 < self.tail);
        self.returns += u64::from(has_returned && was_read);
        if has_returned && self.weight() + SEGMENT_BYTES > self.capacity {
            self.retire();
        }
        let is_admitted =
            (has_returned || is_ample) && self.weight() <= self.capacity && self.capacity >= SEGMENT_BYTES;
        let at = if is_admitted { self.append(&Row { uses: 0, table, key, value }) } else { Position::NOWHERE };
        self.index.insert(hash, at, Position(self.tail), self.rows);
        // The positions run out once in some terabytes of rows, and the cache then starts anew.
        if self.head > Position::LIMIT / 2 {
            *self = Self { capacity: self.capacity, hits: self.hits, returns: self.returns, ..Self::new(self.most) };
        }
    }

    /// Gives a cached row its new value. The row is dropped if there is no value, or one of another length.
    pub fn update(&mut self, table: ObjectId, key: &[u8], value: Option<&[u8]>) {
        let Some(at) = self.find(table, key) else { return };
        let bytes = self.bytes_mut(at);
        match value.filter(|value| Row::at(bytes).is_some_and(|row| row.value.len() == value.len())) {
            Some(value) => bytes[HEADER_BYTES + key.len()..][..value.len()].copy_from_slice(value),
            None => self.index.replace(hash(table, key), at, Position::NOWHERE),
        }
    }

    pub fn clear(&mut self) {
        self.tail += (self.segments.len() * SEGMENT_BYTES) as u64;
        (self.head, self.rows) = (self.tail, 0);
        self.segments.clear();
    }

    pub fn weight(&self) -> usize {
        self.segments.len() * SEGMENT_BYTES + self.index.weight()
    }

    /// Sets the capacity. Must be called every few milliseconds, as the cache shrinks by steps.
    pub fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        for _ in 0..SHRINK_STEPS {
            if self.weight() > capacity + SEGMENT_BYTES || capacity < SEGMENT_BYTES {
                self.retire();
            }
        }
        self.index.fit_next(Position(self.tail), self.rows);
    }

    fn find(&self, table: ObjectId, key: &[u8]) -> Option<Position> {
        let is_it = |at: &Position| {
            let (segment, offset) = self.locate(*at);
            Row::at(&self.segments[segment][offset..]).is_some_and(|row| row.table == table && row.key == key)
        };
        if self.rows == 0 {
            return None;
        }
        self.index.candidates(hash(table, key)).filter(|at| at.0 >= self.tail).find(is_it)
    }

    fn locate(&self, at: Position) -> (usize, usize) {
        let distance = (at.0 - self.tail) as usize;
        (distance / SEGMENT_BYTES, distance % SEGMENT_BYTES)
    }

    fn bytes_mut(&mut self, at: Position) -> &mut [u8] {
        let (segment, offset) = self.locate(at);
        &mut self.segments[segment][offset..]
    }

    fn append(&mut self, row: &Row) -> Position {
        let end = self.tail + (self.segments.len() * SEGMENT_BYTES) as u64;
        if self.head + row.size() as u64 > end {
            self.segments.push_back(vec![0; SEGMENT_BYTES].into());
            self.head = end;
        }
        let at = Position(self.head);
        row.write(self.bytes_mut(at));
        self.head += row.size() as u64;
        self.rows += 1;
        at
    }

    /// Drops the oldest segment, and moves those of its rows that have been used to the head.
    fn retire(&mut self) {
        let Some(segment) = self.segments.pop_front() else { return };
        let (start, mut offset) = (self.tail, 0);
        self.tail += SEGMENT_BYTES as u64;
        self.head = self.head.max(self.tail);
        while let Some(row) = Row::at(&segment[offset..]) {
            let (hash, at) = (hash(row.table, row.key), Position(start + offset as u64));
            offset += row.size();
            self.rows -= 1;
            // A row that the index no longer names is stale.
            if row.uses > 0 && self.index.candidates(hash).any(|named| named == at) {
                let new = self.append(&Row { uses: row.uses - 1, ..row });
                self.index.replace(hash, at, new);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const TABLE: ObjectId = ObjectId(1);

    #[test]
    fn a_row_that_is_found_is_current_and_memory_stays_bounded() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut cache, mut rows) = (RowCache::new(8 << 20), HashMap::<_, Vec<u8>>::new());
        // The ring starts near its limit, so that the positions run out during the test.
        cache.tail = Position::LIMIT / 2 - (1 << 20);
        cache.head = cache.tail;
        for step in 0..300_000u32 {
            let hot = rng.u32(1..3000);
            let (table, key) = (ObjectId(rng.u16(..2)), rng.u32(..hot).to_string().into_bytes());
            let new = rng.bool().then(|| step.to_le_bytes().repeat([0, 25, 25, 25, 300][rng.usize(..5)]));
            match rng.u32(..10_000) {
                0 => cache.clear(),
                1..20 => cache.set_capacity(rng.usize(..256 << 10)),
                20..1000 => {
                    cache.update(table, &key, new.as_deref());
                    rows.remove(&(table, key.clone()));
                    rows.extend(new.map(|new| ((table, key), new)));
                }
                _ => match (cache.get(table, &key), rows.get(&(table, key.clone()))) {
                    (Some(found), value) => assert_eq!(Some(found), value.map(Vec::as_slice)),
                    (None, Some(value)) => cache.offer(table, &key, value, rng.bool()),
                    (None, None) => {}
                },
            }
            assert!(cache.weight() <= (256 << 10) + 3 * SEGMENT_BYTES);
        }
        assert!(cache.hits > 10_000 && cache.head < 1 << 30, "{} hits", cache.hits);
    }

    #[test]
    fn rows_that_are_read_once_displace_no_hot_ones() {
        let mut cache = RowCache::new(1 << 20);
        cache.set_capacity(1 << 20);
        let mut read = |number: u32| {
            let is_hit = cache.get(TABLE, &number.to_be_bytes()).is_some();
            if !is_hit {
                cache.offer(TABLE, &number.to_be_bytes(), &[7; 120], true);
            }
            is_hit
        };
        (1_000_000..1_020_000).for_each(|cold| _ = read(cold));
        (0..3).flat_map(|_| 0..2000).for_each(|hot| _ = read(hot));
        let hot: Vec<_> = (0..2000).filter(|&hot| read(hot)).collect();
        assert!(hot.len() > 1800, "{}", hot.len());
        (2_000_000..2_200_000).for_each(|cold| _ = read(cold));
        let lost = hot.into_iter().filter(|&hot| !read(hot)).count();
        assert!(lost < 20, "{lost}");
    }
}
