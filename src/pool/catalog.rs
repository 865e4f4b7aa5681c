//! The names of tables and volumes. They stand in one table on shard 0, so making one is a single commit.

use std::rc::Rc;

use super::{Pool, Table, Volume};
use crate::btree::{KeyRange, Update};
use crate::config::{Config, TableConfig, VolumeConfig, check_name, check_volume, show_size};
use crate::error::{Error, Result, check_limit};
use crate::format::{CatalogEntry, ObjectId, SLOT_BYTES, Shape};
use crate::shard::Shard;
use crate::volume::Stripes;

/// Tables and volumes have names of their own, told apart by the key's first byte.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table = b't' as isize,
    Volume = b'v' as isize,
}

impl Kind {
    pub fn of(shape: Shape) -> Self {
        if let Shape::Volume { .. } = shape { Self::Volume } else { Self::Table }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Table { "table" } else { "volume" }
    }

    fn key(self, name: &str) -> Vec<u8> {
        [&[self as u8], name.as_bytes()].concat()
    }
}

fn decode(key: &[u8], value: &[u8]) -> Result<(String, CatalogEntry)> {
    let name = String::from_utf8_lossy(key.get(1..).unwrap_or_default()).into_owned();
    let entry =
        CatalogEntry::decode(value).map_err(|why| Error::damaged(format!("the catalog's entry for {name:?}"), why))?;
    Ok((name, entry))
}

/// In the order of their creation.
async fn read_all(shard: &Shard) -> Result<Vec<(String, CatalogEntry)>> {
    let (mut entries, mut rest) = (Vec::new(), Some(KeyRange::default()));
    while let Some(range) = rest {
        let found = shard.trees.scan(ObjectId::CATALOG, range, false, usize::MAX).await?;
        for (key, value) in &found.rows {
            entries.push(decode(key, value)?);
        }
        rest = found.rest;
    }
    entries.sort_by_key(|(_, entry)| entry.id);
    Ok(entries)
}

async fn store(shard: &Shard, name: &str, entry: CatalogEntry) -> Result<CatalogEntry> {
    let update = Update { key: Kind::of(entry.shape).key(name), value: Some(entry.encode()) };
    shard.update(ObjectId::CATALOG, &[update], true).await.map(|()| entry)
}

impl Pool {
    /// Creates an empty table. A pool has at most 65,535 tables and volumes together, and at most one for each KiB of
    /// a shard's log.
    pub async fn create_table(&self, table: &TableConfig) -> Result<Table> {
        let shard_prefix = table.shard_prefix.unwrap_or(0);
        check_limit("the shard prefix's length", shard_prefix.into(), Table::MAX_KEY_BYTES as u64)?;
        let entry = self.create(&table.name, Shape::Tree { shard_prefix }).await?;
        Ok(Table::new(self.shards.clone(), &table.name, entry))
    }

    /// Creates a volume that reads as zeros and takes no room.
    pub async fn create_volume(&self, volume: &VolumeConfig) -> Result<Volume> {
        check_volume(volume.size, volume.block_size)?;
        let (blocks, sector_bytes) = (volume.size / SLOT_BYTES as u64, volume.block_size);
        let entry = self
            .create(&volume.name, Shape::Volume { blocks, sector_bytes, stripe_blocks: Stripes::DEFAULT_BLOCKS })
            .await?;
        Volume::open(self.shards.clone(), &volume.name, entry).await
    }

    /// The table of this name.
    pub async fn table(&self, name: &str) -> Result<Table> {
        Ok(Table::new(self.shards.clone(), name, self.look_up(Kind::Table, name).await?))
    }

    /// The volume of this name.
    pub async fn volume(&self, name: &str) -> Result<Volume> {
        Volume::open(self.shards.clone(), name, self.look_up(Kind::Volume, name).await?).await
    }

    /// All tables, oldest first.
    pub async fn tables(&self) -> Result<Vec<Table>> {
        let tables = self.objects().await?.into_iter().filter(|(_, entry)| Kind::of(entry.shape) == Kind::Table);
        Ok(tables.map(|(name, entry)| Table::new(self.shards.clone(), &name, entry)).collect())
    }

