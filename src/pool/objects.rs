//! Creates, finds, lists and deletes tables and volumes by name.

use super::catalog::Kind;
use super::{Pool, Table, Volume};
use crate::base::error::{Error, Result, check_limit};
use crate::base::size::show_size;
use crate::config::{Config, TableConfig, VolumeConfig, check_volume};
use crate::format::{CatalogEntry, SLOT_BYTES, Shape};
use crate::volume::Stripes;

impl Pool {
    /// Creates an empty table. A pool has at most 65,535 tables, volumes and snapshots together, and at most one for
    /// each KiB of a shard's log.
    pub async fn create_table(&self, table: &TableConfig) -> Result<Table> {
        let shard_prefix = table.shard_prefix.unwrap_or(0);
        check_limit("the shard prefix's length", shard_prefix.into(), Table::MAX_KEY_BYTES as u64)?;
        let entry = self.create(&table.name, Shape::Tree { shard_prefix, engine: table.engine }).await?;
        Ok(Table::new(self.shards.clone(), &table.name, entry))
    }

    /// Creates a volume that reads as zeros and takes no room.
    pub async fn create_volume(&self, volume: &VolumeConfig) -> Result<Volume> {
        check_volume(volume.size, volume.block_size)?;
        let (blocks, sector_bytes) = (volume.size / SLOT_BYTES as u64, volume.block_size);
        let shape = Shape::Volume { blocks, sector_bytes, stripe_blocks: Stripes::DEFAULT_BLOCKS };
        Volume::open(self.shards.clone(), &volume.name, self.create(&volume.name, shape).await?).await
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
        let catalog = self.catalog().await?;
        Ok(catalog.of_kind(Kind::Table).map(|(name, entry)| Table::new(self.shards.clone(), name, *entry)).collect())
    }

    /// All volumes, oldest first.
    pub async fn volumes(&self) -> Result<Vec<Volume>> {
        let mut volumes = Vec::new();
        for (name, entry) in self.catalog().await?.of_kind(Kind::Volume) {
            match Volume::open(self.shards.clone(), name, *entry).await {
                Err(Error::NotFound { .. }) => {}
                volume => volumes.push(volume?),
            }
        }
        Ok(volumes)
    }

    /// Gives a volume a new size, which its handles then show. Volumes never shrink.
    pub async fn grow_volume(&self, name: &str, size: u64) -> Result<()> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.grow(&name, size).await).await
    }

    /// Deletes a table with all its keys, and returns when its room is free. The table's handles then fail with
    /// [`Error::NotFound`]. This works in a full pool.
    pub async fn delete_table(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.delete(Kind::Table, &name).await).await
    }

    /// Deletes a volume as [`Pool::delete_table`] deletes a table. A volume that has snapshots is refused. Its clones
    /// and copies are not affected.
    pub async fn delete_volume(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.delete(Kind::Volume, &name).await).await
    }

    /// Tables, volumes and snapshots, oldest first. A snapshot goes by `volume@name`.
    pub(super) async fn objects(&self) -> Result<Vec<(String, CatalogEntry)>> {
        let named = self.catalog().await?.named;
        let full_name = |(name, entry): &(String, CatalogEntry)| match Kind::of(entry.shape) {
            Kind::Snapshot(volume) => {
                let volume = named.iter().find(|(_, entry)| entry.id == volume).map_or("", |(name, _)| name);
                (format!("{volume}@{name}"), *entry)
            }
            _ => (name.clone(), *entry),
        };
        Ok(named.iter().map(full_name).collect())
    }

    async fn look_up(&self, kind: Kind, name: &str) -> Result<CatalogEntry> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.look_up(kind, &name).await).await
    }

    async fn create(&self, name: &str, shape: Shape) -> Result<CatalogEntry> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.create(&name, shape, true).await).await
    }

    /// Creates what the config names and the pool lacks. A volume is grown to its configured size, and never shrunk.
    pub(super) async fn create_configured(&self, config: &Config) -> Result<()> {
        let differs = |kind: Kind, name: &str, key: &str, value: &dyn std::fmt::Display| {
            let kind = kind.name();
            Error::Setup(format!(
                "{kind} {name:?} was created with `{key}` {value}, which cannot change; correct the config"
            ))
        };
        for wanted @ VolumeConfig { name, .. } in &config.volumes {
            let volume = match self.volume(name).await {
                Err(Error::NotFound { .. }) => self.create_volume(wanted).await?,
                found => found?,
            };
            if volume.block_size() != wanted.block_size {
                return Err(differs(Kind::Volume, name, "block_size", &volume.block_size()));
            }
            if wanted.size < volume.size() {
                let size = show_size(volume.size());
                tracing::warn!("volume {name:?} keeps its {size}: the config asks for less, and volumes never shrink");
            } else if wanted.size > volume.size() {
                self.grow_volume(name, wanted.size).await?;
            }
        }
        for table in &config.tables {
            match self.look_up(Kind::Table, &table.name).await.map(|entry| entry.shape) {
                Err(Error::NotFound { .. }) => drop(self.create_table(table).await?),
                Ok(Shape::Tree { shard_prefix, .. }) if shard_prefix != table.shard_prefix.unwrap_or(0) => {
                    return Err(differs(Kind::Table, &table.name, "shard_prefix", &shard_prefix));
                }
                Ok(Shape::Tree { engine, .. }) if engine != table.engine => {
                    return Err(differs(Kind::Table, &table.name, "engine", &engine.name()));
                }
                found => drop(found?),
            }
        }
        Ok(())
    }
}
