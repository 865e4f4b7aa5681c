//! Admission control: backpressure on writers, and where a full pool says no.
//!
//! Whatever is admitted can be written: pages still in memory count against the capacity with their full size. Only
//! growth is ever refused, so deletes, trims and overwrites that take no more room go on in a full pool.

use std::cell::Cell;
use std::time::Duration;

use super::Shard;
use crate::base::error::{Error, Result};
use crate::btree::Update;
use crate::reactor::{Permit, Semaphore};

/// Bounds the pinned nodes and staged bytes of all writers together. A key, or a kibibyte, weighs one.
const WEIGHT: usize = 2048;
/// A shard tells the others about its usage when that has moved by this much.
const USAGE_STEP: i64 = 64 << 10;
/// How long a writer waits, before it is refused, for other shards to write out pages that may take less room than was
/// promised.
const WAIT_FOR_OTHER_SHARDS: Duration = Duration::from_millis(100);
/// How long a writer waits for the merges of its own shard, which may find rows that have been deleted or overwritten.
const WAIT_FOR_MERGES: Duration = Duration::from_secs(10);
const RECHECK: Duration = Duration::from_millis(1);

#[doc(alias = "backpressure")]
pub struct Admission {
    writers: Semaphore,
    closed: Cell<bool>,
    /// Writers queue here while they must wait, so that only the first keeps looking.
    turnstile: Semaphore,
    /// The most that dirty nodes may weigh.
    dirty_limit: usize,
    /// What admitted writers have not yet put into a cache or buffer.
    promised: Cell<u64>,
    /// What the first writer at the turnstile is waiting to be promised.
    wanted: Cell<u64>,
    /// The stored and promised bytes that the device has been told of.
    published: Cell<(i64, i64)>,
    /// Whether a writer has been refused since there last was room.
    refusing: Cell<bool>,
}

pub struct Promise<'a>(&'a Admission, u64);

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        self.0.promised.set(self.0.promised.get() - self.1);
    }
}

impl Admission {
    pub fn new(dirty_limit: usize) -> Self {
        Self {
            writers: Semaphore::new(WEIGHT),
            closed: Cell::new(false),
            turnstile: Semaphore::new(1),
            dirty_limit,
            promised: Cell::new(0),
            wanted: Cell::new(0),
            published: Cell::new((0, 0)),
            refusing: Cell::new(false),
        }
    }

    /// Lets the writers that have entered finish, and no more in.
    pub async fn close(&self) {
        self.closed.set(true);
        self.writers.acquire(WEIGHT).await;
    }
}

