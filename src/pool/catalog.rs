//! The catalog lists the pool's tables, volumes and snapshots. It is one table on shard 0, so that each change to it is
//! a single commit.
//!
//! An object that is being created or deleted has no name, and is listed as an orphan. Any orphan that is still there
//! when the pool opens is deleted then.

use std::rc::Rc;
use std::sync::Arc;

use super::Pool;
use crate::base::error::{Error, Result, check_limit};
use crate::btree::{KeyRange, ReadPurpose, Update, Wanted};
use crate::format::{CatalogEntry, ObjectId, Shape};
use crate::shard::{Shard, Shards};

/// A kind of object. Each kind has its own set of names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    Volume,
    /// A snapshot of the volume with this id.
    Snapshot(ObjectId),
}

impl Kind {
    pub fn of(shape: Shape) -> Self {
        match shape {
            Shape::Volume { .. } => Self::Volume,
            Shape::Snapshot { volume, .. } => Self::Snapshot(volume),
            _ => Self::Table,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Volume => "volume",
            Self::Snapshot(_) => "snapshot",
        }
    }

    pub fn not_found(self, name: &str) -> Error {
        Error::NotFound { kind: self.name(), name: name.to_owned() }
    }

    /// Adds the object's name to the error of a call that found the object deleted.
    pub fn add_name(self, name: &str, error: Error) -> Error {
        if matches!(&error, Error::NotFound { name, .. } if name.is_empty()) { self.not_found(name) } else { error }
    }
}

#[derive(Clone, Copy)]
pub enum Key<'a> {
    Named(Kind, &'a str),
    Orphan(ObjectId),
    /// The rollback in progress of the volume with this id. The value is the snapshot's entry.
    Rollback(ObjectId),
}

const SETTING: u8 = b'z';

fn setting_key(key: &str) -> Vec<u8> {
    [&[SETTING], key.as_bytes()].concat()
}

/// The setting that says how a table or volume is exported, and to whom. It follows the object through a renaming.
pub fn export_setting(kind: &str, name: &str) -> String {
    format!("export/{kind}/{name}")
}

impl Key<'_> {
    fn encode(self) -> Vec<u8> {
        let (letter, id, name) = match self {
            Self::Named(Kind::Table, name) => (b't', None, name),
            Self::Named(Kind::Volume, name) => (b'v', None, name),
            Self::Named(Kind::Snapshot(volume), name) => (b's', Some(volume), name),
            Self::Orphan(id) => (b'x', Some(id), ""),
            Self::Rollback(volume) => (b'r', Some(volume), ""),
        };
        [letter].into_iter().chain(id.into_iter().flat_map(|id| id.0.to_le_bytes())).chain(name.bytes()).collect()
    }
}

/// The whole catalog at one moment. Each list is in the order of creation.
#[derive(Default)]
pub struct Catalog {
    pub named: Vec<(String, CatalogEntry)>,
    pub orphans: Vec<CatalogEntry>,
    /// The snapshots to which volumes are being rolled back.
    pub rollbacks: Vec<CatalogEntry>,
}

