//! Key-value tables: each key goes to its shard's part of the table.

use std::ops::RangeBounds;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::Scan;
use super::catalog::Kind;
use crate::base::error::{Error, Result, check_limit};
use crate::base::keys::{IntoBytes, KeyBounds};
use crate::base::options::Engine;
use crate::btree::{KeyRange, ReadPurpose, Update};
use crate::format::{CatalogEntry, ObjectId, Shape, node};
use crate::shard::{Handle, Shard, Shards};

/// When a write returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// The write returns once it would survive a crash or a loss of power.
    #[default]
    Durable,
    /// The write returns once it is visible. Its flush starts within a second, and [`Pool::sync`](crate::Pool::sync)
    /// waits for the flush. A crash may lose a shard's latest writes, but none without all that followed it in that
    /// shard.
    Relaxed,
}

/// An ordered map from byte strings to byte strings. Clones are cheap, and share the table.
///
/// A write can be read as soon as it has been applied, which may be just before it is durable.
#[derive(Clone)]
pub struct Table {
    pub(super) shards: Arc<Shards>,
    pub(super) id: ObjectId,
    pub(super) handle: Handle,
    name: Arc<str>,
    uuid: [u8; 16],
    shard_prefix: u16,
    engine: Engine,
    pub(super) durability: Durability,
}

/// Puts and deletes that take effect together or not at all, in the order in which they were added.
///
/// For [`Table::write`] all keys must lie in one shard, as do keys that agree in their table's `shard_prefix`.
/// [`Table::write_atomic`] takes any.
#[derive(Clone, Debug, Default)]
pub struct Batch(Vec<Update>);

impl Batch {
    /// The most puts and deletes in a batch.
    pub const MAX_UPDATES: usize = 1024;
    /// The most bytes of keys and values in a batch.
    pub const MAX_BYTES: usize = 32 << 20;

    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a put.
    pub fn put<K, V>(&mut self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> &mut Self {
        self.0.push(Update { key: key.into_vec(), value: Some(value.into_vec()) });
        self
    }

    /// Adds a delete.
    pub fn delete<K>(&mut self, key: impl IntoBytes<K>) -> &mut Self {
        self.0.push(Update { key: key.into_vec(), value: None });
        self
    }

    /// How many puts and deletes the batch has.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the batch has no puts or deletes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each key, with its value unless it is deleted.
    pub(crate) fn into_changes(self) -> impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)> {
        self.0.into_iter().map(|Update { key, value }| (key, value))
    }

    pub(crate) fn check_limits<'a>(
        changes: impl ExactSizeIterator<Item = (&'a Vec<u8>, &'a Option<Vec<u8>>)>,
    ) -> Result<()> {
        check_limit("the number of updates in the batch", changes.len() as u64, Self::MAX_UPDATES as u64)?;
        let mut bytes = 0;
        for (key, value) in changes {
            let value = value.as_deref().unwrap_or_default();
            check_key(key)?;
            check_value(value)?;
            bytes += key.len() + value.len();
        }
        check_limit("the batch's size in bytes", bytes as u64, Self::MAX_BYTES as u64)
    }
}

pub(super) fn check_value(value: &[u8]) -> Result<()> {
    check_limit("the value's length in bytes", value.len() as u64, Table::MAX_VALUE_BYTES as u64)
}

pub(super) fn check_key(key: &[u8]) -> Result<()> {
    check_limit("the key's length in bytes", key.len() as u64, Table::MAX_KEY_BYTES as u64)
}

impl Table {
    /// The longest key. The empty key is allowed.
    pub const MAX_KEY_BYTES: usize = node::MAX_KEY_BYTES;
    /// The longest value.
    pub const MAX_VALUE_BYTES: usize = node::MAX_VALUE_BYTES;

    pub(super) fn new(shards: Arc<Shards>, name: &str, entry: CatalogEntry) -> Self {
        let (shard_prefix, engine) = match entry.shape {
            Shape::Tree { shard_prefix, engine } => (shard_prefix, engine),
            _ => Default::default(),
        };
        Self {
            uuid: shards.identify(entry.uuid),
            shards,
            id: entry.id,
            handle: (&entry).into(),
            name: name.into(),
            shard_prefix,
            engine,
            durability: Durability::default(),
        }
    }

    /// Runs `work` on a shard, unless the table has been deleted. A deletion of the table waits for `work`.
    pub(super) async fn call<R, F>(&self, shard: usize, work: impl FnOnce(Rc<Shard>) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let handle = self.handle;
        let enter = async move |shard: Rc<Shard>| {
            let _use = shard.objects.enter(handle)?;
            work(shard).await
        };
        self.shards.call(shard, enter).await.map_err(|error| Kind::Table.add_name(&self.name, error))
    }

    /// The table's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The UUID that identifies the table for as long as it exists.
    pub fn uuid(&self) -> [u8; 16] {
        self.uuid
    }

