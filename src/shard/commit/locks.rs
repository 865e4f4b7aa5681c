//! The lock table: claims on keys and ranges, granted in the order of their sequence numbers.
//!
//! A claim names all that it wants at once, and waits only for claims with lower sequence numbers, so there is no
//! deadlock within a shard. Keys are known by their hashes: a collision causes a needless wait, and never a missed one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::rc::Rc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Part;
use crate::btree::KeyRange;
use crate::format::ObjectId;
use crate::reactor::Signal;

#[derive(Default)]
pub struct Locks {
    claims: RefCell<BTreeMap<u64, Rc<Claim>>>,
    /// By a key's hash, the sequence number of each claim on the key, and whether that claim is for writing.
    keys: RefCell<FxHashMap<u64, Vec<(u64, bool)>>>,
}

struct Claim {
    part: Rc<Part>,
    is_released: Cell<bool>,
    released: Signal,
}

/// Releases a claim when it is dropped.
pub struct LockGuard {
    locks: Rc<Locks>,
    sequence: u64,
}

/// The sequence numbers of the claims that conflict with an access, in any order and maybe repeated.
pub type Rivals = Vec<u64>;

fn hash(table: ObjectId, key: &[u8]) -> u64 {
    FxBuildHasher.hash_one((table.0, key))
}

/// The hash of each key in `part`, and whether the key is written.
fn keys_of(part: &Part) -> impl Iterator<Item = (u64, bool)> {
    part.tables.iter().flat_map(|access| {
        let reads = access.reads.iter().map(|(key, _)| (hash(access.table, key), false));
        reads.chain(access.updates.iter().map(|update| (hash(access.table, &update.key), true)))
    })
}

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.claims.borrow().is_empty()
    }

    /// Locks all that `part` reads and writes, once no claim with a lower sequence number conflicts with it.
    pub async fn take(self: &Rc<Self>, sequence: u64, part: Rc<Part>) -> LockGuard {
        let mut rivals = self.against_writes(part.written_keys());
        for access in part.tables.iter().filter(|_| !self.is_empty()) {
            rivals.extend(access.reads.iter().flat_map(|(key, _)| self.against_read(access.table, key)));
            rivals.extend(access.scans.iter().flat_map(|(range, _)| self.against_scan(access.table, range)));
        }
        rivals.retain(|&rival| rival < sequence);

        for (key, writes) in keys_of(&part) {
            self.keys.borrow_mut().entry(key).or_default().push((sequence, writes));
        }
        let claim = Rc::new(Claim { part, is_released: Cell::new(false), released: Signal::default() });
        assert!(self.claims.borrow_mut().insert(sequence, claim).is_none(), "a claim's sequence number is used twice");
        let locked = LockGuard { locks: self.clone(), sequence };
        self.wait_for(rivals).await;
        locked
    }

    pub fn against_read(&self, table: ObjectId, key: &[u8]) -> Rivals {
        let keys = self.keys.borrow();
        let holders = if keys.is_empty() { None } else { keys.get(&hash(table, key)) };
        holders.into_iter().flatten().filter(|(_, writes)| *writes).map(|(sequence, _)| *sequence).collect()
    }

    pub fn against_scan(&self, table: ObjectId, range: &KeyRange) -> Rivals {
        self.claims_where(|part| part.access(table).is_some_and(|access| access.writes_in(range)))
    }

    pub fn against_writes<'a>(&self, written: impl Iterator<Item = (ObjectId, &'a [u8])>) -> Rivals {
        let mut rivals = Rivals::new();
        if self.is_empty() {
            return rivals;
        }
        let (claims, keys) = (self.claims.borrow(), self.keys.borrow());
        let scanners: Vec<_> = claims.iter().filter(|(_, claim)| claim.part.scans()).collect();
        for (table, key) in written {
            rivals.extend(keys.get(&hash(table, key)).into_iter().flatten().map(|(sequence, _)| *sequence));
            let has_scanned = |part: &Part| part.access(table).is_some_and(|access| access.has_scanned(key));
            rivals
                .extend(scanners.iter().filter(|(_, claim)| has_scanned(&claim.part)).map(|(sequence, _)| **sequence));
        }
        rivals
    }

    pub fn claims_where(&self, wanted: impl Fn(&Part) -> bool) -> Rivals {
        self.claims.borrow().iter().filter(|(_, claim)| wanted(&claim.part)).map(|(sequence, _)| *sequence).collect()
    }

    /// Waits until the claims in `rivals` have been released.
    pub async fn wait_for(&self, mut rivals: Rivals) {
        // The newest claim is likely to be released last, so waiting for it first wakes most waiters only once.
        rivals.sort_unstable_by_key(|&sequence| std::cmp::Reverse(sequence));
        rivals.dedup();
        let claims: Vec<_> = rivals.iter().filter_map(|sequence| self.claims.borrow().get(sequence).cloned()).collect();
        for claim in claims {
            claim.released.until(|| claim.is_released.get()).await;
        }
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        let claim =
            self.locks.claims.borrow_mut().remove(&self.sequence).expect("a claim stays until its guard is dropped");
        let mut keys = self.locks.keys.borrow_mut();
        for (key, _) in keys_of(&claim.part) {
            if let Some(holders) = keys.get_mut(&key) {
                holders.retain(|(sequence, _)| *sequence != self.sequence);
                if holders.is_empty() {
                    keys.remove(&key);
                }
            }
        }
        claim.is_released.set(true);
        claim.released.notify();
    }
}
