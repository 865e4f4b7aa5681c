//! A hash index that finds where a row may lie in the [row cache](super::rows), with one miss of the processor's cache.
//!
//! A full bucket forgets an entry, which a cache may do. The index is in parts that are resized one at a time, so that
//! no resize takes long. A *ghost* is an entry whose row is not in the cache.

/// An entry has 24 bits of the hash, which are never all 0, and the row's position in the other bits.
const POSITION_BITS: u32 = 40;
const WAYS: usize = 8;
/// Half the entries are left to ghosts.
const ENTRIES_PER_ROW: usize = 2;
/// The index has one part for about this much of the shard's memory.
const PART_BYTES: usize = 4 << 20;

/// A position in the row cache's ring, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl Position {
    pub const ALIGNMENT: usize = 8;
    pub const LIMIT: u64 = (Self::ALIGNMENT as u64) << POSITION_BITS;
    pub const NOWHERE: Self = Self(0);

    fn of(entry: u64) -> Self {
        Self(entry % (1 << POSITION_BITS) * Self::ALIGNMENT as u64)
    }
}

/// One cache line of entries, newest first.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([u64; WAYS]);

pub struct Index {
    parts: Box<[Box<[Bucket]>]>,
    buckets: usize,
    next_to_fit: usize,
}

fn tag(hash: u64) -> u64 {
    (hash >> POSITION_BITS).max(1)
}

fn entry(hash: u64, at: Position) -> u64 {
    (tag(hash) << POSITION_BITS) | (at.0 / Position::ALIGNMENT as u64)
}

fn bucket_of(part: &[Bucket], hash: u64) -> usize {
    ((tag(hash) * part.len() as u64) >> (64 - POSITION_BITS)) as usize
}

impl Bucket {
    /// Inserts `new` in the place of its own ghost, or else of the oldest other ghost, or else of the oldest row. A
    /// ghost never displaces a row.
    fn insert(&mut self, new: u64, tail: Position) {
        let is_ghost = |entry: &u64| Position::of(*entry) < tail;
        let own = self.0.iter().position(|entry| is_ghost(entry) && (entry ^ new) >> POSITION_BITS == 0);
        let leaving = own.or_else(|| self.0.iter().rposition(is_ghost));
        if let Some(leaving) = leaving.or((!is_ghost(&new)).then_some(WAYS - 1)) {
            self.0.copy_within(..leaving, 1);
            self.0[0] = new;
        }
    }
}

impl Index {
    pub fn new(memory: usize) -> Self {
        let parts = (memory / PART_BYTES).next_power_of_two();
        Self { parts: vec![[Bucket::default()].into(); parts].into(), buckets: parts, next_to_fit: 0 }
    }

    pub fn weight(&self) -> usize {
        self.buckets * size_of::<Bucket>()
    }

    fn part_of(&self, hash: u64) -> usize {
        hash as usize & (self.parts.len() - 1)
    }

    /// Loads a word of the bucket for `hash`, which brings the bucket into the processor's cache.
    pub fn touch(&self, hash: u64) -> u64 {
        self.bucket(hash).0[0]
    }

    fn bucket(&self, hash: u64) -> &Bucket {
        let part = &self.parts[self.part_of(hash)];
        &part[bucket_of(part, hash)]
    }

    /// The positions that are noted under `hash`, or under another hash with the same tag.
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = Position> {
        let entries = self.bucket(hash).0.iter();
        entries.filter(move |&&entry| entry >> POSITION_BITS == tag(hash)).map(|&entry| Position::of(entry))
    }

    /// Notes a row's position. Entries before `tail` are ghosts, and `rows` is how many rows the cache has.
    pub fn insert(&mut self, hash: u64, at: Position, tail: Position, rows: usize) {
        let part = self.part_of(hash);
        self.fit(part, tail, rows);
        let part = &mut self.parts[part];
        part[bucket_of(part, hash)].insert(entry(hash, at), tail);
    }

    pub fn replace(&mut self, hash: u64, old: Position, new: Position) {
        let part = &mut self.parts[self.part_of(hash)];
        if let Some(found) = part[bucket_of(part, hash)].0.iter_mut().find(|found| **found == entry(hash, old)) {
            *found = entry(hash, new);
        }
    }

    /// Resizes the parts in turn, so that they shrink where nothing is inserted.
    pub fn fit_next(&mut self, tail: Position, rows: usize) {
        self.next_to_fit = (self.next_to_fit + 1) % self.parts.len();
        self.fit(self.next_to_fit, tail, rows);
    }

    fn fit(&mut self, index: usize, tail: Position, rows: usize) {
        let wanted = ((rows * ENTRIES_PER_ROW / WAYS) >> self.parts.len().ilog2()).max(1);
        let old = &self.parts[index];
        if old.len().abs_diff(wanted) <= wanted / 4 {
            return;
        }
        let mut new: Box<[Bucket]> = vec![Bucket::default(); wanted].into();
        for &entry in old.iter().flat_map(|bucket| bucket.0.iter().rev()).filter(|&&entry| entry != 0) {
            new[bucket_of(&new, entry)].insert(entry, tail);
        }
        self.buckets = self.buckets + wanted - old.len();
        self.parts[index] = new;
    }
}
