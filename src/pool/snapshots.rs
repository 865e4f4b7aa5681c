//! Snapshots of volumes, their clones, and the room that each owns or shares.

use std::rc::Rc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::catalog::{CatalogTask, Kind};
use super::{Pool, Volume};
use crate::base::error::Result;
use crate::format::{SLOT_BYTES, Shape};
use crate::shard::Shard;

/// The room that a volume or snapshot sees, in bytes after compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sharing {
    /// The bytes in blocks that nothing else refers to. Deleting the volume or snapshot frees this much.
    pub own: u64,
    /// The bytes in blocks that a snapshot, a clone or a copy has too. Each place that has such a block counts it.
    pub shared: u64,
}

/// A volume as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// The snapshot's name, which is unique within its volume.
    pub name: String,
    /// When the snapshot was taken, in seconds since the start of 1970 (UTC).
    pub taken: u64,
    /// The volume's size when the snapshot was taken, in bytes.
    pub size: u64,
    /// The room that the snapshot owns and shares.
    #[serde(flatten)]
    pub space: Sharing,
}

/// A volume's room and its snapshots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeSpace {
    /// The room that the volume owns and shares.
    #[serde(flatten)]
    pub space: Sharing,
    /// The volume's snapshots, oldest first.
    pub snapshots: Vec<Snapshot>,
}

impl Pool {
    /// Keeps what a volume holds now, as a crash at this moment would leave it if its cache were not volatile. The
    /// snapshot is durable when this returns. Writes to the volume wait while those under way finish, and no data is
    /// written.
    pub async fn snapshot(&self, volume: &str, name: &str) -> Result<()> {
        let (volume, name) = (volume.to_owned(), name.to_owned());
        // The simulation has no calendar.
        let now = self.runtime.as_ref().and_then(|_| SystemTime::UNIX_EPOCH.elapsed().ok()).unwrap_or_default();
        self.on_catalog(async move |task| task.snapshot(&volume, &name, now.as_secs()).await).await
    }

    /// Creates a volume that starts with a snapshot's contents and shares its blocks. The clone depends on neither the
    /// snapshot nor its volume. This writes no data, but takes time for each block.
    pub async fn clone_snapshot(&self, volume: &str, snapshot: &str, name: &str) -> Result<Volume> {
        let names = [volume, snapshot, name].map(str::to_owned);
        let entry =
            self.on_catalog(async move |task| task.clone_snapshot(&names[0], &names[1], &names[2]).await).await?;
        Volume::open(self.shards.clone(), name, entry).await
    }

    /// Gives a volume a snapshot's contents, atomically even across a crash. The volume's reads and writes wait
    /// meanwhile. The volume keeps its size and all its snapshots, later ones too. This works in a full pool.
    pub async fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        let (volume, snapshot) = (volume.to_owned(), snapshot.to_owned());
        self.on_catalog(async move |task| task.roll_back(&volume, &snapshot).await).await
    }

    /// Deletes a snapshot, and returns when the blocks that only it had are free. This works in a full pool.
    pub async fn delete_snapshot(&self, volume: &str, snapshot: &str) -> Result<()> {
        let (volume, snapshot) = (volume.to_owned(), snapshot.to_owned());
        self.on_catalog(async move |task| task.delete_snapshot(&volume, &snapshot).await).await
    }

    /// The names of a volume's snapshots, oldest first. Unlike [`Pool::volume_space`], this reads no map.
    pub(crate) async fn snapshot_names(&self, volume: &str) -> Result<Vec<String>> {
        let kind = Kind::Snapshot(self.look_up(Kind::Volume, volume).await?.id);
        Ok(self.catalog().await?.of_kind(kind).map(|(name, _)| name.clone()).collect())
    }

    /// A handle that reads a snapshot as if it were a volume named `volume@snapshot`. Nothing may be written through
    /// it.
    pub(crate) async fn snapshot_reader(&self, volume: &str, snapshot: &str) -> Result<Volume> {
        let origin = self.look_up(Kind::Volume, volume).await?;
        let entry = self.look_up(Kind::Snapshot(origin.id), snapshot).await?;
        Volume::open_view(self.shards.clone(), &format!("{volume}@{snapshot}"), entry, origin).await
    }

    /// Lists a volume's snapshots, with the room of each. Where anything is shared, it reads all their maps.
    pub async fn volume_space(&self, volume: &str) -> Result<VolumeSpace> {
        let volume = volume.to_owned();
        self.on_catalog(async move |task| list(&task, &volume).await).await
    }
}

async fn list(task: &CatalogTask, volume: &str) -> Result<VolumeSpace> {
    let (volume, _claim) = task.claim(Kind::Volume, volume).await?;
    let catalog = task.read().await?;
    let mut chain = catalog.layers(volume.id);
    chain.push(volume.id);
    let measured = chain.clone();
    let measure = async move |shard: Rc<Shard>| {
        shard.blocks.buffer.drain().await;
        shard.blocks.shares(&measured).await
    };
    let shards = task.shards.control_all(measure).await?;
    let space_of = |id| {
        let shares = shards.iter().flat_map(|shares| shares.iter().zip(&chain)).filter(|(_, object)| **object == id);
        shares.fold(Sharing::default(), |sum, (share, _)| Sharing {
            own: sum.own + share.own,
            shared: sum.shared + share.shared,
        })
    };
    let snapshots = catalog.of_kind(Kind::Snapshot(volume.id)).filter_map(|(name, entry)| {
        let Shape::Snapshot { blocks, taken, .. } = entry.shape else { return None };
        Some(Snapshot { name: name.clone(), taken, size: blocks * SLOT_BYTES as u64, space: space_of(entry.id) })
    });
    Ok(VolumeSpace { space: space_of(volume.id), snapshots: snapshots.collect() })
}
