//! One core's share of the target: runs its connections' commands, and follows their life.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use futures_util::future::join_all;
use rustc_hash::FxHashSet;

use super::commands::{self, Request};
use super::identify;
use super::order::{self, Ticket};
use crate::Volume;
use crate::error::Result;
use crate::reactor::{Core, Reactor};
use crate::spdk::target::{Connection, Io, Pending, Service};
use crate::spdk::{Command, Status};

const GET_LOG_PAGE: u8 = 0x02;
const IDENTIFY: u8 = 0x06;
const GET_FEATURES: u8 = 0x0a;
const FABRICS: u8 = 0x7f;

const IDENTIFY_NAMESPACE: u8 = 0x00;
const IDENTIFY_CONTROLLER: u8 = 0x01;
const IDENTIFY_ANY_NAMESPACE: u8 = 0x08;
const EFFECTS_LOG: u8 = 0x05;
const WRITE_CACHE: u8 = 0x06;
const CONNECT: u8 = 0x01;
const PROPERTY_GET: u8 = 0x04;

/// The controller's status register, and its fields.
const STATUS_REGISTER: u32 = 0x1c;
const FATAL: u32 = 1 << 1;
const SHUTDOWN: u32 = 3 << 2;
const SHUTDOWN_RUNNING: u32 = 1 << 2;
const SHUTDOWN_COMPLETE: u32 = 2 << 2;

/// What all cores share.
pub struct Shared {
    volumes: Vec<Volume>,
    /// For each volume, whether its changes may be volatile.
    cached: Vec<bool>,
    pub cores: Vec<Core>,
    last_fence: AtomicU64,
    /// The controllers whose write cache is off. While there is one, every host's writes are durable.
    uncached: AtomicUsize,
    /// The flushes that are running which no command asked for, and whether one has ever failed.
    flushing: AtomicUsize,
    flush_failed: AtomicBool,
}

impl Shared {
    pub fn new(volumes: Vec<Volume>, cached: Vec<bool>, cores: Vec<Core>) -> Self {
        let (last_fence, uncached, flushing, flush_failed) = Default::default();
        Self { volumes, cached, cores, last_fence, uncached, flushing, flush_failed }
    }

    fn has_cache(&self) -> bool {
        self.cached.contains(&true)
    }

    /// Ends when the changes that had reached any core have finished.
    fn fence(&self) -> impl Future<Output = Result<()>> + use<> {
        order::fence(self.last_fence.fetch_add(1, Ordering::AcqRel) + 1, self.cores.clone())
    }

    /// A volume that fails does not keep the others from being flushed.
    async fn flush(&self) -> Result<()> {
        join_all(self.volumes.iter().map(Volume::flush)).await.into_iter().collect()
    }
}

pub struct CoreService {
    shared: Arc<Shared>,
    reactor: Weak<Reactor>,
    /// The admin queues, among this core's, of the controllers whose write cache is off.
    uncached: RefCell<FxHashSet<Connection>>,
}

impl CoreService {
    pub fn new(shared: Arc<Shared>, reactor: &Rc<Reactor>) -> Self {
        Self { shared, reactor: Rc::downgrade(reactor), uncached: RefCell::default() }
    }

    fn detach(&self, task: impl Future<Output = ()> + 'static) {
        self.reactor.upgrade().expect("a reactor outlives its service").detach(task);
    }

    fn volume(&self, io: &Io) -> &Volume {
        &self.shared.volumes[io.namespace()]
    }

    fn finish(&self, io: Io, result: Result<()>) {
        if let Err(error) = &result {
            tracing::debug!("volume {:?}: {error}", self.volume(&io).name());
        }
        io.complete(result.map_or_else(|error| commands::status(&error), |()| Status::SUCCESS));
    }

    fn flush_all(self: &Rc<Self>) {
        let shared = self.shared.clone();
        shared.flushing.fetch_add(1, Ordering::AcqRel);
        self.detach(async move {
            if shared.flush().await.is_err() {
                shared.flush_failed.store(true, Ordering::Release);
            }
            shared.flushing.fetch_sub(1, Ordering::AcqRel);
        });
    }

