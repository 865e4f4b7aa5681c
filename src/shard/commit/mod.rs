//! Commits transactions, and keeps plain reads and writes from seeing half of one.
//!
//! A commit visits its shards in ascending order. Each admits its [`Part`], locks it, checks that what was read still
//! stands, and calls the next, so no commit ever waits for a lower shard and there is no deadlock. At the last shard all
//! locks are held at once, which is the transaction's moment in the serial order.
//!
//! The last shard that writes decides. Earlier ones that write have logged their parts as prepared; it logs their votes
//! in one piece with its own updates, once those votes and all that was read are durable. That record is the commit.
//! The others apply their parts when it is durable, or at the next opening. A part without such a record is dropped.

mod chain;
mod journal;
mod locks;
mod part;
mod plain;
mod prepared;
mod validate;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

pub use chain::Refusal;
pub use journal::Journal;
use locks::Locks;
pub use part::{Part, Row};

use crate::format::{Epoch, Lsn, PartId, ShardId};
use crate::reactor::Signal;

/// One shard's state of commits.
pub struct Commits {
    shard: ShardId,
    /// Held from before validation until the updates are applied.
    locks: Rc<Locks>,
    next_sequence: Cell<u64>,
    /// Of transactions that are tried again, by seniority. They serve progress, and correctness never rests on them.
    reservations: Rc<Locks>,
    journal: RefCell<Journal>,
    next_part: Cell<PartId>,
    /// The parts from the oldest on that is not durably finished, each with where its end is in the log.
    unsettled: RefCell<BTreeMap<PartId, Option<Lsn>>>,
    finished: Signal,
}

impl Commits {
    pub fn new(shard: ShardId, epoch: Epoch, journal: Journal) -> Self {
        Self {
            shard,
            locks: Rc::default(),
            next_sequence: Cell::new(0),
            reservations: Rc::default(),
            journal: RefCell::new(journal),
            next_part: Cell::new(PartId { epoch, number: 0 }),
            unsettled: RefCell::default(),
            finished: Signal::default(),
        }
    }

    /// Once every shard has settled what it found prepared.
    pub fn forget_committed(&self) {
        self.journal.borrow_mut().forget_committed();
    }

    async fn lock(&self, part: Rc<Part>) -> locks::LockGuard {
        self.locks.take(self.next_sequence.replace(self.next_sequence.get() + 1), part).await
    }
}
