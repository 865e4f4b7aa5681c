//! Which connections keep their place.
//!
//! SPDK gives every connection its memory at once, and never a deadline. A *pending* connection has not yet connected
//! and authenticated, so anyone may be behind it, as behind one for discovery. Each core keeps only so many of both,
//! and the address that has the most loses its oldest first. Linux opens all of a controller's I/O connections before
//! it connects any, so each admitted controller makes room for as many pending ones as it may still open.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::refusals::Refusals;
use super::transport::connection;
use super::{Connection, POLL_GROUP, admin, listeners};
use crate::spdk::sys;
use crate::wire::Status;
use crate::wire::nvme::nvm::FUSED_FIRST;
use crate::wire::nvme::{fabrics, property};

type Pair = *mut sys::spdk_nvmf_qpair;

/// The controllers that there is always room for: 64 hosts, on two paths each.
const CONTROLLERS: usize = 128;
/// The pending connections, and those for discovery, that all cores keep together.
const MOST_UNKNOWN: usize = 128;
/// What each core keeps beyond its share, as connections are not spread quite evenly.
const SLACK: usize = 16;
const TIME_LIMIT: Duration = Duration::from_secs(15);

static CORES: AtomicUsize = AtomicUsize::new(1);
static OPEN: AtomicUsize = AtomicUsize::new(0);
/// How many more I/O connections the admitted controllers may open.
static EXPECTED: AtomicIsize = AtomicIsize::new(0);
static DROPPED: Refusals = Refusals::new();

thread_local! {
    /// This core's connections. Every queue pair here exists.
    static ALL: RefCell<FxHashMap<Pair, Known>> = RefCell::default();
}

/// The most connections of one controller, its admin queue included. Linux would take one for each of its CPUs, and
/// each connection costs a megabyte here.
pub fn connections_per_host(cores: usize) -> usize {
    1 + cores.max(8)
}

/// The most connections of all kinds.
pub fn most_connections(cores: usize) -> usize {
    CONTROLLERS * connections_per_host(cores) + 2 * (MOST_UNKNOWN + SLACK * cores)
}

struct Known {
    stage: Stage,
    since: Instant,
    /// The peer's IP address.
    peer: String,
    /// Whether the host has been turned away, and the log says why.
    is_refused: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Pending,
    Discovery,
    Admin,
    Io,
    /// SPDK has accepted a Connect that we have then refused.
    Barred,
    /// The connection is closing at our word.
    Dropped,
}

impl Stage {
    /// What a connection at this stage adds to [`EXPECTED`].
    fn expects(self) -> isize {
        match self {
            Self::Admin => connections_per_host(CORES.load(Relaxed)) as isize - 1,
            Self::Io => -1,
            _ => 0,
        }
    }
}

pub(super) fn set_cores(cores: usize) {
    CORES.store(cores, Relaxed);
}

/// Lists a new connection as pending, if there is room and `add` succeeds in giving it to its poll group.
///
/// # Safety
/// The queue pair must belong to this core, and [`forget`] must be called before it is freed.
pub(super) unsafe fn admit(pair: Pair, add: impl FnOnce() -> bool) -> bool {
    review(1);
    // SAFETY: the caller promises that the queue pair exists.
    let (peer, most) = (unsafe { listeners::peer(pair) }.ip, most_connections(CORES.load(Relaxed)));
    let is_full = OPEN.fetch_add(1, Relaxed) >= most;
    if is_full || !add() {
        OPEN.fetch_sub(1, Relaxed);
        let why = if is_full { format!("the server has all its {most} connections") } else { "memory is short".into() };
        DROPPED.log(format_args!("a connection from {peer} is refused: {why}"));
        return false;
    }
    let known = Known { stage: Stage::Pending, since: Instant::now(), peer, is_refused: false };
    ALL.with_borrow_mut(|all| all.insert(pair, known));
    true
}

/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn forget(pair: Pair) {
    const FATAL: u32 = 1 << 1;
    let Some(Known { stage, peer, is_refused, .. }) = ALL.with_borrow_mut(|all| all.remove(&pair)) else { return };
    OPEN.fetch_sub(1, Relaxed);
    EXPECTED.fetch_sub(stage.expects(), Relaxed);
    // SAFETY: the caller promises that the queue pair exists, and a controller outlives its queue pairs.
    let (has_connected, status) = unsafe {
        let registers = || sys::spdk_nvmf_ctrlr_get_regs((*pair).ctrlr).cast::<u32>().byte_add(property::CSTS as usize);
        let is_admin = (*pair).qid == 0 && !(*pair).ctrlr.is_null();
        (!(*pair).ctrlr.is_null(), is_admin.then(|| registers().read_unaligned()))
    };
    if status.is_some_and(|status| status & FATAL != 0) {
        DROPPED
            .log(format_args!("a host at {peer} is disconnected: its keep-alives stopped, or its reset took too long"));
    } else if stage == Stage::Pending && !is_refused && has_connected {
        DROPPED.log(format_args!("a host at {peer} has left without authenticating; give it its secret"));
    } else if stage == Stage::Pending && !is_refused {
        DROPPED
            .log(format_args!("a connection from {peer} ended before its Connect, as one does with a wrong TLS key"));
    }
}

/// Visits this core's connections. A visit may disconnect its own.
pub(super) fn each(mut visit: impl FnMut(Pair)) {
    // SAFETY: the group and its list belong to this thread. Disconnecting a pair may unlink it, but no other.
    unsafe {
        let mut next = POLL_GROUP.get().as_ref().map_or(std::ptr::null_mut(), |group| group.qpairs.tqh_first);
        while !next.is_null() {
            let pair = next;
            next = (*pair).link.tqe_next;
            visit(pair);
        }
    }
}

