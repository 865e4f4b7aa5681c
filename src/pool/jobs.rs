//! Changes to the catalog that take every shard and several steps: deletions, snapshots, clones and rollbacks.
//!
//! Each job first puts its intent into the catalog, and each step is idempotent. So after a crash the job is finished
//! or undone, in the background. Jobs on one volume and its snapshots take turns.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::{Catalog, CatalogTask, Key, Kind};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::base::size::show_apart;
use crate::format::{CatalogEntry, ObjectId, SLOT_BYTES, Shape};
use crate::shard::{Claim, Pause, Shard};

impl CatalogTask {
    /// Runs a step on every shard.
    async fn everywhere(&self, step: impl AsyncFnOnce(&Shard) -> Result<()> + Clone + Send + 'static) -> Result<()> {
        self.shards.control_all(async move |shard: Rc<Shard>| step(&shard).await).await.map(drop)
    }

    async fn pause(&self, volume: ObjectId, pause: Pause) -> Result<()> {
        let in_shard = async move |shard: &Shard| {
            let drain = matches!(pause, Pause::Writes | Pause::All);
            shard.objects.pause(volume, pause).await;
            if drain {
                shard.blocks.buffer.drain().await;
            }
            Ok(())
        };
        self.everywhere(in_shard).await
    }

    pub async fn serve(&self, entries: Vec<CatalogEntry>) -> Result<()> {
        let size = |shape| match shape {
            Shape::Volume { blocks, .. } | Shape::Snapshot { blocks, .. } => blocks * SLOT_BYTES as u64,
            Shape::Tree { .. } => 0,
        };
        let sized: Vec<_> =
            entries.into_iter().map(|entry| (entry, Arc::new(AtomicU64::new(size(entry.shape))))).collect();
        let add = async move |shard: &Shard| {
            for (entry, size) in sized {
                if let Shape::Tree { engine: Engine::Lsm, .. } = entry.shape {
                    shard.lsm.serve(entry.id);
                }
                shard.objects.add(&entry, size);
            }
            Ok(())
        };
        self.everywhere(add).await
    }

    /// Makes every shard keep a volume's old blocks for its newest snapshot that has a name.
    async fn set_layers(&self, catalog: &Catalog, volume: ObjectId, gone: Option<ObjectId>) -> Result<()> {
        let newest = catalog.of_kind(Kind::Snapshot(volume)).last();
        let mut layers = newest.map_or_else(Vec::new, |(_, newest)| catalog.layers_from(volume, newest.id));
        let mut chain = catalog.layers(volume);
        [&mut layers, &mut chain].into_iter().for_each(|list| list.retain(|&layer| Some(layer) != gone));
        let set = async move |shard: &Shard| {
            shard.blocks.layers.edit_chain(volume, |old| *old = chain);
            shard.blocks.set_layers(volume, layers);
            Ok(())
        };
        self.everywhere(set).await
    }

    /// Makes the shards serve what the catalog has, and with `resume` starts on the jobs that a crash has left.
    pub async fn open(self, resume: bool) -> Result<()> {
        let catalog = self.read().await?;
        self.serve(catalog.named.iter().map(|(_, entry)| *entry).collect()).await?;
        let mut volumes: Vec<_> = catalog.all().filter_map(|entry| volume_of(entry.shape)).collect();
        volumes.sort_unstable();
        volumes.dedup();
        for volume in volumes {
            self.set_layers(&catalog, volume, None).await?;
        }
        if !resume {
            return Ok(());
        }
        for &snapshot in &catalog.rollbacks {
            let volume = family(&snapshot);
            self.pause(volume, Pause::All).await?;
            self.resume(volume, async move |task| task.finish_rollback(volume).await);
        }
        for entry in catalog.orphans {
            self.resume(family(&entry), async move |task| task.free_orphan(entry).await);
        }
        Ok(())
    }

    fn resume(&self, family: ObjectId, job: impl AsyncFnOnce(&Self) -> Result<()> + 'static) {
        let task = self.clone();
        self.shard.jobs.spawn(&self.shard.reactor, async move {
            let _claim = task.shard.objects.claim(family).await;
            if let Err(error) = job(&task).await
                && error.is_media_error()
            {
                tracing::warn!("a deletion or rollback cannot be finished: {error}");
            }
        });
    }