    /// The engine that stores the table's rows.
    pub fn engine(&self) -> Engine {
        self.engine
    }

    /// Merges all that an LSM table has now into its bottom level, and returns when the room of its deleted and
    /// overwritten rows is free. The pool does that by itself as far as it pays. A B-tree has no such rows.
    pub async fn compact(&self) -> Result<()> {
        let (id, shards) = (self.id, if self.engine == Engine::Lsm { self.shards.len() } else { 0 });
        let compact = |shard| self.call(shard, async move |shard| shard.lsm.compact(id).await);
        join_all((0..shards).map(compact)).await.into_iter().collect()
    }

    /// A handle to the same table whose writes return as `durability` says.
    pub fn with_durability(&self, durability: Durability) -> Self {
        Self { durability, ..self.clone() }
    }

    /// The shard in which `key` lies. A key never moves to another shard.
    pub fn shard_of(&self, key: &[u8]) -> usize {
        Shape::shard_of(key, self.shard_prefix, self.shards.len())
    }

    /// The value of `key`.
    pub async fn get<K>(&self, key: impl IntoBytes<K>) -> Result<Option<Vec<u8>>> {
        let (id, key) = (self.id, key.into_vec());
        check_key(&key)?;
        let shard = self.shard_of(&key);
        if self.engine == Engine::BTree
            && let Some(value) = self.shards.get(shard, self.handle, &key).await
        {
            return value.map_err(|error| Kind::Table.add_name(&self.name, error));
        }
        self.call(shard, async move |shard| shard.get(id, &key, ReadPurpose::Plain).await).await
    }

    /// Whether `key` has a value.
    pub async fn contains<K>(&self, key: impl IntoBytes<K>) -> Result<bool> {
        Ok(self.get(key).await?.is_some())
    }

    pub(super) async fn get_in_transaction(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let id = self.id;
        check_key(&key)?;
        self.call(self.shard_of(&key), async move |shard| shard.get(id, &key, ReadPurpose::Transaction).await).await
    }

    /// Sets the value of `key`. A full pool refuses with [`Error::Full`].
    pub async fn put<K, V>(&self, key: impl IntoBytes<K>, value: impl IntoBytes<V>) -> Result<()> {
        self.write(Batch(vec![Update { key: key.into_vec(), value: Some(value.into_vec()) }])).await
    }

    /// Removes `key`, if it is there. This works in a full pool too.
    pub async fn delete<K>(&self, key: impl IntoBytes<K>) -> Result<()> {
        self.write(Batch(vec![Update { key: key.into_vec(), value: None }])).await
    }

    /// Applies a batch atomically, to readers and across crashes.
    pub async fn write(&self, batch: Batch) -> Result<()> {
        let (other, Batch(updates)) = (self.second_shard(&batch), batch);
        let Some(first) = updates.first() else { return Ok(()) };
        Batch::check_limits(updates.iter().map(|update| (&update.key, &update.value)))?;
        let shard = self.shard_of(&first.key);
        if let Some(other) = other {
            return Err(Error::Invalid(format!(
                "a batch must stay in one shard, and this has keys in shards {shard} and {other}; use \
                 `Table::write_atomic`, or create the table with a `shard_prefix` that such keys share"
            )));
        }
        let (id, durable) = (self.id, self.durability == Durability::Durable);
        self.call(shard, async move |shard| shard.update(id, &updates, durable).await).await
    }

    /// The first shard of a batch's keys that is not that of its first key.
    pub(super) fn second_shard(&self, Batch(updates): &Batch) -> Option<usize> {
        let (first, others) = updates.split_first().filter(|(_, others)| !others.is_empty())?;
        let shard = self.shard_of(&first.key);
        others.iter().map(|update| self.shard_of(&update.key)).find(|&other| other != shard)
    }

    /// [`Table::scan`] for any spelling of a range, `..` too.
    pub fn range(&self, range: impl KeyBounds) -> Scan {
        self.scan::<&[u8]>(range.bounds())
    }

    /// The rows whose keys lie in `range`, in key order over all shards.
    pub fn scan<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Scan {
        let KeyRange { start, end } = KeyRange::of(range);
        let shared = end.as_ref().map_or(0, |end| start.iter().zip(end).take_while(|(a, b)| a == b).count());
        self.scan_within(KeyRange { start, end }, shared)
    }

    /// The rows whose keys begin with `prefix`. The empty prefix gives the whole table.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan {
        self.scan_within(KeyRange::with_prefix(prefix.as_ref()), prefix.as_ref().len())
    }

    /// Scans `range`, all of whose keys agree in their first `shared` bytes.
    fn scan_within(&self, range: KeyRange, shared: usize) -> Scan {
        let only = (1..=shared).contains(&self.shard_prefix.into()).then(|| self.shard_of(&range.start));
        Scan::new(self.clone(), range, only.map_or(0..self.shards.len(), |shard| shard..shard + 1))
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Table").field(&self.name).finish()
    }
}