impl Catalog {
    async fn read(shard: &Shard) -> Result<Self> {
        let (mut catalog, mut rest) = (Self::default(), Some(KeyRange { start: Vec::new(), end: Some(vec![SETTING]) }));
        while let Some(range) = rest {
            let found = shard.trees.scan(ObjectId::CATALOG, range, false, Wanted::up_to(usize::MAX)).await?;
            for (key, value) in &found.rows {
                let name = |from| String::from_utf8_lossy(key.get(from..).unwrap_or_default()).into_owned();
                let entry = decode(key, value)?;
                match key.first() {
                    Some(b'x') => catalog.orphans.push(entry),
                    Some(b'r') => catalog.rollbacks.push(entry),
                    Some(b's') => catalog.named.push((name(3), entry)),
                    _ => catalog.named.push((name(1), entry)),
                }
            }
            rest = found.rest;
        }
        catalog.named.sort_by_key(|(_, entry)| entry.born);
        catalog.orphans.sort_by_key(|entry| entry.born);
        Ok(catalog)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &(String, CatalogEntry)> {
        self.named.iter().filter(move |(_, entry)| Kind::of(entry.shape) == kind)
    }

    /// Every object, whether named or an orphan.
    pub fn all(&self) -> impl Iterator<Item = &CatalogEntry> {
        self.named.iter().map(|(_, entry)| entry).chain(&self.orphans)
    }

    /// A volume's layers, oldest first, with those of snapshots that are being deleted.
    pub fn layers(&self, volume: ObjectId) -> Vec<ObjectId> {
        let mut layers: Vec<_> = self.all().filter(|entry| Kind::of(entry.shape) == Kind::Snapshot(volume)).collect();
        layers.sort_by_key(|entry| entry.born);
        layers.into_iter().map(|entry| entry.id).collect()
    }

    /// A volume's layers from `first` on, oldest first.
    pub fn layers_from(&self, volume: ObjectId, first: ObjectId) -> Vec<ObjectId> {
        self.layers(volume).into_iter().skip_while(|&layer| layer != first).collect()
    }
}

fn decode(key: &[u8], value: &[u8]) -> Result<CatalogEntry> {
    let what = || format!("the catalog's entry \"{}\"", key.escape_ascii());
    CatalogEntry::decode(value).map_err(|why| Error::damaged(what(), why))
}

/// Reads and changes the catalog from shard 0's reactor, where no caller can cancel the work.
#[derive(Clone)]
pub struct CatalogTask {
    pub shard: Rc<Shard>,
    pub shards: Arc<Shards>,
}

impl CatalogTask {
    /// Reads the whole catalog. A change is not shown before it is durable, as other shards would start to act on it.
    pub async fn read(&self) -> Result<Catalog> {
        let _turn = self.shard.catalog_turn.acquire(1).await;
        Catalog::read(&self.shard).await
    }

    pub async fn get(&self, key: Key<'_>) -> Result<Option<CatalogEntry>> {
        let _turn = self.shard.catalog_turn.acquire(1).await;
        self.peek(key).await
    }

    async fn peek(&self, key: Key<'_>) -> Result<Option<CatalogEntry>> {
        let key = key.encode();
        self.shard
            .trees
            .get(ObjectId::CATALOG, &key, ReadPurpose::Plain)
            .await?
            .map(|value| decode(&key, &value))
            .transpose()
    }

    pub async fn look_up(&self, kind: Kind, name: &str) -> Result<CatalogEntry> {
        self.get(Key::Named(kind, name)).await?.ok_or_else(|| kind.not_found(name))
    }

