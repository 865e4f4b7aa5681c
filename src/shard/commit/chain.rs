//! The commit protocol: the chain of calls that takes a commit from shard to shard, and each shard's work in it.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{LocalBoxFuture, join};

use super::Part;
use crate::base::error::{Error, Result};
use crate::btree::Staged;
use crate::format::{ObjectId, Record, Vote};
use crate::shard::{Shard, Shards};

/// Why a transaction has certainly not committed.
#[derive(Debug)]
pub enum Refusal {
    /// The transaction conflicts with another over this key of this table.
    Conflict(ObjectId, Vec<u8>),
    /// This table has been deleted.
    Deleted(ObjectId),
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// How a commit ended. The outer error means that the pool has stopped, and that only the next opening will tell
/// whether the transaction has committed.
type Outcome = Result<Result<(), Refusal>>;

/// A retried transaction's reservation of its keys and ranges, which ends when this value is dropped.
pub struct Reservation {
    _in_shards: Vec<oneshot::Sender<()>>,
}

/// What one shard hands to the next.
struct Handoff {
    shards: Arc<Shards>,
    /// The parts that are still to be visited, each with its shard, in ascending order of shard.
    rest: VecDeque<(usize, Part)>,
    seniority: u64,
    durable: bool,
    /// Whether the transaction writes anywhere.
    writes: bool,
    votes: Vec<Vote>,
    /// One receiver for each earlier shard, which fires when that shard's vote, or what was read there, is durable.
    flushes: Vec<oneshot::Receiver<()>>,
}

impl Handoff {
    async fn pass_on(mut self) -> Outcome {
        let Some((next, part)) = self.rest.pop_front() else { return Ok(Ok(())) };
        self.shards.clone().call(next, move |shard| take_part(shard, part, self)).await
    }
}

/// Runs a shard's part of a commit. The future is boxed, as it is recursive.
fn take_part(shard: Rc<Shard>, part: Part, handoff: Handoff) -> LocalBoxFuture<'static, Outcome> {
    Box::pin(async move { Ok(shard.take_part(Rc::new(part), handoff).await) })
}

impl Shards {
    /// Commits a transaction. `parts` has the transaction's part for each shard that it touched.
    pub async fn commit(self: &Arc<Self>, parts: BTreeMap<usize, Part>, seniority: u64, durable: bool) -> Outcome {
        self.health.check()?;
        let (writes, rest) = (parts.values().any(Part::writes), parts.into_iter().collect());
        let handoff =
            Handoff { shards: self.clone(), rest, seniority, durable, writes, votes: Vec::new(), flushes: Vec::new() };
        handoff.pass_on().await
    }

    /// Waits for older transactions' reservations of the keys in `parts`, and then keeps younger writers off those
    /// keys, for `lease` at most. A lower `seniority` is older.
    pub async fn reserve(&self, parts: BTreeMap<usize, Part>, seniority: u64, lease: Duration) -> Result<Reservation> {
        let mut in_shards = Vec::new();
        for (index, part) in parts {
            let (end, ended) = oneshot::channel();
            let reserve = async move |shard: Rc<Shard>| {
                let reservations = &shard.commits.reservations;
                // The reservation of this transaction's last try may not have heard of its end yet.
                reservations.wait_for(vec![seniority]).await;
                let (locked, reactor) = (reservations.take(seniority, Rc::new(part)).await, shard.reactor.clone());
                shard.reactor.detach(async move {
                    reactor.timeout(lease, ended).await;
                    drop(locked);
                });
                Ok(())
            };
            self.call(index, reserve).await?;
            in_shards.push(end);
        }
        Ok(Reservation { _in_shards: in_shards })
    }
}

