//! One core's share of the target: runs its connections' commands, and follows their life.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

use super::commands::{self, Change, Request};
use super::order::PendingWrite;
use super::{Object, Served, kv};
use crate::base::error::{Error, Result};
use crate::monitor::{Gauge, Meter, Operation, Report};
use crate::pool::{Pool, Volume};
use crate::reactor::{Core, Reactor, Task};
use crate::spdk::Command;
use crate::spdk::target::{self, Answer, CommandSet, Connection, Io, NamespaceId, Pending, Service};
use crate::wire::Status;

thread_local! {
    static SERVICE: RefCell<Weak<CoreService>> = const { RefCell::new(Weak::new()) };
}

/// What all cores share.
pub struct Shared {
    /// Weak, as tasks that outlast the export must not keep it from being closed.
    pub pool: std::sync::Weak<Pool>,
    pub cores: Vec<Core>,
    /// Whether the volumes' controllers have a write cache. It never changes, as a host that has been told of none
    /// sends no flush to a volume that comes later either.
    pub has_cache: bool,
    gauge: Gauge,
    pub budget: Arc<kv::Budget>,
    last_fence: AtomicU64,
    /// The controllers whose write cache is off. While there is one, every host's writes are durable.
    uncached: AtomicUsize,
    /// The flushes that are running which no command asked for, and whether one has ever failed.
    pub flushing: AtomicUsize,
    pub flush_failed: AtomicBool,
    /// The commands to switch a write cache off that are running. No other admin command can take long.
    pub switching: AtomicUsize,
}

impl Shared {
    pub fn new(pool: &Arc<Pool>, served: &[Served], cores: Vec<Core>, gauge: Gauge) -> Self {
        let mut volumes = served.iter().filter(|served| served.volume().is_some()).peekable();
        let has_cache = volumes.peek().is_none() || volumes.any(|volume| volume.write_cache);
        let (budget, last_fence, uncached, flushing, flush_failed, switching) = Default::default();
        Self {
            pool: Arc::downgrade(pool),
            cores,
            has_cache,
            gauge,
            budget,
            last_fence,
            uncached,
            flushing,
            flush_failed,
            switching,
        }
    }

    /// A number that is higher than that of every fence so far.
    pub fn next_fence(&self) -> u64 {
        self.last_fence.fetch_add(1, Ordering::AcqRel) + 1
    }

    /// Makes every volume's completed writes durable. One that is held, or has failed, is not in the way.
    pub fn flush(&self) -> impl Future<Output = Result<()>> + use<> {
        let sync = self.pool.upgrade().map(|pool| pool.sync());
        async { sync.ok_or(Error::Closed)?.await }
    }
}

pub struct CoreService {
    pub shared: Arc<Shared>,
    index: usize,
    reactor: Weak<Reactor>,
    /// Each command that is running holds a share of its namespace.
    namespaces: RefCell<FxHashMap<NamespaceId, Rc<Served>>>,
    /// The admin queues, among this core's, of the controllers whose write cache is off.
    uncached: RefCell<FxHashSet<Connection>>,
    pub kv: kv::State,
    _expiry_task: Task<()>,
}

impl CoreService {
    /// Becomes the service of the calling core, which is the `index`th.
    pub fn start(shared: Arc<Shared>, index: usize, reactor: &Rc<Reactor>) -> Rc<Self> {
        let (namespaces, uncached, kv) = Default::default();
        let clock = reactor.clone();
        let _expiry_task = reactor.spawn(async move {
            loop {
                clock.sleep(Duration::from_secs(1)).await;
                target::expire_pending_connections();
            }
        });
        let reactor = Rc::downgrade(reactor);
        let service = Rc::new(Self { shared, index, reactor, namespaces, uncached, kv, _expiry_task });
        SERVICE.set(Rc::downgrade(&service));
        target::serve_here(Some(service.clone()));
        service
    }

    pub fn here() -> Result<Rc<Self>> {
        SERVICE.with_borrow(Weak::upgrade).ok_or(Error::Closed)
    }

    pub fn stop() {
        target::serve_here(None);
    }

    pub fn reactor(&self) -> Rc<Reactor> {
        self.reactor.upgrade().expect("a reactor outlives its service")
    }

    pub fn detach(&self, task: impl Future<Output = ()> + 'static) {
        self.reactor().detach(task);
    }

    pub fn meter(&self) -> &Meter {
        &self.shared.gauge.meters[self.index]
    }

    /// The last one, if the pool is slow to answer: a change of namespaces would wait for this command, and all hosts'
    /// keep-alives for that.
    pub async fn report(&self) -> Arc<Report> {
        let gauge = &self.shared.gauge;
        self.reactor().timeout(Duration::from_secs(2), gauge.report()).await.flatten().unwrap_or_else(|| gauge.last())
    }

