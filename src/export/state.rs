//! The export's state: what all cores share, and what each core keeps for the commands of its own connections.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::messages::{MessageMemory, Messages};
use super::served::Served;
use crate::base::error::{Error, Result};
use crate::monitor::{Gauge, Meter, Report};
use crate::pool::Pool;
use crate::reactor::{Core, Reactor, Semaphore, Task};
use crate::spdk::target::{self, Connection, NamespaceId};

/// A read of a table brings whole values into memory, however little of them is wanted.
const TABLE_READS_PER_CORE: usize = 16;

thread_local! {
    static STATE: RefCell<Weak<CoreState>> = const { RefCell::new(Weak::new()) };
}

/// What all cores share.
pub struct Shared {
    /// The reference is weak, as tasks that outlast the export must not keep the pool from being closed.
    pub pool: std::sync::Weak<Pool>,
    pub cores: Vec<Core>,
    /// Whether a volume with a write cache has been offered. Controllers that connect from then on have such a cache.
    has_cache: AtomicBool,
    gauge: Gauge,
    pub message_memory: Arc<MessageMemory>,
    last_fence: AtomicU64,
    /// The number of controllers whose write cache is not on. While there is one, every host's writes are durable.
    uncached: AtomicUsize,
    /// The number of running flushes that follow the end of a connection, and whether such a flush has ever failed.
    pub flushing: AtomicUsize,
    pub flush_failed: AtomicBool,
    /// The number of running commands that switch a write cache off. No other admin command can take long.
    pub switching: AtomicUsize,
}

impl Shared {
    pub fn new(pool: &Arc<Pool>, cores: Vec<Core>, gauge: Gauge) -> Self {
        let (has_cache, message_memory, last_fence, uncached, flushing, flush_failed, switching) = Default::default();
        Self {
            pool: Arc::downgrade(pool),
            cores,
            has_cache,
            gauge,
            message_memory,
            last_fence,
            uncached,
            flushing,
            flush_failed,
            switching,
        }
    }

    /// Whether some host may send no flushes, as its controller's write cache is off or absent.
    pub fn has_uncached_controller(&self) -> bool {
        self.uncached.load(Ordering::Acquire) > 0
    }

    /// A number that is higher than that of every fence so far.
    pub fn next_fence(&self) -> u64 {
        self.last_fence.fetch_add(1, Ordering::AcqRel) + 1
    }

    /// Fails once the pool has stopped.
    pub fn check(&self) -> Result<()> {
        self.pool.upgrade().ok_or(Error::Closed)?.failure().map_or(Ok(()), Err)
    }

    /// Makes every volume's completed writes durable. A volume that is paused, or has failed, is not in the way.
    pub fn flush(&self) -> impl Future<Output = Result<()>> + use<> {
        let sync = self.pool.upgrade().map(|pool| pool.sync());
        async { sync.ok_or(Error::Closed)?.await }
    }
}

/// The state of a controller's volatile write cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteCache {
    On,
    Off,
    /// The controller has none, for as long as it lasts. Its host sends no flush to a volume that comes later either.
    Absent,
}

/// One core's part of the export.
pub struct CoreState {
    pub shared: Arc<Shared>,
    index: usize,
    reactor: Weak<Reactor>,
    /// Each running command holds a reference to its namespace, so the reference count says whether any is running.
    namespaces: RefCell<FxHashMap<NamespaceId, Rc<Served>>>,
    /// The admin queues, among this core's, of the controllers whose write cache is not on.
    uncached: RefCell<FxHashMap<Connection, WriteCache>>,
    /// Admits a bounded number of reads of tables at a time.
    pub table_reads: Semaphore,
    /// The exchanges of the controllers that are assigned to this core, on whichever core their connections are.
    pub messages: Messages,
    _expiry_task: Task<()>,
}

impl CoreState {
    /// Makes the state of the calling core, which is the `index`th. While the state lives, [`Self::here`] finds it.
    pub fn new(shared: Arc<Shared>, index: usize, reactor: &Rc<Reactor>) -> Rc<Self> {
        let (namespaces, uncached, messages) = Default::default();
        let clock = reactor.clone();
        let _expiry_task = reactor.spawn(async move {
            loop {
                clock.sleep(Duration::from_secs(1)).await;
                target::expire_pending_connections();
            }
        });
        let (reactor, table_reads) = (Rc::downgrade(reactor), Semaphore::new(TABLE_READS_PER_CORE));
        let state = Rc::new(Self { shared, index, reactor, namespaces, uncached, table_reads, messages, _expiry_task });
        STATE.set(Rc::downgrade(&state));
        state
    }

    pub fn here() -> Result<Rc<Self>> {
        STATE.with_borrow(Weak::upgrade).ok_or(Error::Closed)
    }

    pub fn reactor(&self) -> Rc<Reactor> {
        self.reactor.upgrade().expect("a reactor outlives its core's state")
    }

    pub fn detach(&self, task: impl Future<Output = ()> + 'static) {
        self.reactor().detach(task);
    }

    pub fn meter(&self) -> &Meter {
        &self.shared.gauge.meters[self.index]
    }

    /// A fresh report of the pool's health, or the last report if the pool is slow to answer. A change of namespaces
    /// would wait for the command that asks, and all hosts' keep-alives would wait for that change.
    pub async fn report(&self) -> Arc<Report> {
        let gauge = &self.shared.gauge;
        self.reactor().timeout(Duration::from_secs(2), gauge.report()).await.flatten().unwrap_or_else(|| gauge.last())
    }

    pub fn served(&self, id: NamespaceId) -> Option<Rc<Served>> {
        self.namespaces.borrow().get(&id).cloned()
    }

    pub fn offer(&self, served: Served) {
        self.shared.has_cache.fetch_or(served.volume().is_some() && served.write_cache, Ordering::AcqRel);
        self.namespaces.borrow_mut().insert(served.id(), Rc::new(served));
    }

    /// Refuses the namespace's further commands, and waits for those that are running.
    pub async fn withdraw(&self, id: NamespaceId) {
        let served = self.namespaces.borrow_mut().remove(&id);
        while served.as_ref().is_some_and(|served| Rc::strong_count(served) > 1) {
            self.reactor().sleep(Duration::from_millis(1)).await;
        }
    }

    /// Decides whether a new controller of the volumes has a write cache.
    pub fn note_controller(&self, admin: Connection) {
        if !self.shared.has_cache.load(Ordering::Acquire) {
            self.set_write_cache(admin, WriteCache::Absent);
        }
    }

    pub fn write_cache(&self, admin: Connection) -> WriteCache {
        self.uncached.borrow().get(&admin).copied().unwrap_or(WriteCache::On)
    }

    pub fn set_write_cache(&self, admin: Connection, cache: WriteCache) {
        let mut uncached = self.uncached.borrow_mut();
        if cache == WriteCache::On && uncached.remove(&admin).is_some() {
            self.shared.uncached.fetch_sub(1, Ordering::AcqRel);
        } else if cache != WriteCache::On && uncached.insert(admin, cache).is_none() {
            self.shared.uncached.fetch_add(1, Ordering::AcqRel);
        }
    }
}