impl Shard {
    async fn take_part(&self, part: Rc<Part>, mut handoff: Handoff) -> Result<(), Refusal> {
        let mut uses = Vec::with_capacity(part.handles.len());
        for &handle in &part.handles {
            uses.push(self.objects.enter(handle).map_err(|_| Refusal::Deleted(handle.id))?);
        }
        self.yield_to_seniors(&part, handoff.seniority)?;
        if !part.writes() {
            return self.confirm_reads(part, handoff).await;
        }
        let (writer, promise) = self.admit_updates(part.updates()).await?;
        let mut staged = Vec::new();
        for access in part.tables.iter().filter(|access| !access.updates.is_empty()) {
            staged.push(self.stage(access.table, &access.updates).await?);
        }
        if handoff.rest.iter().any(|(_, part)| part.writes()) {
            return Box::pin(self.vote(&part, &staged, handoff)).await;
        }

        for flush in handoff.flushes.drain(..) {
            flush.await.map_err(|_| Error::Closed)?;
        }
        let locked = self.commits.lock(part.clone()).await;
        self.validate(&part).await?;
        let (votes, durable) = (std::mem::take(&mut handoff.votes), handoff.durable);
        if !handoff.rest.is_empty() {
            // The shards that follow only read, so whatever becomes of the call, nothing has been committed.
            handoff.pass_on().await??;
        }
        let loaded = self.trees.load_for(&staged).await?;
        let shrunk = self.apply(&staged, loaded);
        if !votes.is_empty() {
            self.journal(&Record::Decided((&votes).into()));
            #[cfg(test)]
            crate::base::marks::Mark::Decided.hit();
        }
        drop(locked);
        self.or_stop(self.trees.merge(shrunk).await).await;
        drop((promise, writer));
        if durable || !votes.is_empty() {
            self.store.log.sync().await;
        }
        Ok(())
    }

    /// Validates the part of a shard that was only read. The log is flushed too, unless the transaction neither writes
    /// nor is durable, as a crash must not take back what a surviving transaction has seen.
    async fn confirm_reads(&self, part: Rc<Part>, handoff: Handoff) -> Result<(), Refusal> {
        let locked = self.commits.lock(part.clone()).await;
        self.validate(&part).await?;
        #[cfg(test)]
        if handoff.writes {
            crate::base::marks::Mark::ReadsConfirmed.hit();
        }
        // The last shard's validation is the serialization point, so its locks have nothing left to protect.
        let _locked = (!handoff.rest.is_empty()).then_some(locked);
        let outcome = if handoff.writes || handoff.durable {
            self.flush_and_pass_on(handoff).await
        } else {
            handoff.pass_on().await
        };
        self.or_stop(outcome).await
    }

    /// Runs the part of a participant: a shard that writes, where a later shard decides.
    async fn vote(&self, part: &Rc<Part>, staged: &[Staged<'_>], mut handoff: Handoff) -> Result<(), Refusal> {
        self.wait_to_prepare().await;
        let locked = self.commits.lock(part.clone()).await;
        self.validate(part).await?;
        // Damage must be met now, while it can still refuse the transaction.
        let pinned = self.trees.pin_for(staged).await?;
        let vote = self.prepare(staged);
        handoff.votes.push(vote);
        let outcome = self.or_stop(self.flush_and_pass_on(handoff).await).await;
        let shrunk = self.or_stop(self.finish(vote.part, if outcome.is_ok() { staged } else { &[] }).await).await;
        drop((pinned, locked));
        self.or_stop(self.trees.merge(shrunk).await).await;
        outcome
    }

    async fn flush_and_pass_on(&self, mut handoff: Handoff) -> Outcome {
        let (flushed, flush) = oneshot::channel();
        handoff.flushes.push(flush);
        let flush = async {
            self.store.log.sync().await;
            // Nobody listens if the deciding shard came earlier, or has refused.
            let _ = flushed.send(());
        };
        join(flush, handoff.pass_on()).await.1
    }

    /// Stops the pool on an error that comes when a transaction may have committed, and so must not pass for a refusal.
    /// The shard keeps its locks until it is dropped, and the callers then learn of the failure.
    async fn or_stop<T>(&self, result: Result<T>) -> T {
        match result {
            Ok(value) => value,
            Err(error) => {
                self.fail(error);
                std::future::pending().await
            }
        }
    }

    fn yield_to_seniors(&self, part: &Part, seniority: u64) -> Result<(), Refusal> {
        let reservations = &self.commits.reservations;
        let is_reserved = |key| reservations.against_writes([key].into_iter()).iter().any(|&rival| rival < seniority);
        let reserved = if reservations.is_empty() { None } else { part.written_keys().find(|&key| is_reserved(key)) };
        reserved.map_or(Ok(()), |(table, key)| Err(Refusal::Conflict(table, key.to_vec())))
    }
}
