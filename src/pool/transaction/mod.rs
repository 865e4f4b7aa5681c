//! Transactions as their users see them.
//!
//! Transactions use optimistic concurrency control. Until it commits, a transaction exists only in its user's memory:
//! what it has read, with the values, and what it wants to write. The shards then check that nothing it has read has
//! changed.

mod conditional;
mod retry;
mod scan;

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Range, RangeBounds};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
pub use scan::TransactionScan;

use super::catalog::Kind;
use super::table::{check_key, check_value};
use super::{Batch, Durability, Pool, Table};
use crate::base::error::{Error, Result, check_limit};
use crate::base::keys::{IntoBytes, KeyBounds};
use crate::btree::{KeyRange, Update};
use crate::format::ObjectId;
use crate::shard::{Part, Refusal, Row, Shards};

type Values = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Reads and writes over any tables of a pool that take effect at one moment, or not at all.
///
/// A transaction sees its own writes, and nobody else sees them before it commits. It holds no lock and waits for no
/// other open transaction; instead [`Transaction::commit`] fails with [`Error::Conflict`] if anything that it has read
/// has changed. So what it reads is known to be consistent only once the commit has succeeded, also if it writes
/// nothing. [`Pool::transact`] takes care of that, and tries again.
///
/// Dropping a transaction rolls it back. A call that fails adds nothing to the transaction, which can go on.
#[doc(alias = "optimistic concurrency control")]
#[must_use = "a transaction does nothing unless it is committed"]
pub struct Transaction {
    shards: Arc<Shards>,
    /// The transaction's rank in a conflict. A transaction that began earlier has a lower number.
    seniority: u64,
    began: Instant,
    max_age: Duration,
    durability: Durability,
    tables: BTreeMap<ObjectId, Touched>,
    read: Size,
    written: Size,
    scans: usize,
}

struct Touched {
    table: Table,
    reads: Values,
    scans: Vec<Scanned>,
    writes: Values,
}

/// The stretch that a scan has covered, with the stored rows that it met there, in the scan's order.
struct Scanned {
    shards: Range<usize>,
    range: KeyRange,
    reverse: bool,
    rows: Vec<Row>,
}

#[derive(Clone, Copy, Default)]
struct Size {
    keys: usize,
    bytes: usize,
}

impl Size {
    fn with_read(self, key: &[u8], value: Option<&[u8]>) -> Result<Self> {
        let (keys, bytes) = (self.keys + 1, self.bytes + key.len() + value.map_or(0, <[u8]>::len));
        check_limit("the number of keys that the transaction reads", keys as u64, Transaction::MAX_READS as u64)?;
        check_limit("the size in bytes of what the transaction reads", bytes as u64, Transaction::MAX_BYTES as u64)?;
        Ok(Self { keys, bytes })
    }
}

impl Pool {
    /// Begins a transaction. A transaction costs the pool nothing until it commits.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.shards.clone(), self.shards.next_seniority())
    }
}

impl Transaction {
    /// The most keys that a transaction may put or delete.
    pub const MAX_WRITES: usize = Batch::MAX_UPDATES;
    /// The most keys that a transaction may get, and rows that its scans may meet.
    pub const MAX_READS: usize = 65_536;
    /// The most scans that a transaction may begin.
    pub const MAX_SCANS: usize = 1024;
    /// The most bytes of keys and values that a transaction may write, and the most that it may read.
    pub const MAX_BYTES: usize = Batch::MAX_BYTES;
    /// How long after its beginning a transaction can be used, unless [`Transaction::set_max_age`] says otherwise.
    pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(60);

    fn new(shards: Arc<Shards>, seniority: u64) -> Self {
        Self {
            shards,
            seniority,
            began: Instant::now(),
            max_age: Self::DEFAULT_MAX_AGE,
            durability: Durability::default(),
            tables: BTreeMap::new(),
            read: Size::default(),
            written: Size::default(),
            scans: 0,
        }
    }

