//! Creates, finds, lists and deletes tables and volumes by name.

use rustc_hash::FxHashMap;

use super::catalog::Kind;
use super::{Pool, Table, Volume};
use crate::base::error::{Error, Result, check_limit};
use crate::config::{TableConfig, VolumeConfig, check_volume};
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

    /// Gives a table another name. Its handles go on working, and keep the old name for their messages.
    pub async fn rename_table(&self, name: &str, new_name: &str) -> Result<()> {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.on_catalog(async move |task| task.rename(Kind::Table, &name, &new_name).await).await
    }

    /// Renames a volume as [`Pool::rename_table`] renames a table. The volume keeps its snapshots.
    pub async fn rename_volume(&self, name: &str, new_name: &str) -> Result<()> {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        self.on_catalog(async move |task| task.rename(Kind::Volume, &name, &new_name).await).await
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
        let names: FxHashMap<_, _> = named.iter().map(|(name, entry)| (entry.id, name.as_str())).collect();
        let full_name = |(name, entry): &(String, CatalogEntry)| match Kind::of(entry.shape) {
            Kind::Snapshot(volume) => (format!("{}@{name}", names.get(&volume).unwrap_or(&"")), *entry),
            _ => (name.clone(), *entry),
        };
        Ok(named.iter().map(full_name).collect())
    }

    pub(super) async fn look_up(&self, kind: Kind, name: &str) -> Result<CatalogEntry> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.look_up(kind, &name).await).await
    }

    async fn create(&self, name: &str, shape: Shape) -> Result<CatalogEntry> {
        let name = name.to_owned();
        self.on_catalog(async move |task| task.create(&name, shape, true).await).await
    }
}
