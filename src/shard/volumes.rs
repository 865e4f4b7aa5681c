//! A shard's work on volumes, each piece of it admitted first.

use super::{Access, Handle, Shard};
use crate::error::Result;
use crate::format::ObjectId;
use crate::reactor::yield_now;
use crate::volume::{Blocks, Run};

/// What a copied block may add to the map, with its mirror.
const COPY_GROWTH: u64 = 64;

impl Shard {
    pub async fn read(&self, volume: Handle, offset: u64, len: usize) -> Result<Vec<u8>> {
        let _use = self.objects.enter(volume, Access::Read).await?;
        self.blocks.read(volume.id, offset, len).await
    }

    /// Writes bytes of one stripe. Returns how many blocks the volume has mapped in this shard, as do trim, copy and
    /// flush.
    pub async fn write(&self, volume: Handle, offset: u64, data: Vec<u8>, durable: bool) -> Result<u64> {
        let entered = self.objects.enter(volume, Access::Write).await?;
        let writer = self.enter(1 + data.len() / 4096).await?;
        let write = self.blocks.prepare(volume.id, offset, data).await?;
        let promise = self.admit(write.growth).await?;
        self.blocks.commit(write);
        drop((promise, writer, entered));
        if durable {
            self.blocks.flush().await;
        }
        Ok(self.blocks.mapped(volume.id))
    }

    pub async fn trim(&self, volume: Handle, offset: u64, len: u64) -> Result<u64> {
        let _use = self.objects.enter(volume, Access::Write).await?;
        let _writer = self.enter(1).await?;
        self.blocks.trim(volume.id, offset, len).await?;
        self.publish_usage(true);
        Ok(self.blocks.mapped(volume.id))
    }

    pub async fn copy(&self, source: Handle, target: Handle, runs: &[Run]) -> Result<u64> {
        let _uses = self.objects.enter_both(source, target).await?;
        let _writer = self.enter(runs.len()).await?;
        let _promise = self.admit(runs.iter().map(|run| run.target.count * COPY_GROWTH).sum()).await?;
        self.blocks.copy(&[], runs).await?;
        Ok(self.blocks.mapped(target.id))
    }

    pub async fn flush(&self, volume: Handle) -> Result<u64> {
        let _use = self.objects.enter(volume, Access::Read).await?;
        self.blocks.flush().await;
        Ok(self.blocks.mapped(volume.id))
    }

    /// Gives `target` every block that `chain` has, durably. Unless it `must`, a full pool refuses.
    pub async fn restore(&self, chain: &[ObjectId], target: ObjectId, must: bool) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let _writer = self.enter(1).await?;
            let _promise = self.admit(if must { 0 } else { Blocks::COPY_BLOCKS * COPY_GROWTH }).await?;
            next = self.blocks.restore(chain, target, from).await?;
        }
        self.store.log.sync().await;
        Ok(())
    }

    /// Empties a layer into the one before it.
    pub async fn merge(&self, layer: ObjectId, older: ObjectId) -> Result<()> {
        let mut next = Some(0);
        while let Some(from) = next {
            let _writer = self.enter(1).await?;
            next = self.blocks.merge(layer, older, from).await?;
            yield_now().await;
        }
        Ok(())
    }
}
