//! Lends NVMe/TCP commands their buffers, so that no host, volume or frozen connection holds those that others need.
//!
//! SPDK's own pool serves whoever comes first, and a command keeps its buffer until its host has taken the answer. So
//! the transport is given an empty pool. Each command that needs a buffer then joins the pool's queue, from which we
//! serve it after the round of polling. A buffer that comes back goes to the head of that queue, which is always our
//! `catcher`. The queue stays SPDK's, so it finds there the commands that it aborts.
//!
//! A *borrower* is one controller's commands to one namespace. It may always have [`GUARANTEE`], and beyond that as
//! much as is left of the core's [`BUDGET`]. So a borrower alone gets half, and however many are stuck, some is left.
//! Any other command, which anyone may have sent, has only its connection's guarantee and takes nothing from the
//! budget.

use std::cell::RefCell;
use std::ffi::c_void;
use std::mem::offset_of;

use rustc_hash::{FxHashMap, FxHashSet};

use super::layers::MAX_TRANSFER;
use super::{admin, connections, non_null};
use crate::spdk::{Result, sys};
use crate::wire::nvme::nvm::{FUSED_FIRST, FUSED_SECOND};

const BUDGET: usize = 8 << 20;
const GUARANTEE: usize = MAX_TRANSFER as usize;

type Entry = sys::spdk_iobuf_entry;
/// The address of a controller and the id of a namespace, or for all other commands, that of their connection and 0.
type Borrower = (usize, u32);

fn is_of_namespace((_, nsid): Borrower) -> bool {
    nsid != 0
}

fn request_of(entry: *mut Entry) -> *mut sys::spdk_nvmf_request {
    entry.wrapping_byte_sub(offset_of!(sys::spdk_nvmf_request, iobuf.entry)).cast()
}

thread_local! {
    static LENDER: RefCell<Option<Lender>> = const { RefCell::new(None) };
}

/// The transport's queue of commands that wait for a buffer, with our two entries in it. It is never freed.
#[derive(Default)]
struct Queue {
    head: sys::spdk_iobuf_entry_stailq_t,
    catcher: Entry,
    /// The commands before the marker have been refused, and those after it have not been looked at.
    marker: Entry,
}

struct Loan {
    buffer: Vec<u8>,
    borrower: Borrower,
    pair: *mut sys::spdk_nvmf_qpair,
}

struct Lender {
    queue: *mut Queue,
    /// The loans, by the address of their buffer.
    loans: FxHashMap<usize, Loan>,
    lent: FxHashMap<Borrower, usize>,
    total: usize,
    /// The borrowers that have been refused. Each has a loan, whose end has the whole queue looked at again.
    refused: FxHashSet<Borrower>,
    /// The connections on which the first command of a fused pair has been given a buffer, and its second has not.
    half_fused: FxHashSet<*mut sys::spdk_nvmf_qpair>,
    must_review: bool,
}

/// Takes over the buffers of a TCP poll group.
///
/// # Safety
/// The group must belong to this thread, and must have no connection yet.
pub(super) unsafe fn take_over(group: *mut sys::spdk_nvmf_transport_poll_group) -> Result<()> {
    let queue = Box::into_raw(Box::<Queue>::default());
    // SAFETY: the queue and the ring are never freed, and the group's channel has no buffers of its own.
    unsafe {
        let empty = non_null(sys::spdk_ring_create(sys::SPDK_RING_TYPE_SP_SC, 1, -1), "cannot make a ring")?;
        (*queue).catcher.cb_fn = Some(catch);
        (*queue).head.stqh_first = &raw mut (*queue).catcher;
        cut_after(queue, &raw mut (*queue).catcher);
        append(queue, &raw mut (*queue).marker);
        let pools = &mut (*(*group).buf_cache).cache[0];
        for pool in [&mut pools.small, &mut pools.large] {
            assert_eq!(pool.cache_count, 0, "the transport must cache no buffers");
            (pool.pool, pool.queue) = (empty, &raw mut (*queue).head);
        }
    }
    let (loans, lent, refused, half_fused) = Default::default();
    LENDER.set(Some(Lender { queue, loans, lent, total: 0, refused, half_fused, must_review: false }));
    Ok(())
}

/// Makes `last` the queue's last entry, and returns the entry that followed it.
///
/// # Safety
/// The entry must exist, and must be in the queue or about to be.
unsafe fn cut_after(queue: *mut Queue, last: *mut Entry) -> *mut Entry {
    // SAFETY: the caller promises that the entry exists.
    unsafe {
        (*queue).head.stqh_last = &raw mut (*last).stailq.stqe_next;
        std::mem::take(&mut (*last).stailq.stqe_next)
    }
}

/// # Safety
/// The entry must exist, and be in no queue.
unsafe fn append(queue: *mut Queue, entry: *mut Entry) {
    // SAFETY: the queue's last link is in an entry that exists.
    unsafe {
        *(*queue).head.stqh_last = entry;
        cut_after(queue, entry);
    }
}

