//! What clients on any core know of each other's writes, without a lock: which records exist, and which versions a
//! read may return.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

/// Versions are kept for an even sample of this many records, so that the benchmark's own memory stays small.
const MOST_TRACKED: u64 = 1 << 16;
const IDLE: u64 = u64::MAX;

pub struct History {
    stride: u64,
    tracked: Vec<Versions>,
    next_record: AtomicU64,
    /// For each client, at most the record that it is inserting.
    inserting: Vec<AtomicU64>,
    present: AtomicU64,
}

#[derive(Default)]
struct Versions {
    /// The newest version handed out in the upper half, and the updates in flight in the lower.
    issued: AtomicU64,
    /// The oldest version that a read may return. Every older version has been overwritten.
    oldest: AtomicU32,
}

/// An update in flight.
pub struct Update<'a> {
    pub version: u32,
    versions: Option<&'a Versions>,
    /// Whether no other update was in flight when this one began. Updates that overlap may land in either order. One
    /// that began alone outdates all before it.
    began_alone: bool,
}

impl History {
    /// The history of a table that has been loaded with `records`, all of version 0.
    pub fn new(records: u64, clients: usize) -> Self {
        let stride = records.div_ceil(MOST_TRACKED);
        Self {
            stride,
            tracked: (0..records.div_ceil(stride)).map(|_| Versions::default()).collect(),
            next_record: AtomicU64::new(records),
            inserting: (0..clients).map(|_| AtomicU64::new(IDLE)).collect(),
            present: AtomicU64::new(records),
        }
    }

    /// Every record below this number has been inserted.
    pub fn present(&self) -> u64 {
        self.present.load(SeqCst)
    }

    /// Takes the next record, unless that is `limit`. The record is to be inserted with version 0.
    pub fn begin_insert(&self, client: usize, limit: u64) -> Option<u64> {
        self.inserting[client].store(self.next_record.load(SeqCst), SeqCst);
        let record = self.next_record.fetch_update(SeqCst, SeqCst, |next| (next < limit).then_some(next + 1)).ok();
        if record.is_none() {
            self.end_insert(client);
        }
        record
    }

    pub fn end_insert(&self, client: usize) {
        self.inserting[client].store(IDLE, SeqCst);
        let next = self.next_record.load(SeqCst);
        self.present.fetch_max(self.inserting.iter().map(|record| record.load(SeqCst)).fold(next, u64::min), SeqCst);
    }

    pub fn begin_update(&self, record: u64, random: &mut fastrand::Rng) -> Update<'_> {
        let versions = self.versions(record);
        match versions.map(|versions| versions.issued.fetch_add((1 << 32) + 1, SeqCst)) {
            Some(before) => Update { version: (before >> 32) as u32 + 1, versions, began_alone: before as u32 == 0 },
            None => Update { version: random.u32(..), versions, began_alone: false },
        }
    }

    /// Called before a read. The result, called after it, gives the versions that the read may have seen.
    pub fn begin_read(&self, record: u64) -> impl FnOnce() -> RangeInclusive<u32> {
        let versions = self.versions(record);
        let oldest = versions.map_or(0, |versions| versions.oldest.load(SeqCst));
        move || oldest..=versions.map_or(u32::MAX, |versions| (versions.issued.load(SeqCst) >> 32) as u32)
    }

    fn versions(&self, record: u64) -> Option<&Versions> {
        self.tracked.get((record / self.stride) as usize).filter(|_| record.is_multiple_of(self.stride))
    }
}

impl Update<'_> {
    pub fn acknowledged(self) {
        let Some(versions) = self.versions else { return };
        if self.began_alone {
            versions.oldest.fetch_max(self.version, SeqCst);
        }
        versions.issued.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_may_see_only_what_could_be_current() {
        let (history, random) = (History::new(10, 2), &mut fastrand::Rng::with_seed(1));
        let early_read = history.begin_read(3);
        let (first, second) = (history.begin_update(3, random), history.begin_update(3, random));
        assert_eq!(history.begin_read(3)(), 0..=2);
        first.acknowledged();
        second.acknowledged();
        assert_eq!(history.begin_read(3)(), 1..=2);
        history.begin_update(3, random).acknowledged();
        assert_eq!((history.begin_read(3)(), early_read(), history.begin_read(4)()), (3..=3, 0..=3, 0..=0));
    }

    #[test]
    fn a_record_is_present_once_all_before_it_are() {
        let history = History::new(10, 2);
        assert_eq!((history.begin_insert(0, 12), history.begin_insert(1, 12)), (Some(10), Some(11)));
        history.end_insert(1);
        assert_eq!((history.begin_insert(1, 12), history.present()), (None, 10));
        history.end_insert(0);
        assert_eq!(history.present(), 12);
    }
}