    /// Waits for the turn to work on a table or volume.
    pub async fn claim(&self, kind: Kind, name: &str) -> Result<(CatalogEntry, Claim<'_>)> {
        loop {
            let id = self.look_up(kind, name).await?.id;
            let claim = self.shard.objects.claim(id).await;
            let entry = self.look_up(kind, name).await?;
            if entry.id == id {
                return Ok((entry, claim));
            }
        }
    }

    pub async fn grow(&self, name: &str, size: u64) -> Result<()> {
        let (mut entry, _claim) = self.claim(Kind::Volume, name).await?;
        let Shape::Volume { blocks, sector_bytes, .. } = &mut entry.shape else { return Ok(()) };
        crate::config::check_volume(size, *sector_bytes)?;
        let now = std::mem::replace(blocks, size / SLOT_BYTES as u64) * SLOT_BYTES as u64;
        if size < now {
            let [now, size] = show_apart(now, size);
            return Err(Error::Invalid(format!("volume {name:?} has {now}, and cannot shrink to {size}")));
        }
        self.commit(&[(Key::Named(Kind::Volume, name), Some(entry))]).await?;
        self.shard.objects.size((&entry).into())?.store(size, Relaxed);
        Ok(())
    }

    pub async fn delete(&self, kind: Kind, name: &str) -> Result<()> {
        let (entry, _claim) = self.claim(kind, name).await?;
        let catalog = self.read().await?;
        if let Some((snapshot, _)) = catalog.of_kind(Kind::Snapshot(entry.id)).next() {
            return Err(Error::Invalid(format!(
                "volume {name:?} has snapshots, such as {snapshot:?}; delete them first"
            )));
        }
        for &layer in catalog.orphans.iter().filter(|layer| volume_of(layer.shape) == Some(entry.id)) {
            self.free_if_possible(layer).await?;
        }
        self.commit(&[(Key::Named(kind, name), None), (Key::Orphan(entry.id), Some(entry))]).await?;
        self.free_if_possible(entry).await
    }