    /// Says when the commit returns; the tables' own [`Table::with_durability`] has no effect here. A transaction that
    /// writes in several shards is always durable.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Sets how long after its beginning the transaction can be used. Later calls fail with [`Error::Limit`].
    pub fn set_max_age(&mut self, max_age: Duration) {
        self.max_age = max_age;
    }

    /// The value of `key`. Reading the key again gives the same value, unless the transaction has written it since.
    pub async fn get<K>(&mut self, table: &Table, key: impl IntoBytes<K>) -> Result<Option<Vec<u8>>> {
        let key = key.into_vec();
        if let Some(known) = self.touch(table)?.known(&key) {
            return Ok(known.clone());
        }
        let value = table.get_in_transaction(key.clone()).await?;
        self.read = self.read.with_read(&key, value.as_deref())?;
        self.touched(table.id).reads.insert(key, value.clone());
        Ok(value)
    }

    /// The values of `keys`, in their order. The values are fetched concurrently.
    pub async fn get_many<K: Into<Vec<u8>>>(
        &mut self,
        table: &Table,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        /// How many keys are fetched together. This bounds what is fetched beyond the limit on bytes.
        const AT_ONCE: usize = 16;
        let keys: Vec<Vec<u8>> = keys.into_iter().map(Into::into).collect();
        let touched = self.touch(table)?;
        let mut unknown: Vec<_> = keys.iter().filter(|key| touched.known(key).is_none()).collect();
        unknown.sort_unstable();
        unknown.dedup();
        let (mut size, mut fetched) = (self.read, Vec::new());
        for keys in unknown.chunks(AT_ONCE) {
            let gets: Vec<_> = keys.iter().map(|&key| table.get_in_transaction(key.clone())).collect();
            for (&key, value) in keys.iter().zip(join_all(gets).await) {
                let value = value?;
                size = size.with_read(key, value.as_deref())?;
                fetched.push((key.clone(), value));
            }
        }
        self.read = size;
        let touched = self.touched(table.id);
        touched.reads.extend(fetched);
        Ok(keys.iter().map(|key| touched.known(key).expect("every key has been fetched").clone()).collect())
    }

    /// Sets the value of `key`.
    pub fn put<K, V>(&mut self, table: &Table, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<()> {
        self.write(table, key.into_vec(), Some(value.into_vec()))
    }

    /// Removes `key`, if it is there.
    pub fn delete<K>(&mut self, table: &Table, key: impl IntoBytes<K>) -> Result<()> {
        self.write(table, key.into_vec(), None)
    }

    /// The rows whose keys lie in `range`. The commit fails if a key comes, goes or changes in the part of the range
    /// that was read.
    pub fn scan<K: AsRef<[u8]>>(&mut self, table: &Table, range: impl RangeBounds<K>) -> TransactionScan<'_> {
        TransactionScan::new(self, table.scan(range))
    }