    /// All volumes, oldest first.
    pub async fn volumes(&self) -> Result<Vec<Volume>> {
        let mut volumes = Vec::new();
        for (name, entry) in
            self.objects().await?.into_iter().filter(|(_, entry)| Kind::of(entry.shape) == Kind::Volume)
        {
            volumes.push(Volume::open(self.shards.clone(), &name, entry).await?);
        }
        Ok(volumes)
    }

    pub(super) async fn objects(&self) -> Result<Vec<(String, CatalogEntry)>> {
        let list = async |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            read_all(&shard).await
        };
        self.shards.call(0, list).await
    }

    async fn look_up(&self, kind: Kind, name: &str) -> Result<CatalogEntry> {
        let key = kind.key(name);
        let get = async move |shard: Rc<Shard>| {
            // An entry is not shown before it is durable, as other shards would start to use its id.
            let _turn = shard.catalog_turn.acquire(1).await;
            let value = shard.trees.get(ObjectId::CATALOG, &key).await?;
            value.map(|value| decode(&key, &value)).transpose()
        };
        let found = self.shards.call(0, get).await?;
        found.map(|(_, entry)| entry).ok_or_else(|| Error::NotFound { kind: kind.name(), name: name.to_owned() })
    }

    async fn create(&self, name: &str, shape: Shape) -> Result<CatalogEntry> {
        check_name(name)?;
        let (name, kind, pool) = (name.to_owned(), Kind::of(shape), self.uuid());
        // Every checkpoint has an account of each, and must stay a small part of the log.
        let most = (u64::from(self.shards.superblock.log_slots) * 4).min(u16::MAX.into());
        let create = async move |shard: Rc<Shard>| {
            let _turn = shard.catalog_turn.acquire(1).await;
            if shard.trees.get(ObjectId::CATALOG, &kind.key(&name)).await?.is_some() {
                return Err(Error::Exists { kind: kind.name(), name });
            }
            let id = read_all(&shard).await?.last().map_or(1, |(_, last)| u64::from(last.id.0) + 1);
            check_limit("the number of tables and volumes (at most one for each KiB of `log_size`)", id, most)?;
            // No two objects of a pool are created at one position of the log.
            let unique =
                u128::from(shard.store.log.head().0 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
            let uuid = uuid::Builder::from_random_bytes((u128::from_le_bytes(pool) ^ unique).to_le_bytes());
            store(&shard, &name, CatalogEntry { id: ObjectId(id as u16), uuid: uuid.into_uuid().into_bytes(), shape })
                .await
        };
        self.shards.call(0, create).await
    }

    /// Creates what the config names and the pool lacks. A volume is grown to its configured size, and never shrunk.
    pub(super) async fn create_configured(&self, config: &Config) -> Result<()> {
        let differs = |kind: Kind, name: &str, key: &str, value: u32| {
            let kind = kind.name();
            Error::Setup(format!(
                "{kind} {name:?} was created with `{key}` {value}, which cannot change; correct the config"
            ))
        };
        for volume in &config.volumes {
            let mut entry = match self.look_up(Kind::Volume, &volume.name).await {
                Err(Error::NotFound { .. }) => {
                    self.create_volume(volume).await?;
                    continue;
                }
                found => found?,
            };
            let Shape::Volume { blocks, sector_bytes, .. } = &mut entry.shape else { continue };
            if *sector_bytes != volume.block_size {
                return Err(differs(Kind::Volume, &volume.name, "block_size", *sector_bytes));
            }
            let size = *blocks * SLOT_BYTES as u64;
            if volume.size < size {
                tracing::warn!(
                    "volume {:?} keeps its {}: the config asks for less, and volumes never shrink",
                    volume.name,
                    show_size(size)
                );
            } else if volume.size > size {
                *blocks = volume.size / SLOT_BYTES as u64;
                let name = volume.name.clone();
                self.shards.call(0, async move |shard| store(&shard, &name, entry).await).await?;
            }
        }
        for table in &config.tables {
            match self.look_up(Kind::Table, &table.name).await.map(|entry| entry.shape) {
                Err(Error::NotFound { .. }) => drop(self.create_table(table).await?),
                Ok(Shape::Tree { shard_prefix }) if shard_prefix != table.shard_prefix.unwrap_or(0) => {
                    return Err(differs(Kind::Table, &table.name, "shard_prefix", shard_prefix.into()));
                }
                found => drop(found?),
            }
        }
        Ok(())
    }
}