/// Takes a buffer back. SPDK has just taken the catcher off the queue, in which the marker remains.
unsafe extern "C" fn catch(catcher: *mut Entry, buffer: *mut c_void) {
    LENDER.with_borrow_mut(|lender| {
        let lender = lender.as_mut().expect("only a lender has a catcher");
        // SAFETY: the queue and the catcher are never freed.
        unsafe { (*catcher).stailq.stqe_next = std::mem::replace(&mut (*lender.queue).head.stqh_first, catcher) };
        lender.end_loan(buffer.addr());
    });
}

impl Lender {
    fn end_loan(&mut self, address: usize) {
        let Loan { buffer, borrower, .. } = self.loans.remove(&address).expect("every buffer is a loan");
        let lent = self.lent.get_mut(&borrower).expect("a loan is counted");
        *lent -= buffer.len();
        self.total -= if is_of_namespace(borrower) { buffer.len() } else { 0 };
        if *lent == 0 {
            self.lent.remove(&borrower);
        }
        self.must_review |= self.refused.contains(&borrower);
    }

    /// # Safety
    /// The entry must be that of a request which waits for its only buffer.
    unsafe fn lend_to(&mut self, entry: *mut Entry) -> Option<*mut u8> {
        // SAFETY: the entry lies within its request, whose queue pair exists, and has a controller if it is enabled.
        let (pair, command, length, borrower) = unsafe {
            let request = request_of(entry);
            let (pair, command) = ((*request).qpair, admin::command(request));
            let is_io = (*pair).qid != 0 && connections::is_enabled(pair) && admin::sees(request, command.nsid());
            let borrower = if is_io { ((*pair).ctrlr.addr(), command.nsid()) } else { (pair.addr(), 0) };
            (pair, command, (*request).iobuf.remaining_length as usize, borrower)
        };
        let wanted = self.lent.get(&borrower).unwrap_or(&0) + length;
        let left = if is_of_namespace(borrower) { BUDGET.saturating_sub(self.total) } else { 0 };
        let has_room = wanted <= GUARANTEE.max(left) && !self.refused.contains(&borrower);
        // The first command of a fused pair gives its buffer back only once the second has one.
        let ends_pair = command.fuse() == FUSED_SECOND && self.half_fused.remove(&pair);
        if !has_room && !ends_pair {
            self.refused.insert(borrower);
            return None;
        }
        if command.fuse() == FUSED_FIRST {
            self.half_fused.insert(pair);
        }
        let mut buffer = vec![0; length];
        let address = buffer.as_mut_ptr();
        self.total += if is_of_namespace(borrower) { length } else { 0 };
        self.lent.insert(borrower, wanted);
        self.loans.insert(address.addr(), Loan { buffer, borrower, pair });
        Some(address)
    }

    /// Takes the commands that get a buffer off the queue, and returns them with their buffers.
    fn serve_queue(&mut self) -> Vec<(*mut Entry, *mut u8)> {
        let (queue, reviews, mut served) = (self.queue, std::mem::take(&mut self.must_review), Vec::new());
        if reviews {
            self.refused.clear();
        }
        // SAFETY: the queue is this thread's. Beside our two entries, it has those of waiting requests.
        unsafe {
            let marker = &raw mut (*queue).marker;
            let mut next = cut_after(queue, if reviews { &raw mut (*queue).catcher } else { marker });
            while !next.is_null() {
                let entry = next;
                next = (*entry).stailq.stqe_next;
                match (entry != marker).then(|| self.lend_to(entry)) {
                    None => {}
                    Some(Some(buffer)) => served.push((entry, buffer)),
                    Some(None) => {
                        append(queue, entry);
                        // Only a review moves the marker past this command.
                        self.must_review = !reviews;
                    }
                }
            }
            if reviews {
                append(queue, marker);
            }
        }
        served
    }
}

/// Gives buffers to the commands that may have them, which then go on. Returns how many did.
pub(super) fn lend() -> usize {
    let served = LENDER.with_borrow_mut(|lender| lender.as_mut().map(Lender::serve_queue)).unwrap_or_default();
    for &(entry, buffer) in &served {
        // SAFETY: the entry has left the queue, and the buffer has the length that it asked for and lasts until it is
        // given back. Going on with one command may take its connection out of the poll group. The connection's other
        // requests are then freed only by a later message, which also writes their loans off.
        unsafe {
            if !(*(*request_of(entry)).qpair).group.is_null() {
                (*entry).cb_fn.expect("a waiting request has a callback")(entry, buffer.cast());
            }
        }
    }
    served.len()
}

/// Ends the loans of a connection that has been freed. SPDK forgets that of a fused command which lacks its second.
pub(super) fn write_off(pair: *mut sys::spdk_nvmf_qpair) {
    LENDER.with_borrow_mut(|lender| {
        let Some(lender) = lender else { return };
        lender.half_fused.remove(&pair);
        let left: Vec<_> = lender.loans.iter().filter(|(_, loan)| loan.pair == pair).map(|(at, _)| *at).collect();
        left.into_iter().for_each(|address| lender.end_loan(address));
    });
}