    pub fn served(&self, id: NamespaceId) -> Option<Rc<Served>> {
        self.namespaces.borrow().get(&id).cloned()
    }

    pub fn offer(&self, mut served: Served) {
        served.write_cache &= self.shared.has_cache;
        self.namespaces.borrow_mut().insert(served.id(), Rc::new(served));
    }

    /// Refuses the namespace's further commands, and waits for those that are running.
    pub async fn withdraw(&self, id: NamespaceId) {
        let served = self.namespaces.borrow_mut().remove(&id);
        while served.as_ref().is_some_and(|served| Rc::strong_count(served) > 1) {
            self.reactor().sleep(Duration::from_millis(1)).await;
        }
    }

    fn finish(&self, io: Io, volume: &Volume, result: Result<()>) {
        if let Err(error) = &result {
            tracing::debug!("volume {:?}: {error}", volume.name());
            self.meter().volumes.failed(error);
        }
        io.complete(result.map_or_else(|error| commands::status(&error), |()| Status::SUCCESS));
    }

    fn submit_to_volume(self: Rc<Self>, mut io: Io, served: Rc<Served>) {
        fn volume(served: &Served) -> &Volume {
            served.volume().expect("`submit` has looked")
        }
        let (this, began) = (self.clone(), Instant::now());
        match commands::decode(&mut io, volume(&served)) {
            Err(status) => io.complete(status),
            Ok(Request::Read { offset, length }) => self.detach(async move {
                this.meter().volumes.read(length);
                match volume(&served).read(offset, length).await {
                    Ok(data) => io.reply(&data),
                    Err(error) => this.finish(io, volume(&served), Err(error)),
                }
                this.meter().time(Operation::Read, began);
            }),
            Ok(Request::Flush) => self.detach(async move {
                let result = volume(&served).flush().await;
                this.finish(io, volume(&served), result);
                this.meter().time(Operation::Flush, began);
            }),
            Ok(Request::Change { change, durable }) => {
                let operation = match &change {
                    Change::Write { data, .. } => {
                        self.meter().volumes.wrote(data.len());
                        Operation::Write
                    }
                    Change::Trim(_) => Operation::Trim,
                    Change::Copy(_) => Operation::Copy,
                };
                let durable = durable || !served.write_cache || self.shared.uncached.load(Ordering::Acquire) > 0;
                let write_order = PendingWrite::take(served.id());
                self.detach(async move {
                    write_order.wait_for_turn(&this.shared.cores).await;
                    let result = change.apply(volume(&served), durable).await;
                    drop(write_order);
                    this.finish(io, volume(&served), result);
                    this.meter().time(operation, began);
                });
            }
        }
    }

    pub fn has_write_cache_on(&self, admin: Connection) -> bool {
        self.shared.has_cache && !self.uncached.borrow().contains(&admin)
    }

    pub fn note_write_cache(&self, admin: Connection, enabled: bool) {
        let mut uncached = self.uncached.borrow_mut();
        if enabled && uncached.remove(&admin) {
            self.shared.uncached.fetch_sub(1, Ordering::AcqRel);
        } else if !enabled && uncached.insert(admin) {
            self.shared.uncached.fetch_add(1, Ordering::AcqRel);
        }
    }
}

impl Service for CoreService {
    fn submit(self: Rc<Self>, io: Io) {
        let Some(served) = self.served(io.namespace()) else { return io.complete(Status::INVALID_NAMESPACE) };
        match served.object {
            Object::Volume(_) => self.submit_to_volume(io, served),
            Object::Table(_) => kv::submit(&self, io, served),
        }
    }

    fn amend(self: Rc<Self>, connection: Connection, command: &Command, answer: &mut Answer) {
        super::control::amend(&self, connection, command, answer);
    }

    fn takes(&self, admin: Connection, command: &Command) -> bool {
        super::control::Task::of(admin, command).is_some()
    }

    fn administer(self: Rc<Self>, admin: Connection, command: Command, pending: Pending) {
        super::control::administer(&self, admin, command, pending);
    }

    fn closed(self: Rc<Self>, connection: Connection) {
        match connection.set {
            Some(CommandSet::Block) if connection.is_admin => self.note_write_cache(connection, true),
            Some(CommandSet::Block) => {
                let (shared, flushes) = (self.shared.clone(), self.shared.flush());
                shared.flushing.fetch_add(1, Ordering::AcqRel);
                self.detach(async move {
                    shared.flush_failed.fetch_or(flushes.await.is_err(), Ordering::AcqRel);
                    shared.flushing.fetch_sub(1, Ordering::AcqRel);
                });
            }
            Some(CommandSet::KeyValue) if connection.is_admin => kv::forget(&self, connection.controller),
            _ => {}
        }
    }
}