    pub async fn delete_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        let (CatalogEntry { id: volume, .. }, _claim) = self.claim(Kind::Volume, volume).await?;
        let entry = self.look_up(Kind::Snapshot(volume), name).await?;
        let mut changes = vec![(Key::Named(Kind::Snapshot(volume), name), None), (Key::Orphan(entry.id), Some(entry))];
        let gives_up = self.get(Key::Rollback(volume)).await? == Some(entry);
        changes.extend(gives_up.then_some((Key::Rollback(volume), None)));
        self.commit(&changes).await?;
        if gives_up {
            self.pause(volume, Pause::Nothing).await?;
        }
        self.free_if_possible(entry).await
    }

    /// Frees an orphan as far as damage allows. Damage does not undo a deletion: the rest is tried again when the pool
    /// is next opened.
    async fn free_if_possible(&self, entry: CatalogEntry) -> Result<()> {
        match self.free_orphan(entry).await {
            Err(error) if error.is_media_error() => tracing::warn!("a deleted object keeps some of its room: {error}"),
            result => return result,
        }
        Ok(())
    }

    /// Frees an orphan's pages, and then removes it from the catalog.
    async fn free_orphan(&self, entry: CatalogEntry) -> Result<()> {
        let (id, catalog) = (entry.id, self.read().await?);
        if !catalog.orphans.contains(&entry) {
            return Ok(());
        }
        let retire = async move |shard: &Shard| {
            shard.objects.remove(id).await;
            Ok(())
        };
        self.everywhere(retire).await?;
        if let Some(volume) = volume_of(entry.shape) {
            self.set_layers(&catalog, volume, None).await?;
            let is_seen = catalog.of_kind(Kind::Snapshot(volume)).any(|(_, snapshot)| snapshot.born < entry.born);
            let older = catalog.layers(volume).into_iter().take_while(|&layer| layer != id).last();
            if let Some(older) = older.filter(|_| is_seen) {
                self.everywhere(async move |shard| shard.merge(id, older).await).await?;
            }
            self.set_layers(&catalog, volume, Some(id)).await?;
        }
        self.everywhere(async move |shard| shard.erase(id).await).await?;
        // A volume's id must not go to another object while damage keeps one of its layers there.
        if catalog.layers(id).is_empty() { self.commit(&[(Key::Orphan(id), None)]).await } else { Ok(()) }
    }

    /// Names an orphan once `make` has filled it. If either step fails, frees the orphan.
    async fn finish(&self, name: &str, entry: CatalogEntry, make: impl Future<Output = Result<()>>) -> Result<()> {
        let made = async {
            make.await?;
            self.assign_name(name, entry).await
        };
        let result = made.await;
        if result.is_err() {
            self.free_if_possible(entry).await?;
        }
        result
    }

    pub async fn snapshot(&self, volume_name: &str, name: &str, taken: u64) -> Result<()> {
        let (CatalogEntry { id: volume, shape, .. }, _claim) = self.claim(Kind::Volume, volume_name).await?;
        let Shape::Volume { blocks, .. } = shape else { return Err(Kind::Volume.not_found(volume_name)) };
        if self.get(Key::Rollback(volume)).await?.is_some() {
            return Err(Error::Invalid(format!(
                "volume {volume_name:?} is in the middle of a rollback; repeat that first"
            )));
        }
        let entry = self.create(name, Shape::Snapshot { volume, blocks, taken }, false).await?;
        let cut = async {
            // No shard goes on before all have stopped, so no write is in the snapshot without all that it followed.
            self.pause(volume, Pause::Writes).await?;
            let go_on = async move |shard: &Shard| {
                shard.blocks.layers.edit_chain(volume, |chain| chain.push(entry.id));
                shard.blocks.set_layers(volume, vec![entry.id]);
                shard.objects.pause(volume, Pause::Nothing).await;
                shard.store.log.protect().await;
                Ok(())
            };
            self.everywhere(go_on).await
        };
        self.finish(name, entry, cut).await
    }

    pub async fn clone_snapshot(&self, volume: &str, snapshot: &str, name: &str) -> Result<CatalogEntry> {
        let (CatalogEntry { id: volume, mut shape, .. }, _claim) = self.claim(Kind::Volume, volume).await?;
        let snapshot = self.look_up(Kind::Snapshot(volume), snapshot).await?;
        if let (Shape::Volume { blocks, .. }, Shape::Snapshot { blocks: then, .. }) = (&mut shape, snapshot.shape) {
            *blocks = then;
        }
        let mut chain = self.read().await?.layers_from(volume, snapshot.id);
        chain.push(volume);
        let entry = self.create(name, shape, false).await?;
        let fill = self.everywhere(async move |shard| shard.restore(&chain, entry.id, false).await);
        self.finish(name, entry, fill).await.map(|()| entry)
    }

    pub async fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        let (CatalogEntry { id: volume, .. }, _claim) = self.claim(Kind::Volume, volume).await?;
        let snapshot = self.look_up(Kind::Snapshot(volume), snapshot).await?;
        self.commit(&[(Key::Rollback(volume), Some(snapshot))]).await?;
        self.finish_rollback(volume).await
    }

    /// Carries out the rollback that the catalog records. A volume that is half rolled back serves nothing.
    async fn finish_rollback(&self, volume: ObjectId) -> Result<()> {
        self.pause(volume, Pause::All).await?;
        let restore = async {
            let Some(snapshot) = self.get(Key::Rollback(volume)).await? else { return Ok(()) };
            let chain = self.read().await?.layers_from(volume, snapshot.id);
            self.everywhere(async move |shard| shard.restore(&chain, volume, true).await).await?;
            self.commit(&[(Key::Rollback(volume), None)]).await
        };
        let result = restore.await.map_err(|error| match error.is_media_error() {
            true => Error::damaged(
                "the volume",
                format!("its rollback stopped, as {error}; repeat it, or delete the snapshot"),
            ),
            false => error,
        });
        self.pause(volume, result.clone().map_or_else(Pause::Broken, |()| Pause::Nothing)).await?;
        result
    }
}

fn volume_of(shape: Shape) -> Option<ObjectId> {
    if let Shape::Snapshot { volume, .. } = shape { Some(volume) } else { None }
}

/// The object that a job on `entry` must claim: a snapshot's volume, or else the object itself.
fn family(entry: &CatalogEntry) -> ObjectId {
    volume_of(entry.shape).unwrap_or(entry.id)
}
