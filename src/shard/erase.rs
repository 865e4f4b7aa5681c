//! Frees all that a deleted table, volume or snapshot has in one shard. The work may be started again after a crash.

use super::Shard;
use crate::base::error::Result;
use crate::format::{ObjectId, PageId, PageRange, Record};

impl Shard {
    /// Frees an object on which no call is at work. Once this succeeds, the object's id can be given to another. If
    /// damage makes it fail, all else has been freed.
    pub async fn erase(&self, object: ObjectId) -> Result<()> {
        let store = &self.store;
        let writer = self.enter(1).await?;
        self.blocks.buffer.drain().await;
        self.lsm.forget(object).await;
        let turn = self.absorbing.acquire(1).await;
        store.reaped.until(|| !store.ledger().scheduled_frees.keys().any(|first| first.is_of(object))).await;
        self.trees.forget(object);
        store.record(&Record::Erased(object));
        drop((turn, writer));

        let spaces: Vec<_> = {
            let ledger = store.ledger();
            ledger.spaces.keys().chain(ledger.links.keys()).copied().filter(|space| space.is_of(object)).collect()
        };
        let mut outcome = Ok(());
        for first in spaces {
            outcome = outcome.and(store.unmap(PageRange { first, count: PageId::INDEXES }).await);
        }
        store.written_for.borrow_mut().remove(&object);
        self.publish_usage(true);
        store.log.protect().await;
        outcome
    }
}
