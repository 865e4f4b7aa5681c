//! How much a shard holds of puts whose leaves it has not changed yet, and the task that keeps it at that.
//!
//! Held rows are safe in the log, for as long as it takes. So they take none of the pool's room until their leaves take
//! them in, and that waits if the pool is full.

use std::cell::Cell;
use std::time::Duration;

use super::Shard;
use crate::btree::Bounds;
use crate::error::Result;
use crate::format::{Lsn, PageId, SLOT_BYTES};
use crate::reactor::{Semaphore, yield_now};

/// Memory is shared out in so many parts.
const PARTS: usize = 32;
/// The parts that the cached nodes always have.
const NODES_LEAST: usize = 4;
/// A leaf's read and write, counted in reads.
const REWRITE_COST: u64 = 4;
/// The part of the log's budget that held rows may fill, which bounds what checkpoints must log anew.
const LOG_SHARE: u64 = 4;
/// Nothing is held in the last such part of the pool's capacity, so that replaced long values free their room in time.
const MARGIN: i64 = 32;
/// Leaves take their rows in while those are beyond so many sixteenths of their bounds.
const ABSORB_AT: usize = 15;
/// How many leaves are read at once.
const BATCH: usize = 64;
const TICK: Duration = Duration::from_millis(2);
const IDLE_TICK: Duration = Duration::from_millis(10);
/// How long leaves rest after none of a batch could be read.
const AFTER_DAMAGE: Duration = Duration::from_secs(1);

pub struct Share {
    is_wanted: bool,
    /// Of the memory that the map leaves.
    parts: Cell<usize>,
    /// First puts, and reads of nodes that had just left the cache, when the share was last weighed.
    seen: Cell<(u64, u64)>,
    /// Held while leaves take rows in, so that their table is not erased meanwhile.
    pub turn: Semaphore,
}

impl Share {
    pub fn new(is_wanted: bool) -> Self {
        Self { is_wanted, parts: Cell::new(PARTS / 2), seen: Cell::default(), turn: Semaphore::new(1) }
    }

    /// Moves one part to whichever side would save more transfers with it. Twice the memory would halve the rewrites
    /// of leaves, or save the reads of those that had just left.
    fn weigh(&self, now: (u64, u64), memory: usize) {
        let (first_puts, returns) = (now.0 - self.seen.get().0, now.1 - self.seen.get().1);
        if first_puts + returns < (memory / SLOT_BYTES / 8).max(256) as u64 {
            return;
        }
        self.seen.set(now);
        let parts = self.parts.get();
        let holding_wins = REWRITE_COST * first_puts / 2 * (PARTS - parts) as u64 > returns * parts as u64;
        self.parts.set(if holding_wins { parts + 1 } else { parts - 1 }.clamp(1, PARTS - NODES_LEAST));
    }
}

impl Shard {
    /// Sets the bounds of held rows, which share `memory` with the cached nodes.
    pub(super) fn bound_held(&self, memory: usize) {
        let (share, trees, space) = (&self.held_share, &self.trees, self.store.zones.space());
        share.weigh((trees.holding.first_puts.get(), trees.cache.returns()), memory);
        let capacity = space.capacity().cast_signed();
        let has_room = space.stored() + space.promised() < capacity - capacity / MARGIN;
        let log = u64::from(self.store.log.size()) * SLOT_BYTES as u64;
        let log_bytes = (self.checkpointing.log_budget.unwrap_or(log).min(log) / LOG_SHARE) as usize;
        let bounds = Bounds { weight: memory / PARTS * share.parts.get(), log_bytes };
        trees.holding.bounds.set(if share.is_wanted && has_room { bounds } else { Bounds::default() });
    }

    /// Returns only if the pool stops.
    pub(super) async fn absorb_continuously(&self) -> Result<()> {
        loop {
            let leaves = match self.trees.holds_beyond(ABSORB_AT) {
                true => self.trees.held.borrow_mut().choose(BATCH, self.store.log.head()),
                false => Vec::new(),
            };
            match self.absorb(&leaves).await? {
                Some(unread) if unread < leaves.len() => yield_now().await,
                Some(_) if !leaves.is_empty() => self.reactor.sleep(AFTER_DAMAGE).await,
                _ if self.trees.holds_beyond(ABSORB_AT - 1) => self.reactor.sleep(TICK).await,
                _ => self.reactor.sleep(IDLE_TICK).await,
            }
        }
    }

    /// Has the leaves take in all that is held now, as far as they can be read and the pool has room.
    pub(super) async fn absorb_everything(&self) -> Result<()> {
        let leaves = self.trees.held.borrow().leaves();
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
        let _turn = self.held_share.turn.acquire(1).await;
        match self.fits((leaves.len() * SLOT_BYTES) as u64) {
            true => self.trees.absorb_all(leaves).await.map(Some),
            false => Ok(None),
        }
    }

    /// Logs anew the held rows that recovery would not find from `target` on.
    pub(super) async fn carry_held(&self, target: Lsn) {
        let log = &self.store.log;
        while (0..BATCH).all(|_| self.trees.carry_oldest(target)) {
            log.progress.until(|| log.has_buffer_room()).await;
            yield_now().await;
        }
    }
}
