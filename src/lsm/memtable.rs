//! Memtables: the updates that are in no run yet. A memtable changes only as the log's records say, while serving and
//! in recovery alike.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::{Lsm, Table};
use crate::btree::KeyRange;
use crate::format::lsm::{Counts, Value};
use crate::format::node::Overflow;
use crate::format::{Intended, Lsn, ObjectId, Record};

#[derive(Default)]
pub struct Memtable {
    items: BTreeMap<Box<[u8]>, Intended>,
    pub counts: Counts,
    /// The part of the counted bytes that lies in overflow pages.
    long_bytes: u64,
    /// The log position of the memtable's first update.
    pub since: Lsn,
}

impl Memtable {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn memory(&self) -> u64 {
        self.counts.weight() - self.long_bytes
    }

    pub fn range<'a>(&'a self, range: &KeyRange) -> impl DoubleEndedIterator<Item = (&'a [u8], Value<'a>)> + use<'a> {
        let bounds =
            (Bound::Included(&range.start[..]), range.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        self.items.range::<[u8], _>(bounds).map(|(key, value)| (&key[..], value.into()))
    }

    fn measure(key: &[u8], value: &Intended) -> (Counts, u64) {
        let value = Value::from(value);
        (Counts::of(key, value), value.overflow().map_or(0, |overflow| overflow.len.into()))
    }

    fn uncount(&mut self, (counts, long_bytes): (Counts, u64)) {
        self.counts -= counts;
        self.long_bytes -= long_bytes;
    }
}

/// A table's two memtables.
#[derive(Default)]
pub struct Pair {
    pub active: Memtable,
    /// The immutable memtable, which is being flushed, and loses its items from the front.
    pub frozen: Memtable,
}

impl Pair {
    /// Both memtables, the newer first.
    pub fn both(&self) -> [&Memtable; 2] {
        [&self.active, &self.frozen]
    }

    pub fn get(&self, key: &[u8]) -> Option<Value<'_>> {
        self.both().into_iter().find_map(|memtable| memtable.items.get(key)).map(Value::from)
    }

    pub fn since(&self) -> Option<Lsn> {
        self.both().into_iter().filter(|memtable| !memtable.is_empty()).map(|memtable| memtable.since).min()
    }

    pub fn memory(&self) -> u64 {
        self.active.memory() + self.frozen.memory()
    }

    pub fn counts(&self) -> Counts {
        let mut counts = self.active.counts;
        counts += self.frozen.counts;
        counts
    }

    /// Puts an item into the active memtable. Returns the long value of the item that this replaces, if it had one.
    pub fn put(&mut self, at: Lsn, key: Vec<u8>, value: Intended) -> Option<Overflow> {
        let active = &mut self.active;
        if active.is_empty() {
            active.since = at;
        }
        let (counts, long_bytes) = Memtable::measure(&key, &value);
        active.counts += counts;
        active.long_bytes += long_bytes;
        let key_bytes = key.len() as u64;
        let old = active.items.insert(key.into(), value)?;
        let (mut counts, long_bytes) = Memtable::measure(&[], &old);
        counts.bytes += key_bytes;
        active.uncount((counts, long_bytes));
        Value::from(&old).overflow()
    }

    pub fn freeze(&mut self) {
        self.frozen = std::mem::take(&mut self.active);
    }

    pub fn drop_flushed(&mut self, through: &[u8]) {
        while let Some(entry) = self.frozen.items.first_entry().filter(|entry| **entry.key() <= *through) {
            let (key, value) = entry.remove_entry();
            self.frozen.uncount(Memtable::measure(&key, &value));
        }
    }
}

/// All tables' memtables, as recovery rebuilds them. Where the log begins in the middle of a memtable, the log also has
/// the records by which that memtable was flushed.
#[derive(Default)]
pub struct Memtables(pub(super) BTreeMap<ObjectId, Pair>);

impl Memtables {
    pub fn note(&mut self, at: Lsn, record: &Record) {
        match record {
            Record::Put(put) => _ = self.0.entry(put.table).or_default().put(at, put.key.clone(), put.value.clone()),
            Record::Frozen(table) => _ = self.0.entry(*table).and_modify(Pair::freeze),
            Record::Flushed { table, through } => {
                _ = self.0.entry(*table).and_modify(|pair| pair.drop_flushed(through))
            }
            Record::Erased(table) => _ = self.0.remove(table),
            _ => {}
        }
    }
}

impl Lsm {
    pub(super) fn change_memtables<R>(&self, table: &Table, change: impl FnOnce(&mut Pair) -> R) -> R {
        let mut pair = table.memtables.borrow_mut();
        let (before, result) = (pair.memory(), change(&mut pair));
        self.memtable_memory.set(self.memtable_memory.get() + pair.memory() - before);
        result
    }

    pub(super) fn is_ripe(&self, table: &Table) -> bool {
        table.memtables.borrow().active.counts.weight() >= self.sizes.memtable
    }

    /// Hands the active memtable to the worker for flushing, unless the worker still has the memtable before it.
    pub(super) fn freeze(&self, table: &Table) {
        let mut pair = table.memtables.borrow_mut();
        if pair.frozen.is_empty() && !pair.active.is_empty() {
            self.store.record(&Record::Frozen(table.id));
            pair.freeze();
            self.wake_worker.notify();
        }
    }
}