    /// Makes these changes durable together, in a full pool too.
    pub async fn commit(&self, changes: &[(Key<'_>, Option<CatalogEntry>)]) -> Result<()> {
        let _turn = self.shard.catalog_turn.acquire(1).await;
        self.write(changes, true).await
    }

    async fn write(&self, changes: &[(Key<'_>, Option<CatalogEntry>)], must: bool) -> Result<()> {
        let update = |(key, entry): &(Key, Option<CatalogEntry>)| Update {
            key: key.encode(),
            value: entry.as_ref().map(CatalogEntry::encode),
        };
        self.shard.dense_objects.set(None);
        self.shard.update_catalog(&changes.iter().map(update).collect::<Vec<_>>(), must).await
    }

    async fn refuse_duplicate(&self, kind: Kind, name: &str) -> Result<()> {
        let existing = self.peek(Key::Named(kind, name)).await?;
        existing.map_or(Ok(()), |_| Err(Error::Exists { kind: kind.name(), name: name.to_owned() }))
    }

    /// Adds a new object, which shards serve at once. Unless it is `whole`, it is an orphan until
    /// [`Self::assign_name`].
    pub async fn create(&self, name: &str, shape: Shape, whole: bool) -> Result<CatalogEntry> {
        crate::config::check_name(name)?;
        let (kind, superblock) = (Kind::of(shape), &self.shards.superblock);
        let _turn = self.shard.catalog_turn.acquire(1).await;
        self.refuse_duplicate(kind, name).await?;
        let (count, id) = self.count_and_free_id().await?;
        // Every checkpoint has an account of each object, and must stay a small part of the log.
        let most = (u64::from(superblock.log_slots) * 4).min(u16::MAX.into());
        let what = "the number of tables, volumes and snapshots (at most one for each KiB of `log_size`)";
        check_limit(what, u64::from(count) + 1, most)?;
        let id = id.expect("the limit on objects leaves an id free");

        let born = self.shard.store.log.head().0;
        let unique = u128::from(born + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
        let uuid = uuid::Builder::from_random_bytes((u128::from_le_bytes(superblock.pool) ^ unique).to_le_bytes());
        let entry = CatalogEntry { id: ObjectId(id), born, uuid: uuid.into_uuid().into_bytes(), shape };
        let key = if whole { Key::Named(kind, name) } else { Key::Orphan(entry.id) };
        self.write(&[(key, Some(entry))], false).await?;
        self.shard.dense_objects.set((id == count + 1).then_some(id));
        self.serve(vec![entry]).await.map(|()| entry)
    }

    /// The number of objects, and the lowest id that none has. The caller must have the catalog's turn.
    async fn count_and_free_id(&self) -> Result<(u16, Option<u16>)> {
        if let Some(count) = self.shard.dense_objects.get() {
            return Ok((count, count.checked_add(1)));
        }
        let mut ids: Vec<_> = Catalog::read(&self.shard).await?.all().map(|entry| entry.id.0).collect();
        ids.sort_unstable();
        Ok((ids.len().try_into().unwrap_or(u16::MAX), (1..=u16::MAX).find(|id| ids.binary_search(id).is_err())))
    }

    /// Renames a table or volume in one commit, in a full pool too.
    pub async fn rename(&self, kind: Kind, name: &str, new_name: &str) -> Result<()> {
        crate::config::check_name(new_name)?;
        let (entry, _claim) = self.claim(kind, name).await?;
        let _turn = self.shard.catalog_turn.acquire(1).await;
        self.refuse_duplicate(kind, new_name).await?;
        let [old, new] = [name, new_name].map(|name| setting_key(&export_setting(kind.name(), name)));
        let export = self.shard.trees.get(ObjectId::CATALOG, &old, ReadPurpose::Plain).await?;
        let updates = [
            (Key::Named(kind, name).encode(), None),
            (Key::Named(kind, new_name).encode(), Some(entry.encode())),
            (old, None),
            (new, export),
        ];
        self.shard.update_catalog(&updates.map(|(key, value)| Update { key, value }), true).await
    }

    /// Gives an orphan its name, unless another object has taken the name meanwhile.
    pub async fn assign_name(&self, name: &str, entry: CatalogEntry) -> Result<()> {
        let (kind, _turn) = (Kind::of(entry.shape), self.shard.catalog_turn.acquire(1).await);
        self.refuse_duplicate(kind, name).await?;
        self.write(&[(Key::Orphan(entry.id), None), (Key::Named(kind, name), Some(entry))], true).await
    }
}

impl Pool {
    pub(super) async fn on_catalog<R, F>(&self, work: impl FnOnce(CatalogTask) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let shards = self.shards.clone();
        self.shards.call(0, move |shard| work(CatalogTask { shard, shards })).await
    }

    pub(super) async fn catalog(&self) -> Result<Catalog> {
        self.on_catalog(async |task| task.read().await).await
    }

    /// Reads a setting: bytes that the appliance keeps in the pool for itself.
    pub(crate) async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let key = setting_key(key);
        let get = async move |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            shard.trees.get(ObjectId::CATALOG, &key, ReadPurpose::Plain).await
        };
        self.shards.call(0, get).await
    }

    /// Stores or removes a setting, durably. This works in a full pool, as deleting a volume may need it.
    pub(crate) async fn set_setting(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        let update = Update { key: setting_key(key), value };
        let set = async move |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            shard.update_catalog(&[update], true).await
        };
        self.shards.call(0, set).await
    }
}
