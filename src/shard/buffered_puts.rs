//! How large a shard's buffer of puts may grow, and the task that has leaves absorb the puts to keep it so.
//!
//! Buffered puts are safe in the log, for as long as it takes. So they take none of the pool's room until their leaves
//! absorb them, and absorbing waits if the pool is full.

use std::time::Duration;

use super::Shard;
use crate::base::error::Result;
use crate::btree::Bounds;
use crate::format::{Lsn, PageId, SLOT_BYTES};
use crate::reactor::yield_now;

/// The part of the log's budget that buffered puts may fill, which bounds what checkpoints must log anew.
const LOG_SHARE: u64 = 3;
/// No put is buffered in the last such part of the pool's capacity, so that replaced long values free their room in
/// time.
const MARGIN: i64 = 32;
/// Leaves absorb their puts while the buffer is beyond this share of its bounds.
const ABSORB_AT: f64 = 15.0 / 16.0;
/// How many leaves are read at once. Users' reads queue behind them, so the number is small until the bounds come near.
const LEAST_BATCH: usize = 8;
const BATCH: usize = 128;
const TICK: Duration = Duration::from_micros(500);
const IDLE_TICK: Duration = Duration::from_millis(10);
/// How long leaves rest after none of a batch could be read.
const AFTER_DAMAGE: Duration = Duration::from_secs(1);

impl Shard {
    /// Sets the bounds of the put buffer, whose share of the memory is `weight`.
    pub(super) fn bound_put_buffer(&self, weight: usize) {
        let space = self.store.space();
        let capacity = space.capacity().cast_signed();
        let has_room = space.stored() + space.promised() < capacity - capacity / MARGIN;
        let log = u64::from(self.store.log.size()) * SLOT_BYTES as u64;
        let log_bytes = (self.checkpointing.log_budget.unwrap_or(log).min(log) / LOG_SHARE) as usize;
        let bounds = if self.buffers_puts && has_room { Bounds { weight, log_bytes } } else { Bounds::default() };
        self.trees.buffering.bounds.set(bounds);
    }

    /// Has leaves absorb their puts whenever the buffer nears its bounds, until the pool stops.
    pub(super) async fn absorb_continuously(&self) -> Result<()> {
        let mut last_head = Lsn(0);
        loop {
            let head = std::mem::replace(&mut last_head, self.store.log.head());
            let urgency = (self.trees.buffer_share() - ABSORB_AT) / (1.0 - ABSORB_AT);
            let count = ((urgency * BATCH as f64) as usize).clamp(LEAST_BATCH, BATCH);
            let leaves = match urgency > 0.0 {
                true => self.trees.put_buffer.borrow_mut().choose(count, self.store.log.head()),
                false => Vec::new(),
            };
            match self.absorb(&leaves).await? {
                Some(unread) if unread < leaves.len() => yield_now().await,
                Some(_) if !leaves.is_empty() => self.reactor.sleep(AFTER_DAMAGE).await,
                _ if urgency > -1.0 && self.store.log.head() > head => self.reactor.sleep(TICK).await,
                _ => self.reactor.sleep(IDLE_TICK).await,
            }
        }
    }

    /// Has the leaves absorb all puts that are buffered now, as far as the leaves can be read and the pool has room.
    pub(super) async fn absorb_everything(&self) -> Result<()> {
        let leaves = self.trees.put_buffer.borrow().leaves();
        for leaves in leaves.chunks(BATCH) {
            if self.absorb(leaves).await?.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// How many of the leaves could not be read, or `None` if the pool has no room for what they may grow by.
    async fn absorb(&self, leaves: &[PageId]) -> Result<Option<usize>> {
        if leaves.is_empty() {
            return Ok(Some(0));
        }
        self.admit(0).await?;
        let _turn = self.absorbing.acquire(1).await;
        match self.fits((leaves.len() * SLOT_BYTES) as u64) {
            true => self.trees.absorb_all(leaves).await.map(Some),
            false => Ok(None),
        }
    }

    /// Logs anew the buffered puts that recovery would not find from `target` on.
    pub(super) async fn carry_buffered(&self, target: Lsn) {
        let log = &self.store.log;
        while (0..BATCH).all(|_| self.trees.carry_oldest(target)) {
            log.progress.until(|| log.has_buffer_room()).await;
            yield_now().await;
        }
    }
}