    fn note_write_cache(&self, admin: Connection, enabled: bool) {
        let mut uncached = self.uncached.borrow_mut();
        if enabled && uncached.remove(&admin) {
            self.shared.uncached.fetch_sub(1, Ordering::AcqRel);
        } else if !enabled && uncached.insert(admin) {
            self.shared.uncached.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// SPDK calls a shutdown complete once the I/O queues are closed, which is when their flushes have only begun.
    fn amend_status_register(&self, register: &mut u32) {
        if *register & SHUTDOWN != SHUTDOWN_COMPLETE {
            return;
        }
        if self.shared.flushing.load(Ordering::Acquire) > 0 {
            *register = *register & !SHUTDOWN | SHUTDOWN_RUNNING;
        } else if self.shared.flush_failed.load(Ordering::Acquire) {
            *register |= FATAL;
        }
    }
}

impl Service for CoreService {
    fn submit(self: Rc<Self>, mut io: Io) {
        let volume = self.volume(&io);
        let this = self.clone();
        match commands::decode(&mut io, volume) {
            Err(status) => io.complete(status),
            Ok(Request::Read { offset, length }) => self.detach(async move {
                match this.volume(&io).read(offset, length).await {
                    Ok(data) => io.reply(&data),
                    Err(error) => this.finish(io, Err(error)),
                }
            }),
            Ok(Request::Flush) => self.detach(async move {
                let result = this.volume(&io).flush().await;
                this.finish(io, result);
            }),
            Ok(Request::Change { change, durable }) => {
                let cached = self.shared.cached[io.namespace()] && self.shared.uncached.load(Ordering::Acquire) == 0;
                let durable = durable || !cached;
                let ticket = Ticket::take();
                self.detach(async move {
                    let result = ticket.run(change.apply(this.volume(&io), durable)).await;
                    this.finish(io, result);
                });
            }
        }
    }

    fn amend(self: Rc<Self>, connection: Connection, command: &Command, value: &mut u32, data: &mut [u8]) {
        let selector = if command.opcode() == FABRICS { command.0[1] } else { command.0[10] } as u8;
        match (command.opcode(), selector) {
            (FABRICS, CONNECT) if !connection.is_admin => {
                let fence = self.shared.fence();
                // It fails only when the reactors are stopping.
                self.detach(async { drop(fence.await) });
            }
            (FABRICS, PROPERTY_GET) if command.0[11] == STATUS_REGISTER => self.amend_status_register(value),
            (IDENTIFY, IDENTIFY_CONTROLLER) => identify::amend_controller(data, self.shared.has_cache()),
            (IDENTIFY, IDENTIFY_ANY_NAMESPACE) => {
                if let Some(false) = self.shared.cached.get(command.nsid().wrapping_sub(1) as usize) {
                    identify::deny_write_cache(data);
                }
            }
            (IDENTIFY, IDENTIFY_NAMESPACE) => {
                if let Some(volume) = self.shared.volumes.get(command.nsid().wrapping_sub(1) as usize) {
                    identify::amend_namespace(data, volume);
                }
            }
            (GET_LOG_PAGE, EFFECTS_LOG) => {
                identify::amend_effects(data, u64::from(command.0[12]) | u64::from(command.0[13]) << 32);
            }
            (GET_FEATURES, WRITE_CACHE) => {
                *value = (self.shared.has_cache() && !self.uncached.borrow().contains(&connection)).into();
            }
            _ => {}
        }
    }

    fn set_write_cache(self: Rc<Self>, admin: Connection, enabled: bool, pending: Pending) {
        self.note_write_cache(admin, enabled);
        if enabled {
            return pending.complete(Status::SUCCESS);
        }
        // The host will send no more flushes, and changes that came in just before are still volatile ones.
        let (fence, shared) = (self.shared.fence(), self.shared.clone());
        self.detach(async move {
            let flushed = fence.await.is_ok() && shared.flush().await.is_ok();
            pending.complete(if flushed { Status::SUCCESS } else { Status::INTERNAL_ERROR });
        });
    }

    fn closed(self: Rc<Self>, connection: Connection) {
        if connection.is_admin { self.note_write_cache(connection, true) } else { self.flush_all() }
    }
}