/// Ends what has waited too long on this core. Each core calls this function now and then.
pub fn tend_connections() {
    review(0);
    // The transport passes a fused pair on at one moment. A first command that is still here has lost its second to an
    // error, and would keep its connection from closing and its namespace from being removed.
    // SAFETY: the pairs exist, and so do their requests. The field shares its room with that of a Connect.
    each(|pair| unsafe {
        let first = &raw mut (*pair).__bindgen_anon_1.first_fused_req;
        let is_fused =
            |command: crate::spdk::Command| command.fuse() == FUSED_FIRST && command.opcode() != fabrics::OPCODE;
        if !(*first).is_null() && is_fused(admin::command(*first)) {
            admin::finish(std::mem::take(&mut *first), Status::MISSING_FUSED, 0);
        }
    });
}

/// Notes what a fabrics command has made of a pending connection.
///
/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn advance(pair: Pair, is_refused: bool) {
    // SAFETY: the caller promises that the queue pair exists.
    let stage = match unsafe { is_enabled(pair).then(|| connection(pair)) } {
        Some(_) if is_refused => Stage::Barred,
        None if is_refused => Stage::Pending,
        None => return,
        Some(Connection { set: None, .. }) => Stage::Discovery,
        Some(Connection { is_admin: true, .. }) => Stage::Admin,
        Some(_) => Stage::Io,
    };
    ALL.with_borrow_mut(|all| {
        if let Some(known) = all.get_mut(&pair).filter(|known| known.stage == Stage::Pending) {
            (known.stage, known.is_refused) = (stage, is_refused);
            EXPECTED.fetch_add(stage.expects(), Relaxed);
        }
    });
}

/// Ends the connections that are late, or too many once `coming` more are here.
fn review(coming: usize) {
    let due = ALL.with_borrow_mut(|all| {
        let share = |count: usize| count / CORES.load(Relaxed) + SLACK;
        let most_pending = share(MOST_UNKNOWN + EXPECTED.load(Relaxed).max(0) as usize) - coming;
        let is_late = |(_, known): &(_, &Known)| {
            known.stage == Stage::Barred || known.stage == Stage::Pending && known.since.elapsed() > TIME_LIMIT
        };
        let late = all.iter().filter(is_late).map(|(pair, _)| *pair).collect();
        let mut due = Vec::new();
        let mut drop = |all: &mut FxHashMap<_, Known>, pairs: Vec<Pair>, why| {
            for pair in pairs {
                let known = all.get_mut(&pair).expect("the pair was just listed");
                DROPPED.log(format_args!("a connection from {} is dropped: {why}", known.peer));
                known.stage = Stage::Dropped;
                due.push(pair);
            }
        };
        drop(all, late, "it has been refused, or has not connected and authenticated within 15 s");
        let crowds = [(Stage::Pending, most_pending), (Stage::Discovery, share(MOST_UNKNOWN))];
        let [pending, discovering] = crowds.map(|(stage, most)| surplus(all, stage, most));
        drop(all, pending, "too many have not connected yet");
        drop(all, discovering, "too many are kept for discovery");
        due
    });
    for pair in due {
        // SAFETY: the pair belongs to this thread, and disconnecting one pair frees no other before this returns.
        unsafe { sys::spdk_nvmf_qpair_disconnect(pair) };
    }
}

/// The connections at `stage` that must go for `most` to remain.
fn surplus(all: &FxHashMap<Pair, Known>, stage: Stage, most: usize) -> Vec<Pair> {
    let mut listed: Vec<_> = all.iter().filter(|(_, known)| known.stage == stage).collect();
    if listed.len() <= most {
        return Vec::new();
    }
    // A connection's rank is the number of younger ones from its address.
    listed.sort_unstable_by(|(_, a), (_, b)| (&a.peer, b.since).cmp(&(&b.peer, a.since)));
    let of_peers = listed.chunk_by(|(_, a), (_, b)| a.peer == b.peer);
    let mut ranked: Vec<_> = of_peers.flat_map(|of_peer| of_peer.iter().enumerate()).collect();
    ranked.sort_unstable_by_key(|(rank, (_, known))| (*rank, std::cmp::Reverse(known.since)));
    ranked[most..].iter().map(|(_, (pair, _))| **pair).collect()
}

/// Whether the queue pair has connected and authenticated, and is not being closed.
///
/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn is_enabled(pair: Pair) -> bool {
    // SAFETY: the caller promises that the queue pair exists.
    u32::from(unsafe { (*pair).state }) == sys::SPDK_NVMF_QPAIR_ENABLED
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_with_the_most_connections_loses_its_oldest() {
        let (start, peers) = (Instant::now(), ["host", "host", "flood", "flood", "flood", "flood", "flood"]);
        let known = |(nth, peer): (usize, &str)| {
            let since = start + Duration::from_secs(nth as u64);
            let known = Known { stage: Stage::Pending, since, peer: peer.into(), is_refused: false };
            (std::ptr::without_provenance_mut(nth), known)
        };
        let all = peers.into_iter().enumerate().map(known).collect();
        let going = |most| surplus(&all, Stage::Pending, most).into_iter().map(Pair::addr).collect::<Vec<_>>();
        assert_eq!([going(7), going(6), going(4)], [vec![], vec![2], vec![4, 3, 2]]);
    }
}