impl Shard {
    /// Lets writers in, in the order of their arrival.
    pub(super) async fn enter(&self, weight: usize) -> Result<Permit<'_>> {
        assert!(self.started.get(), "a writer has reached a shard that is still being recovered");
        let permit = self.admission.writers.acquire(weight.min(WEIGHT)).await;
        if self.admission.closed.get() { Err(Error::Closed) } else { Ok(permit) }
    }

    /// Lets a writer of tables in, and waits until the shard can take its updates. Deletes alone are never refused.
    pub(super) async fn admit_updates<'a>(
        &self,
        updates: impl Iterator<Item = &'a Update> + Clone,
    ) -> Result<(Permit<'_>, Promise<'_>)> {
        let mut puts =
            updates.clone().filter_map(|update| Some(update.key.len() + update.value.as_ref()?.len())).peekable();
        let (adds, bytes) = (puts.peek().is_some(), puts.sum::<usize>());
        let writer = self.enter(updates.count() + bytes.min(256 << 10) / 1024).await?;
        Ok((writer, self.admit(if adds { bytes as u64 + 1 } else { 0 }).await?))
    }

    /// Waits until the shard can take a write that raises the pool's charge by `growth`.
    pub(super) async fn admit(&self, growth: u64) -> Result<Promise<'_>> {
        if !self.is_ready() || (growth > 0 && !self.fits(growth)) {
            Box::pin(self.wait_for_admission(growth)).await?;
        }
        self.admission.promised.set(self.admission.promised.get() + growth);
        if growth > 0 {
            self.admission.refusing.set(false);
        }
        Ok(Promise(&self.admission, growth))
    }

    fn is_ready(&self) -> bool {
        self.store.log.has_room()
            && self.trees.cache.dirty_weight() <= self.admission.dirty_limit
            && self.trees.cache.has_room()
            && self.store.map.has_room()
            && self.store.may_schedule_free()
            && self.store.space().users_may_write()
    }

    async fn wait_for_admission(&self, growth: u64) -> Result<()> {
        let (admission, store, nodes) = (&self.admission, &self.store, &self.trees.cache);
        let _turn = admission.turnstile.acquire(1).await;
        let mut waiting_since = None;
        loop {
            while !self.is_ready() {
                nodes.needs_writing.notify();
                store.log.progress.until(|| store.log.has_room()).await;
                nodes.room_freed.until(|| nodes.dirty_weight() <= admission.dirty_limit && nodes.has_room()).await;
                store.wait_for_memory().await;
                store.reaped.until(|| store.may_schedule_free()).await;
                store.zones.wait_until(|| store.space().users_may_write()).await?;
            }
            if growth == 0 || self.fits(growth) {
                admission.wanted.set(0);
                return Ok(());
            }

            // What is in memory may take less room once it is written, or free some.
            admission.wanted.set(growth);
            nodes.needs_writing.notify();
            self.blocks.buffer.hurry();
            let (space, (_, own)) = (store.space(), self.publish_usage(true));
            let waited = self.reactor.now() - *waiting_since.get_or_insert(self.reactor.now());
            let patience = if self.lsm.make_room() { WAIT_FOR_MERGES } else { 10 * WAIT_FOR_OTHER_SHARDS };
            let own_unsettled = own > admission.promised.get().cast_signed() && waited < patience;
            let any_unsettled = space.promised() > 0 && waited < WAIT_FOR_OTHER_SHARDS && !admission.refusing.get();
            if own_unsettled || any_unsettled {
                self.reactor.sleep(RECHECK).await;
                continue;
            }
            admission.wanted.set(0);
            let fits_once_written =
                space.stored() + (admission.promised.get() + growth).cast_signed() <= space.capacity().cast_signed();
            admission.refusing.set(!fits_once_written);
            return if fits_once_written { Ok(()) } else { Err(Error::Full) };
        }
    }

    pub(super) fn fits(&self, growth: u64) -> bool {
        let (space, (stored, promised)) = (self.store.space(), self.publish_usage(false));
        let published = self.admission.published.get();
        let total = space.stored() + space.promised() + (stored - published.0) + (promised - published.1);
        total + growth.cast_signed() <= space.capacity().cast_signed()
    }

    /// The shard's stored and promised bytes. The device hears of them if they have moved far, or `always`.
    pub(super) fn publish_usage(&self, always: bool) -> (i64, i64) {
        let ledger = self.store.ledger();
        let of_tables = self.trees.cache.dirty_weight() as u64 + self.lsm.unsettled_bytes();
        let unsettled = of_tables + self.blocks.buffer.growth() + ledger.scheduled_frees.len() as u64;
        let usage = (ledger.total.charge.cast_signed(), (unsettled + self.admission.promised.get()).cast_signed());
        let published = self.admission.published.get();
        let moved = (usage.0 - published.0, usage.1 - published.1);
        if moved.0.abs() + moved.1.abs() > if always { 0 } else { USAGE_STEP } {
            self.store.space().add_usage(moved.0, moved.1);
            self.admission.published.set(usage);
        }
        usage
    }

    /// Whether dirty nodes should be written though neither memory nor the log asks for it.
    pub(super) fn is_too_dirty(&self) -> bool {
        let dirty = self.trees.cache.dirty_weight();
        dirty > self.admission.dirty_limit / 8 * 7 || (dirty > 0 && !self.fits(self.admission.wanted.get()))
    }
}
