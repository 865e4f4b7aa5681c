//! A host's controller and its I/O connections: who is behind them, and what they may do to each namespace.
//!
//! Namespace ids are used again. So a controller is bound to the object that it first uses under an id, and is refused
//! any other there until it has identified the namespace anew: a stale device so cannot reach another's
//! data. A host that reconnects gets a new controller, and must itself notice that a namespace's identifiers have
//! changed.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use rustc_hash::FxHashMap;

use super::reservation::{HostId, Notice, Rights};
use super::served::Served;
use crate::spdk::target::{Connection, Identity};
use crate::wire::Status;
use crate::wire::nvme::put;

/// Further reservation notices are lost, which the gap in their numbers shows.
const MOST_NOTICES: usize = 255;
pub const NOTICE_BYTES: usize = 64;

pub struct Controller {
    pub admin: Connection,
    /// The index of the admin connection's core.
    pub core: usize,
    pub host: Identity,
    /// The host as reservations know it.
    pub registrant: HostId,
    pub since: Instant,
    /// Whether the host has gone on to enable the controller, for which it must have authenticated.
    pub is_admitted: AtomicBool,
    /// Whether the host may no longer connect, and its connections are being closed.
    pub is_expelled: AtomicBool,
    pub queues: AtomicUsize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By namespace id, the UUID of the object that the controller knows there, and whether it has sent it a command.
    bound: FxHashMap<u32, ([u8; 16], bool)>,
    /// By namespace id, when the host's registration was last preempted.
    preempted: FxHashMap<u32, Instant>,
    /// By namespace id, the reservation notices that the host does not want, as bits by their numbers.
    masks: FxHashMap<u32, u32>,
    /// The unread reservation notices, each with its number and its namespace id.
    notices: VecDeque<(u64, Notice, u32)>,
    last_notice: u64,
}

impl Controller {
    pub fn new(admin: Connection, core: usize, host: Identity) -> Self {
        let (is_admitted, is_expelled, queues, state) = Default::default();
        Self {
            admin,
            core,
            registrant: HostId::of(&host),
            host,
            since: Instant::now(),
            is_admitted,
            is_expelled,
            queues,
            state,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under a controller's lock")
    }

    /// Notes that the host has been told what is behind a namespace id.
    pub fn identified(&self, served: &Served) {
        let (uuid, mut state) = (served.object().uuid(), self.state());
        if state.bound.get(&served.nsid).is_none_or(|(known, _)| *known != uuid) {
            state.bound.insert(served.nsid, (uuid, false));
        }
    }

    pub fn uses(&self, served: &Served) -> bool {
        self.state().bound.get(&served.nsid) == Some(&(served.object().uuid(), true))
    }

    /// Binds the controller to an object, unless it knows another under that id.
    fn bind(&self, served: &Served) -> bool {
        let (uuid, mut state) = (served.object().uuid(), self.state());
        let (known, is_used) = state.bound.entry(served.nsid).or_insert((uuid, true));
        *is_used |= *known == uuid;
        *known == uuid
    }

    /// Aborts the commands to a namespace that have arrived and not started, once the reservation's version changes.
    pub fn preempt(&self, nsid: u32) {
        self.state().preempted.insert(nsid, Instant::now());
    }

    pub fn mask(&self, nsid: u32) -> u32 {
        self.state().masks.get(&nsid).copied().unwrap_or(0)
    }

    pub fn set_mask(&self, nsid: u32, mask: u32) {
        self.state().masks.insert(nsid, mask & 0b1110);
    }

    /// Adds to the Reservation Notification log, unless the host has masked this notice.
    pub fn note(&self, notice: Notice, nsid: u32) -> bool {
        if self.mask(nsid) & 1 << notice as u8 != 0 {
            return false;
        }
        let state = &mut *self.state();
        state.last_notice += 1;
        if state.notices.len() < MOST_NOTICES {
            state.notices.push_back((state.last_notice, notice, nsid));
        }
        true
    }

    /// Takes the oldest page of that log. An empty log has a page of zeros.
    pub fn take_notice(&self) -> [u8; NOTICE_BYTES] {
        let (mut page, notices) = ([0; NOTICE_BYTES], &mut self.state().notices);
        if let Some((number, notice, nsid)) = notices.pop_front() {
            put(&mut page, 0, &number.to_le_bytes());
            (page[8], page[9]) = (notice as u8, notices.len() as u8);
            put(&mut page, 12, &nsid.to_le_bytes());
        }
        page
    }
}

/// What a command does to its namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Flush,
    Change,
    /// The command concerns the reservation, which has its own rules.
    Reserve,
}

/// One I/O connection.
pub struct Session {
    pub controller: Arc<Controller>,
    /// The clearances by namespace id, with which most commands take no lock.
    cleared: RefCell<FxHashMap<u32, Clearance>>,
}

#[derive(Clone, Copy)]
struct Clearance {
    /// The revision of the terms and the version of the reservation that the rest follows from.
    basis: (u64, u64),
    rights: Rights,
    preempted: Option<Instant>,
}

impl Session {
    pub fn new(controller: Arc<Controller>) -> Self {
        controller.queues.fetch_add(1, Ordering::Relaxed);
        Self { controller, cleared: RefCell::default() }
    }

    /// Refuses a command that has arrived at `began`, if the host may not give it now.
    pub fn check(&self, served: &Served, access: Access, began: Instant) -> Result<(), Status> {
        let (controller, reservations) = (&*self.controller, &served.live.reservations);
        if controller.is_expelled.load(Ordering::Acquire) {
            return Err(Status::INVALID_NAMESPACE);
        }
        let (basis, mut cleared) = ((served.revision, reservations.version()), self.cleared.borrow_mut());
        let Clearance { rights, preempted, .. } = match cleared.get(&served.nsid) {
            Some(&known) if known.basis == basis => known,
            _ if served.terms().admits(&controller.host.nqn) && controller.bind(served) => {
                let rights = reservations.look(|reservation| reservation.rights(controller.registrant));
                let clearance =
                    Clearance { basis, rights, preempted: controller.state().preempted.get(&served.nsid).copied() };
                cleared.insert(served.nsid, clearance);
                clearance
            }
            _ => return Err(Status::INVALID_NAMESPACE),
        };
        match access {
            Access::Read if rights < Rights::Read => Err(Status::RESERVATION_CONFLICT),
            Access::Flush | Access::Change if rights < Rights::Write => Err(Status::RESERVATION_CONFLICT),
            Access::Change if served.terms().read_only => Err(Status::WRITE_PROTECTED),
            Access::Change if preempted.is_some_and(|at| began <= at) => Err(Status::PREEMPTED),
            _ => Ok(()),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.controller.queues.fetch_sub(1, Ordering::Relaxed);
    }
}