    /// [`Transaction::scan`] for any spelling of a range, `..` too.
    pub fn range(&mut self, table: &Table, range: impl KeyBounds) -> TransactionScan<'_> {
        TransactionScan::new(self, table.range(range))
    }

    /// Scans the keys that begin with `prefix`, as [`Transaction::scan`] scans a range.
    pub fn scan_prefix(&mut self, table: &Table, prefix: impl AsRef<[u8]>) -> TransactionScan<'_> {
        TransactionScan::new(self, table.scan_prefix(prefix))
    }

    /// Makes all the transaction's writes take effect, if nothing that it has read has changed.
    ///
    /// After [`Error::Device`] or [`Error::Closed`] the transaction may or may not have committed, and is atomic either
    /// way. After any other error it has not committed. A commit that has been started runs to its end even if its
    /// future is dropped.
    pub async fn commit(self) -> Result<()> {
        self.check_age()?;
        self.submit().await
    }

    /// Discards the transaction's writes, as dropping it does.
    pub fn rollback(self) {}

    async fn submit(self) -> Result<()> {
        let (mut parts, mut tables) = (BTreeMap::<usize, Part>::new(), Vec::new());
        for (id, Touched { table, reads, scans, writes }) in self.tables {
            for (key, value) in reads {
                parts.entry(table.shard_of(&key)).or_default().access_mut(id).reads.push((key, value));
            }
            for Scanned { shards, range, reverse, mut rows } in scans {
                if reverse {
                    rows.reverse();
                }
                let mut by_shard = vec![Vec::new(); shards.len()];
                rows.into_iter().for_each(|row| by_shard[table.shard_of(&row.0) - shards.start].push(row));
                for (shard, rows) in shards.zip(by_shard) {
                    parts.entry(shard).or_default().access_mut(id).scans.push((range.clone(), rows));
                }
            }
            for (key, value) in writes {
                parts.entry(table.shard_of(&key)).or_default().access_mut(id).updates.push(Update { key, value });
            }
            let touching = parts.values_mut().filter(|part| part.access(id).is_some());
            touching.for_each(|part| part.handles.push(table.handle));
            tables.push(table);
        }
        let name_of =
            |id| tables.iter().find(|table| table.id == id).expect("shards name only the transaction's tables").name();
        match self.shards.commit(parts, self.seniority, self.durability == Durability::Durable).await? {
            Ok(()) => Ok(()),
            Err(Refusal::Failed(error)) => Err(error),
            Err(Refusal::Deleted(id)) => Err(Kind::Table.not_found(name_of(id))),
            Err(Refusal::Conflict(id, key)) => Err(Error::Conflict { table: name_of(id).to_owned(), key }),
        }
    }

    fn write(&mut self, table: &Table, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<()> {
        check_key(&key)?;
        value.as_deref().map_or(Ok(()), check_value)?;
        let size = |value: &Option<Vec<u8>>| key.len() + value.as_ref().map_or(0, Vec::len);
        let replaced = self.touch(table)?.writes.get(&key).map(size);
        let keys = self.written.keys + usize::from(replaced.is_none());
        let bytes = self.written.bytes + size(&value) - replaced.unwrap_or(0);
        check_limit("the number of keys that the transaction writes", keys as u64, Self::MAX_WRITES as u64)?;
        check_limit("the size in bytes of what the transaction writes", bytes as u64, Self::MAX_BYTES as u64)?;
        self.written = Size { keys, bytes };
        self.touched(table.id).writes.insert(key, value);
        Ok(())
    }

    fn check_age(&self) -> Result<()> {
        let [age, most] =
            [self.began.elapsed(), self.max_age].map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
        check_limit("the transaction's age in milliseconds", age, most)
    }

    /// Checks the transaction's age and the table's identity, and returns the table's reads and writes. Every use of a
    /// table begins here.
    fn touch(&mut self, table: &Table) -> Result<&mut Touched> {
        self.check_age()?;
        if !Arc::ptr_eq(&self.shards, &table.shards) {
            let name = table.name();
            return Err(Error::Invalid(format!("table {name:?} is not of the open pool that the transaction is of")));
        }
        let untouched =
            || Touched { table: table.clone(), reads: Values::new(), scans: Vec::new(), writes: Values::new() };
        let touched = self.tables.entry(table.id).or_insert_with(untouched);
        // Two tables have had one id only if the older has been deleted.
        match touched.table.handle.cmp(&table.handle) {
            Ordering::Equal => Ok(touched),
            Ordering::Less => Err(Kind::Table.not_found(touched.table.name())),
            Ordering::Greater => Err(Kind::Table.not_found(table.name())),
        }
    }

    fn touched(&mut self, table: ObjectId) -> &mut Touched {
        self.tables.get_mut(&table).expect("`touch` has added the table")
    }
}

impl Touched {
    fn known(&self, key: &[u8]) -> Option<&Option<Vec<u8>>> {
        self.writes.get(key).or_else(|| self.reads.get(key))
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("reads", &self.read.keys).field("writes", &self.written.keys).finish()
    }
}
