//! Commits transactions, by optimistic concurrency control and, where several shards write, two-phase commit. Keeps
//! plain reads and writes from seeing half of a transaction.
//!
//! Invariants:
//!
//! 1. A commit visits its shards in ascending order, and its claim on a shard's locks waits only for earlier claims. So
//!    no commit ever waits for a lower shard, and there is no deadlock.
//! 2. Each shard validates its [`Part`] under the part's locks, and keeps the locks while the later shards validate. So
//!    at the last shard all locks are held at once, which is the transaction's serialization point.
//! 3. A part that writes keeps its locks until its updates are applied or dropped. Plain reads and writes wait for the
//!    locks that conflict with them.
//! 4. The last shard that writes is the coordinator. The coordinator logs the votes of the other writers in one piece
//!    with its own updates, and only once those votes and all that was read are durable. That record is the commit.
//! 5. The other writers log their parts as prepared, and apply them only when the commit record is durable, or at the
//!    next opening. A prepared part without a commit record is dropped (presumed abort).
//! 6. A [`Refusal`] means that nothing has been committed. An error that comes when the transaction may have committed
//!    stops the pool.
//!
//! A transaction takes no locks while it runs, though a retry reserves its keys so that it makes progress. At the
//! commit, each shard admits its part, locks it, checks that what was read still stands, and calls the next shard.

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
#[doc(alias("two-phase commit", "2PC", "optimistic concurrency control", "OCC"))]
pub struct Commits {
    shard: ShardId,
    /// The locks that a part holds from before its validation until its updates are applied.
    locks: Rc<Locks>,
    next_sequence: Cell<u64>,
    /// The reservations of transactions that are tried again, by seniority. Reservations serve progress, and
    /// correctness never rests on them.
    reservations: Rc<Locks>,
    journal: RefCell<Journal>,
    next_part: Cell<PartId>,
    /// The shard's prepared parts, from the oldest that is not durably finished on. A part that has ended has the log
    /// position of its end.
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

    /// Forgets this shard's decisions to commit. Allowed only once every shard has settled the parts that it found
    /// prepared.
    pub fn forget_committed(&self) {
        self.journal.borrow_mut().forget_committed();
    }

    async fn lock(&self, part: Rc<Part>) -> locks::LockGuard {
        self.locks.take(self.next_sequence.replace(self.next_sequence.get() + 1), part).await
    }
}
