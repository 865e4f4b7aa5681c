//! Changes to the anchors of an open pool: a shard's log head, and the pool's feature bits.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use super::{Anchors, Space};
use crate::base::error::{Error, Result};
use crate::device::Drive;
use crate::format::{Features, LogHead};
use crate::reactor::{Mailbox, Semaphore};

enum Change {
    /// The log head of the shard with this place among those of the device.
    Head(usize, LogHead),
    Enable(Features),
}

/// Writes one data device's anchor for all shards. It lives with the device's first shard.
pub struct AnchorWriter {
    drive: Rc<Drive>,
    space: Arc<Space>,
    /// Taken by the call that is writing.
    anchors: Cell<Option<Anchors>>,
    /// The changes that have come in since the last write began.
    waiting: RefCell<Vec<Change>>,
    turn: Semaphore,
}

impl AnchorWriter {
    pub fn new(drive: Rc<Drive>, space: Arc<Space>, anchors: Anchors) -> Self {
        Self { drive, space, anchors: Cell::new(Some(anchors)), waiting: RefCell::default(), turn: Semaphore::new(1) }
    }

    /// Makes the log head of the device's `shard`th shard durable.
    pub async fn set_head(&self, shard: usize, head: LogHead) -> Result<()> {
        self.apply(Change::Head(shard, head)).await
    }

    /// Returns once the change is durable. Calls that wait together share one write.
    async fn apply(&self, change: Change) -> Result<()> {
        self.waiting.borrow_mut().push(change);
        let _turn = self.turn.acquire(1).await;
        self.drive.health.check()?;
        let mut anchors = self.anchors.take().ok_or(Error::Closed)?;
        let mut has_changed = false;
        for change in self.waiting.take() {
            let anchor = &mut anchors.anchor;
            match change {
                Change::Head(shard, head) => anchor.logs[shard] = head,
                Change::Enable(features) if anchor.features.contains(features) => continue,
                Change::Enable(features) => anchor.features |= features,
            }
            has_changed = true;
        }
        if has_changed {
            anchors.write(&self.drive, &self.space).await.map_err(|error| self.drive.health.fail(error))?;
        }
        self.anchors.set(Some(anchors));
        Ok(())
    }
}

/// One shard's way to the pool's feature bits.
pub struct PoolFeatures {
    /// The bits that this shard knows to be durable on every data device.
    enabled: Cell<Features>,
    /// By data device.
    writers: Vec<Mailbox<AnchorWriter>>,
}

impl PoolFeatures {
    /// `enabled` are the bits that the pool had when it was opened. Opening writes them to every data device.
    pub fn new(enabled: Features, writers: Vec<Mailbox<AnchorWriter>>) -> Self {
        Self { enabled: Cell::new(enabled), writers }
    }

    /// Returns once these bits are durable on every data device. Only then may a record that needs them be written.
    pub async fn enable(&self, features: Features) -> Result<()> {
        if !self.enabled.get().contains(features) {
            let enable = async move |writer: Rc<AnchorWriter>| writer.apply(Change::Enable(features)).await;
            join_all(self.writers.iter().map(|writer| writer.call(enable)))
                .await
                .into_iter()
                .collect::<Result<()>>()?;
            self.enabled.set(self.enabled.get() | features);
        }
        Ok(())
    }
}
