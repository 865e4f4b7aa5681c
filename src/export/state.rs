//! The export's state: what all cores share, and what each core keeps for the commands of its own connections.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::controller::{Controller, Session};
use super::messages::{MessageMemory, Messages};
use super::offer::Offer;
use super::served::Served;
use crate::base::error::{Error, Result};
use crate::monitor::{Gauge, Report, Tally};
use crate::pool::Pool;
use crate::reactor::{Core, Reactor, Semaphore, Task};
use crate::spdk::target::{self, CommandSet, Connection, Identity, NamespaceId};

/// A read of a table brings whole values into memory, however little of them is wanted.
const TABLE_READS_PER_CORE: usize = 16;

thread_local! {
    static STATE: RefCell<Weak<CoreState>> = const { RefCell::new(Weak::new()) };
}

/// The controllers of both subsystems, by their ids there.
type Registry = BTreeMap<(Option<CommandSet>, u16), Arc<Controller>>;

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
    /// The number of running commands that switch a write cache off, or set whether reservations persist. No other
    /// admin command can take long.
    pub switching: AtomicUsize,
    /// Whether a change to the target is waiting for such commands. Further ones are then told to try again.
    pub is_awaited: AtomicBool,
    controllers: Mutex<Registry>,
    /// The namespaces that hosts have been told of, each with the size that it had then.
    shown: Mutex<BTreeMap<NamespaceId, (Served, u64)>>,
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
            is_awaited: AtomicBool::new(false),
            controllers: Mutex::default(),
            shown: Mutex::default(),
        }
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        self.controllers.lock().expect("nothing panics under the controllers' lock")
    }

    pub fn controllers(&self) -> Vec<Arc<Controller>> {
        self.registry().values().cloned().collect()
    }

    pub fn controller(&self, of: Connection) -> Option<Arc<Controller>> {
        self.registry().get(&(of.set, of.controller)).cloned()
    }

    pub fn shown(&self) -> MutexGuard<'_, BTreeMap<NamespaceId, (Served, u64)>> {
        self.shown.lock().expect("nothing panics under the namespaces' lock")
    }

    /// Runs `work` on all cores at once.
    pub async fn on_each_core<F: Future<Output = ()> + 'static>(
        &self,
        work: impl FnOnce(Rc<CoreState>) -> F + Clone + Send + 'static,
    ) -> Result<()> {
        let on_one = async move |_| {
            work(CoreState::here()?).await;
            Ok(())
        };
        let calls = self.cores.iter().map(|core| core.call(on_one.clone()));
        futures_util::future::join_all(calls).await.into_iter().collect()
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
    namespaces: RefCell<FxHashMap<NamespaceId, Rc<Offer>>>,
    /// This core's I/O connections, by their ids.
    sessions: RefCell<FxHashMap<usize, Rc<Session>>>,
    /// The admin queues, among this core's, of the controllers whose write cache is not on.
    uncached: RefCell<FxHashMap<Connection, WriteCache>>,
    /// Admits a bounded number of reads of tables at a time.
    pub table_reads: Semaphore,
    /// The exchanges of the controllers that are assigned to this core, on whichever core their connections are.
    pub messages: Messages,
    _tending: Task<()>,
}

impl CoreState {
    /// Makes the state of the calling core, which is the `index`th. While the state lives, [`Self::here`] finds it.
    pub fn new(shared: Arc<Shared>, index: usize, reactor: &Rc<Reactor>) -> Rc<Self> {
        let (namespaces, sessions, uncached, messages) = Default::default();
        let clock = reactor.clone();
        let _tending = reactor.spawn(async move {
            loop {
                clock.sleep(Duration::from_secs(1)).await;
                target::tend_connections();
            }
        });
        let (reactor, table_reads) = (Rc::downgrade(reactor), Semaphore::new(TABLE_READS_PER_CORE));
        let state =
            Rc::new(Self { shared, index, reactor, namespaces, sessions, uncached, table_reads, messages, _tending });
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

    pub fn tally<'a>(&'a self, served: &'a Served) -> Tally<'a> {
        let core = &self.shared.gauge.meters[self.index];
        let subsystem = if served.volume().is_some() { &core.volumes } else { &core.tables };
        Tally { core, subsystem, object: served.live.meters.of_core(self.index) }
    }

    /// A fresh report of the pool's health, or the last report if the pool is slow to answer. A change of namespaces
    /// would wait for the command that asks, and all hosts' keep-alives would wait for that change.
    pub async fn report(&self) -> Arc<Report> {
        let gauge = &self.shared.gauge;
        self.reactor().timeout(Duration::from_secs(2), gauge.report()).await.flatten().unwrap_or_else(|| gauge.last())
    }

    pub fn offer_of(&self, id: NamespaceId) -> Option<Rc<Offer>> {
        self.namespaces.borrow().get(&id).cloned()
    }

    /// A namespace, if the host may use it. The result does not count as a running command.
    pub fn seen_by(&self, host: &Controller, nsid: u32) -> Option<Served> {
        let served = self.offer_of(NamespaceId { set: host.admin.set?, nsid })?.served().ok()?;
        served.terms().admits(&host.host.nqn).then(|| Served::clone(&served))
    }

    /// Serves a namespace, or goes on serving it on new terms.
    pub fn offer(&self, served: Served) {
        self.shared.has_cache.fetch_or(served.terms().write_cache, Ordering::AcqRel);
        match self.offer_of(served.id()) {
            Some(offer) => offer.replace(served),
            None => _ = self.namespaces.borrow_mut().insert(served.id(), Offer::new(served).into()),
        }
    }

    /// Waits for the namespace's commands that are running now.
    pub async fn drain(&self, id: NamespaceId) {
        if let Some(offer) = self.offer_of(id) {
            offer.drain(&self.reactor()).await;
        }
    }

    /// Refuses the namespace's further commands, and waits for those that are running.
    pub async fn withdraw(&self, id: NamespaceId) {
        let offer = self.namespaces.borrow_mut().remove(&id);
        if let Some(offer) = offer {
            offer.withdraw(&self.reactor()).await;
        }
    }

    /// Lists a new controller, and decides whether it has a write cache.
    pub fn add_controller(&self, admin: Connection, host: Identity) {
        if admin.set == Some(CommandSet::Block) && !self.shared.has_cache.load(Ordering::Acquire) {
            self.set_write_cache(admin, WriteCache::Absent);
        }
        self.shared.registry().insert((admin.set, admin.controller), Controller::new(admin, self.index, host).into());
    }

    /// Lets an I/O connection act for its controller, unless that is another host's or has gone.
    pub fn open_session(&self, connection: Connection, host: &Identity) -> bool {
        let own = self.shared.controller(connection).filter(|controller| controller.host.nqn == host.nqn);
        own.map(|controller| self.sessions.borrow_mut().insert(connection.id, Session::new(controller).into()))
            .is_some()
    }

    pub fn session(&self, connection: usize) -> Option<Rc<Session>> {
        self.sessions.borrow().get(&connection).cloned()
    }

    pub fn forget(&self, connection: Connection) {
        self.sessions.borrow_mut().remove(&connection.id);
        if self.shared.controller(connection).is_some_and(|controller| controller.admin == connection) {
            self.shared.registry().remove(&(connection.set, connection.controller));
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
