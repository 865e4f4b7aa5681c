//! What the pool has: one table on shard 0, so that each change to it is a single commit.
//!
//! An object that is being made or deleted has no name, and stands among the dying. Whatever is still there when the
//! pool opens is deleted then.

use std::rc::Rc;
use std::sync::Arc;

use super::Pool;
use crate::base::error::{Error, Result, check_limit};
use crate::btree::{KeyRange, Reader, Update, Wanted};
use crate::format::{CatalogEntry, ObjectId, Shape};
use crate::shard::{Shard, Shards};

/// Each kind has names of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    Volume,
    /// Of this volume.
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

    /// Puts its name into the error of a call that found this object deleted.
    pub fn blame(self, name: &str, error: Error) -> Error {
        if matches!(&error, Error::NotFound { name, .. } if name.is_empty()) { self.not_found(name) } else { error }
    }
}

#[derive(Clone, Copy)]
pub enum Key<'a> {
    Named(Kind, &'a str),
    Dying(ObjectId),
    /// Of this volume. The value is the snapshot's.
    Rollback(ObjectId),
}

const SETTING: u8 = b'z';

impl Key<'_> {
    fn encode(self) -> Vec<u8> {
        let (letter, id, name) = match self {
            Self::Named(Kind::Table, name) => (b't', None, name),
            Self::Named(Kind::Volume, name) => (b'v', None, name),
            Self::Named(Kind::Snapshot(volume), name) => (b's', Some(volume), name),
            Self::Dying(id) => (b'x', Some(id), ""),
            Self::Rollback(volume) => (b'r', Some(volume), ""),
        };
        [letter].into_iter().chain(id.into_iter().flat_map(|id| id.0.to_le_bytes())).chain(name.bytes()).collect()
    }
}

/// The whole catalog at one moment. Each list is in the order of creation.
#[derive(Default)]
pub struct Catalog {
    pub named: Vec<(String, CatalogEntry)>,
    pub dying: Vec<CatalogEntry>,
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
                    Some(b'x') => catalog.dying.push(entry),
                    Some(b'r') => catalog.rollbacks.push(entry),
                    Some(b's') => catalog.named.push((name(3), entry)),
                    _ => catalog.named.push((name(1), entry)),
                }
            }
            rest = found.rest;
        }
        catalog.named.sort_by_key(|(_, entry)| entry.born);
        catalog.dying.sort_by_key(|entry| entry.born);
        Ok(catalog)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &(String, CatalogEntry)> {
        self.named.iter().filter(move |(_, entry)| Kind::of(entry.shape) == kind)
    }

    /// Named or dying.
    pub fn all(&self) -> impl Iterator<Item = &CatalogEntry> {
        self.named.iter().map(|(_, entry)| entry).chain(&self.dying)
    }

    /// A volume's layers, oldest first, with those of snapshots that are being deleted.
    pub fn layers(&self, volume: ObjectId) -> Vec<ObjectId> {
        let mut layers: Vec<_> = self.all().filter(|entry| Kind::of(entry.shape) == Kind::Snapshot(volume)).collect();
        layers.sort_by_key(|entry| entry.born);
        layers.into_iter().map(|entry| entry.id).collect()
    }

    /// Those from this one on.
    pub fn layers_from(&self, volume: ObjectId, first: ObjectId) -> Vec<ObjectId> {
        self.layers(volume).into_iter().skip_while(|&layer| layer != first).collect()
    }
}

fn decode(key: &[u8], value: &[u8]) -> Result<CatalogEntry> {
    let what = || format!("the catalog's entry \"{}\"", key.escape_ascii());
    CatalogEntry::decode(value).map_err(|why| Error::damaged(what(), why))
}

/// Works on the catalog from shard 0's reactor, where no caller can cancel it.
#[derive(Clone)]
pub struct Clerk {
    pub shard: Rc<Shard>,
    pub shards: Arc<Shards>,
}

impl Clerk {
    /// A change is not shown before it is durable, as other shards would start to act on it.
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
            .get(ObjectId::CATALOG, &key, Reader::Plain)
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
        self.shard.update_catalog(&changes.iter().map(update).collect::<Vec<_>>(), must).await
    }

    async fn refuse_twin(&self, kind: Kind, name: &str) -> Result<()> {
        let twin = self.peek(Key::Named(kind, name)).await?;
        twin.map_or(Ok(()), |_| Err(Error::Exists { kind: kind.name(), name: name.to_owned() }))
    }

    /// Enters a new object, which shards serve at once. Unless it is `whole`, it is dying until [`Self::christen`].
    pub async fn create(&self, name: &str, shape: Shape, whole: bool) -> Result<CatalogEntry> {
        crate::config::check_name(name)?;
        let (kind, superblock) = (Kind::of(shape), &self.shards.superblock);
        let _turn = self.shard.catalog_turn.acquire(1).await;
        self.refuse_twin(kind, name).await?;
        let mut ids: Vec<_> = Catalog::read(&self.shard).await?.all().map(|entry| entry.id.0).collect();
        // Every checkpoint has an account of each, and must stay a small part of the log.
        let most = (u64::from(superblock.log_slots) * 4).min(u16::MAX.into());
        let what = "the number of tables, volumes and snapshots (at most one for each KiB of `log_size`)";
        check_limit(what, ids.len() as u64 + 1, most)?;
        ids.sort_unstable();
        let id = (1..=u16::MAX).find(|id| ids.binary_search(id).is_err()).expect("there are fewer than that");

        let born = self.shard.store.log.head().0;
        let unique = u128::from(born + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
        let uuid = uuid::Builder::from_random_bytes((u128::from_le_bytes(superblock.pool) ^ unique).to_le_bytes());
        let entry = CatalogEntry { id: ObjectId(id), born, uuid: uuid.into_uuid().into_bytes(), shape };
        let key = if whole { Key::Named(kind, name) } else { Key::Dying(entry.id) };
        self.write(&[(key, Some(entry))], false).await?;
        self.serve(vec![entry]).await.map(|()| entry)
    }

    /// Gives a dying object its name, unless another has taken that meanwhile.
    pub async fn christen(&self, name: &str, entry: CatalogEntry) -> Result<()> {
        let (kind, _turn) = (Kind::of(entry.shape), self.shard.catalog_turn.acquire(1).await);
        self.refuse_twin(kind, name).await?;
        self.write(&[(Key::Dying(entry.id), None), (Key::Named(kind, name), Some(entry))], true).await
    }
}

impl Pool {
    pub(super) async fn clerk<R, F>(&self, work: impl FnOnce(Clerk) -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let shards = self.shards.clone();
        self.shards.call(0, move |shard| work(Clerk { shard, shards })).await
    }

    pub(super) async fn catalog(&self) -> Result<Catalog> {
        self.clerk(async |clerk| clerk.read().await).await
    }

    /// Bytes that the appliance keeps in the pool for itself.
    pub(crate) async fn setting(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let key = [&[SETTING], key.as_bytes()].concat();
        let get = async move |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            shard.trees.get(ObjectId::CATALOG, &key, Reader::Plain).await
        };
        self.shards.call(0, get).await
    }

    /// Durable when it returns. It works in a full pool, as deleting a volume may need it.
    pub(crate) async fn set_setting(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        let update = Update { key: [&[SETTING], key.as_bytes()].concat(), value };
        let set = async move |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            shard.update_catalog(&[update], true).await
        };
        self.shards.call(0, set).await
    }
}
