//! One shard's part of every LSM table: memtables, flushes and leveled compaction. The code calls a compaction a
//! *merge*. `docs/lsm.md` describes the whole.
//!
//! Updates go to the log and a memtable, and from there into sorted runs, whose blocks are pages of the store. Runs
//! stand in tiers, of which a higher one has the newer items: the levels, from the bottom level at 0, and above them
//! one tier for each memtable that has been flushed and not yet merged.
//!
//! Runs change only by *steps*, one at a time in a shard. A step writes at most one run, takes what went into that run
//! from the front of its inputs, and commits both in one piece of the log. So the table is whole after each step, a
//! crash loses only the step under way, and a compaction needs no more free room than one run.
//!
//! Each long value belongs to exactly one item, and whatever drops that item schedules the value to be freed.

mod commit;
mod flush;
mod input;
mod manifest;
mod memtable;
mod merge;
mod output;
mod pacing;
mod pages;
mod plan;
mod read;
mod scan;
mod status;
mod tiers;
mod unchanged;
mod verify;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use manifest::Manifest;
pub use memtable::Memtables;
use memtable::Pair;
use pacing::{Pacer, Shortage};
use pages::Page;
use plan::Job;
use status::Work;
pub use status::{LevelStatus, LsmStatus};
use tiers::Tiers;

use crate::base::error::{Error, Result};
use crate::base::options::{Engine, LEVEL_RATIO, MERGE_AFTER, Remap};
use crate::btree::Staged;
use crate::cache::Cache;
use crate::format::{Lsn, ObjectId, PageId, PageKind, Record};
use crate::reactor::{Reactor, Semaphore, Signal};
use crate::store::Store;

const MOST_MEMTABLE_BYTES: u64 = 64 << 20;
const MOST_RUN_BYTES: u64 = 4 << 20;

/// What the operator has set.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub remap: Remap,
    /// The size at which a memtable is flushed. The shard's memory or the pool's capacity may allow only less.
    pub memtable_bytes: Option<u64>,
    /// How many flushed memtables make a compaction due.
    pub merge_after: u8,
    /// A level's size divided by the size of the level above it.
    pub level_ratio: u8,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { remap: Remap::default(), memtable_bytes: None, merge_after: MERGE_AFTER, level_ratio: LEVEL_RATIO }
    }
}

/// The limits of memtables and runs. All are weights, as [`Counts`](crate::format::lsm::Counts) gives them.
struct Sizes {
    /// What all memtables together may have in memory.
    memory: u64,
    /// The weight at which a memtable is flushed.
    memtable: u64,
    run: u64,
}

#[doc(alias("LSM tree", "compaction"))]
pub struct Lsm {
    pub cache: Cache<Page>,
    store: Rc<Store>,
    reactor: Rc<Reactor>,
    remap: Remap,
    merge_after: usize,
    level_ratio: u64,
    sizes: Sizes,
    tables: RefCell<BTreeMap<ObjectId, Rc<Table>>>,
    memtable_memory: Cell<u64>,
    manifest_memory: Cell<usize>,
    /// The lock that each step holds, so that steps run one at a time.
    turn: Semaphore,
    /// Memtables with updates before this log position are due for a flush.
    flush_before: Cell<Lsn>,
    shortage: Shortage,
    /// Whether a compaction might free room.
    may_free_room: Cell<bool>,
    is_closing: Cell<bool>,
    wake_worker: Signal,
    /// Notified after each step.
    progress: Signal,
}

struct Table {
    id: ObjectId,
    memtables: RefCell<Pair>,
    tiers: RefCell<Tiers>,
    manifest: RefCell<Manifest>,
    /// Counts the changes to the tiers, so that readers notice them.
    version: Cell<u64>,
    /// Whether the catalog has vouched for the table. Until then the table may be half deleted, and is not merged.
    is_served: Cell<bool>,
    /// The damage for which the table takes no more writes and is not merged.
    failure: RefCell<Option<Error>>,
    /// Whether damage to the manifest has left some of the table's runs unknown.
    lacks_runs: Cell<bool>,
    job: RefCell<Option<Job>>,
    /// For each level, the key after which compaction takes the level's next run.
    cursors: RefCell<BTreeMap<u64, Vec<u8>>>,
    /// Whether the table's last merge in a full pool took more room than it freed.
    outgrows_input: Cell<bool>,
    /// How many bytes of the table's items are expected to fill a slot once they are compressed.
    block_bytes: Cell<usize>,
    pacer: Pacer,
    work: RefCell<Work>,
}

impl Table {
    fn page(&self, kind: PageKind, index: u64) -> PageId {
        PageId::new(kind, self.id, index)
    }
}

