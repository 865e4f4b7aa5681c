//! Pending connections, which no admitted host stands behind: those that have not yet connected and authenticated, and
//! those for discovery, which admits anyone.
//!
//! SPDK gives each such connection its memory and the shared buffers, and never a deadline. So each core keeps only a
//! few of them, and not for long.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::transport::connection;
use crate::spdk::sys;

const MOST_PER_CORE: usize = 32;
const TIME_LIMIT: Duration = Duration::from_secs(15);

thread_local! {
    /// This core's pending connections, oldest first, with some that have been admitted since the last check. Every
    /// queue pair in the list exists.
    static PENDING: RefCell<VecDeque<(*mut sys::spdk_nvmf_qpair, Instant)>> = const { RefCell::new(VecDeque::new()) };
}

/// Lists a new connection as pending, and ends the oldest if there are too many.
///
/// # Safety
/// The queue pair must belong to this core, and [`forget`] must be called before it is freed.
pub(super) unsafe fn track(pair: *mut sys::spdk_nvmf_qpair) {
    keep_at_most(MOST_PER_CORE - 1);
    PENDING.with_borrow_mut(|all| all.push_back((pair, Instant::now())));
}

pub(super) fn forget(pair: *mut sys::spdk_nvmf_qpair) {
    PENDING.with_borrow_mut(|all| all.retain(|(other, _)| *other != pair));
}

/// Ends this core's pending connections that are over the time limit. Each core calls this function now and then.
pub fn expire_pending_connections() {
    keep_at_most(MOST_PER_CORE);
}

fn keep_at_most(most: usize) {
    // SAFETY: every listed queue pair exists.
    let is_admitted = |pair| unsafe { connection(pair).set.is_some() && is_enabled(pair) };
    let due: Vec<_> = PENDING.with_borrow_mut(|all| {
        all.retain(|(pair, _)| !is_admitted(*pair));
        let late = all.iter().take_while(|(_, since)| since.elapsed() > TIME_LIMIT).count();
        all.drain(..late.max(all.len().saturating_sub(most))).collect()
    });
    for (pair, _) in due {
        // SAFETY: the pair belongs to this thread, and disconnecting one pair frees no other before this returns.
        unsafe { sys::spdk_nvmf_qpair_disconnect(pair) };
    }
}

/// Whether the queue pair has connected and authenticated, and is not being closed.
///
/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn is_enabled(pair: *mut sys::spdk_nvmf_qpair) -> bool {
    // SAFETY: the caller promises that the queue pair exists.
    u32::from(unsafe { (*pair).state }) == sys::SPDK_NVMF_QPAIR_ENABLED
}
