//! A shard's work on volumes, each piece of it admitted first. The caller has entered the volumes.

use super::{Shard, Use};
use crate::base::error::Result;
use crate::format::ObjectId;
use crate::reactor::yield_now;
use crate::volume::{Blocks, Run};

/// What a copied block may add to the map, with its mirror.
const COPY_GROWTH: u64 = 64;

impl Shard {
    /// Writes bytes of one stripe, and says whether it did: with `expected`, only if those bytes are there.
    pub async fn write(
        &self,
        entered: Use,
        (volume, offset): (ObjectId, u64),
        data: Vec<u8>,
        expected: Option<Vec<u8>>,
        durable: bool,
    ) -> Result<bool> {
        let writer = self.enter(1 + data.len() / 4096).await?;
        let Some(write) = self.blocks.prepare(volume, offset, data, expected).await? else { return Ok(false) };
        let promise = self.admit(write.growth).await?;
        self.blocks.commit(write);
        drop((promise, writer, entered));
        if durable {
            self.blocks.flush().await;
        }
        Ok(true)
    }

    pub async fn trim(&self, _entered: Use, volume: ObjectId, offset: u64, len: u64) -> Result<()> {
        let _writer = self.enter(1).await?;
        self.blocks.trim(volume, offset, len).await?;
        self.publish_usage(true);
        Ok(())
    }

    pub async fn copy(&self, _entered: Use, runs: &[Run]) -> Result<()> {
        let _writer = self.enter(runs.len()).await?;
        let _promise = self.admit(runs.iter().map(|run| run.target.count * COPY_GROWTH).sum()).await?;
        self.blocks.copy(&[], runs).await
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