impl Lsm {
    /// Takes over the memtables that recovery has rebuilt, and reads the manifests. `memory` is the whole shard's.
    pub async fn open(
        store: Rc<Store>,
        reactor: Rc<Reactor>,
        memory: usize,
        tuning: Tuning,
        memtables: Memtables,
    ) -> Result<Self> {
        let budget = store.space().budget;
        let room = budget.capacity / u64::from(budget.shards);
        let two_memtables = tuning.memtable_bytes.unwrap_or(0).saturating_mul(2);
        let in_memory = two_memtables.clamp(memory as u64 / 4, memory as u64 / 2).min(room / 16);
        let memtable = tuning.memtable_bytes.unwrap_or(MOST_MEMTABLE_BYTES).min(in_memory / 2);
        let lsm = Self {
            cache: Cache::new(memory / 2),
            store,
            reactor,
            remap: tuning.remap,
            merge_after: tuning.merge_after.into(),
            level_ratio: tuning.level_ratio.into(),
            sizes: Sizes { memory: in_memory, memtable, run: memtable.min(room / 64).min(MOST_RUN_BYTES) },
            tables: RefCell::default(),
            memtable_memory: Cell::new(0),
            manifest_memory: Cell::new(0),
            turn: Semaphore::new(1),
            flush_before: Cell::default(),
            shortage: Shortage::default(),
            may_free_room: Cell::new(false),
            is_closing: Cell::new(false),
            wake_worker: Signal::default(),
            progress: Signal::default(),
        };
        for (id, pair) in memtables.0 {
            lsm.change_memtables(&lsm.add(id), |own| *own = pair);
        }
        let spaces: Vec<_> = lsm.store.ledger().spaces.keys().copied().collect();
        for space in spaces.into_iter().filter(|space| space.kind() == PageKind::Manifest) {
            lsm.read_manifest(&lsm.add(space.object())).await?;
        }
        Ok(lsm)
    }

    fn add(&self, id: ObjectId) -> Rc<Table> {
        let new = || Table {
            id,
            memtables: RefCell::default(),
            tiers: RefCell::default(),
            manifest: RefCell::default(),
            version: Cell::new(0),
            is_served: Cell::new(false),
            failure: RefCell::default(),
            lacks_runs: Cell::new(false),
            job: RefCell::default(),
            cursors: RefCell::default(),
            outgrows_input: Cell::new(false),
            block_bytes: Cell::new(crate::format::SLOT_BYTES),
            pacer: Pacer::new(self.reactor.now()),
            work: RefCell::default(),
        };
        self.tables.borrow_mut().entry(id).or_insert_with(|| Rc::new(new())).clone()
    }

    fn table(&self, id: ObjectId) -> Rc<Table> {
        self.tables.borrow()[&id].clone()
    }

    pub fn serve(&self, id: ObjectId) {
        self.add(id).is_served.set(true);
        self.wake_worker.notify();
    }

    /// The engine of a table that is being served.
    pub fn engine(&self, id: ObjectId) -> Engine {
        if self.tables.borrow().contains_key(&id) { Engine::Lsm } else { Engine::BTree }
    }

    /// Drops all that is in memory of a table that is being deleted, once no step is under way.
    pub async fn forget(&self, id: ObjectId) {
        if self.engine(id) == Engine::Lsm {
            let _turn = self.turn.acquire(1).await;
            let Some(table) = self.tables.borrow_mut().remove(&id) else { return };
            self.change_memtables(&table, std::mem::take);
            self.change_manifest(&table, std::mem::take);
            self.cache.remove_where(|page| page.is_of(id));
            self.progress.notify();
        }
    }

    /// Applies the LSM updates among `staged`, in order and at one moment. The updates are durable once the log is.
    pub fn apply(&self, staged: &[Staged]) {
        for staged in staged.iter().filter(|staged| staged.engine == Engine::Lsm) {
            // A part that recovery finishes may be the first that this shard hears of its table.
            let table = self.add(staged.table);
            staged.guards().for_each(|guard| self.store.cancel_free(guard));
            for intent in staged.intents() {
                let at = self.store.record(&Record::Put(std::borrow::Cow::Borrowed(&intent)));
                let replaced = self.change_memtables(&table, |pair| pair.put(at, intent.key, intent.value));
                replaced.into_iter().for_each(|overflow| self.store.schedule_free(overflow.range(table.id)));
            }
            table.pacer.note_write(self.reactor.now());
            if self.is_ripe(&table) {
                self.freeze(&table);
            }
        }
    }

    /// The bytes that must stay in memory: memtables and manifests.
    pub fn resident_bytes(&self) -> usize {
        self.memtable_memory.get() as usize + self.manifest_memory.get()
    }

    /// The most room that the memtables will take in the pool, given that a block may fill only half its slot. The
    /// result is not 0 while compaction might free room.
    pub fn unsettled_bytes(&self) -> u64 {
        2 * self.memtable_memory.get() + u64::from(self.may_free_room.get())
    }

    /// The log position of the oldest update that is in no run.
    pub fn dirty_since(&self) -> Option<Lsn> {
        self.tables.borrow().values().filter_map(|table| table.memtables.borrow().since()).min()
    }
}
