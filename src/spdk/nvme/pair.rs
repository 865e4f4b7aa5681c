//! An I/O queue pair that lasts through resets of its controller.
//!
//! The driver's own pair sits in a [`Holder`], which the controller empties for a reset and fills again afterwards.
//! The owner only ever tries the holder's lock, so it never waits.

use std::ops::{DerefMut, Range};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use slab::Slab;

use super::{Reply, collecting, completed};
use crate::spdk::{Command, sys};

const ENOMEM: i32 = 12;

type Buffer = Box<dyn DerefMut<Target = [u8]>>;

#[derive(Default)]
pub(super) struct Holder {
    pub pair: Option<(NonNull<sys::spdk_nvme_ctrlr>, NonNull<sys::spdk_nvme_qpair>)>,
    /// The number of times that the pair has been taken away, which ends every command on it.
    pub generation: u64,
}

// SAFETY: the driver lets any thread use a queue pair, one at a time, which the lock around a holder ensures.
unsafe impl Send for Holder {}

#[derive(Clone, Copy)]
pub enum Outcome {
    Replied(Reply),
    /// The controller was cut off first. The command may or may not have taken effect.
    Lost,
}

/// An I/O queue pair that carries a `T` and a buffer with each command.
pub struct QueuePair<T> {
    holder: Arc<Mutex<Holder>>,
    controller_lost: Arc<AtomicBool>,
    /// The generation to which the commands in flight belong.
    generation: u64,
    in_flight: Slab<(T, Option<Buffer>)>,
    replies: Vec<(usize, Reply)>,
}

impl<T> QueuePair<T> {
    pub(super) fn new(holder: Arc<Mutex<Holder>>, controller_lost: Arc<AtomicBool>) -> Self {
        Self { holder, controller_lost, generation: 0, in_flight: Slab::new(), replies: Vec::new() }
    }

    /// Starts a command that transfers `range` of the buffer, which must be the length that the command states. Gives
    /// the context and the buffer back if the pair is full or the controller is away.
    pub fn submit(
        &mut self,
        mut command: Command,
        context: T,
        mut buffer: Option<Buffer>,
        range: Range<usize>,
    ) -> Result<(), (T, Option<Buffer>)> {
        let Ok(holder) = self.holder.try_lock() else { return Err((context, buffer)) };
        let usable = holder.generation == self.generation && !self.controller_lost.load(Ordering::Relaxed);
        let Some((controller, pair)) = holder.pair.filter(|_| usable) else { return Err((context, buffer)) };
        let length = range.len() as u32;
        let data = match length {
            0 => ptr::null_mut(),
            _ => buffer.as_mut().expect("a transfer has a buffer")[range].as_mut_ptr(),
        };
        let key = ptr::without_provenance_mut(self.in_flight.vacant_key());
        // SAFETY: the lock keeps the pair alive and ours. The buffer is boxed, and stays untouched in `in_flight` for
        // as long as the drive may use it. The driver copies the command.
        let code = collecting(&mut self.replies, || unsafe {
            let command = (&raw mut command).cast();
            sys::spdk_nvme_ctrlr_cmd_io_raw(
                controller.as_ptr(),
                pair.as_ptr(),
                command,
                data.cast(),
                length,
                Some(completed),
                key,
            )
        });
        if code == 0 {
            self.in_flight.insert((context, buffer));
            return Ok(());
        }
        self.replies.retain(|(other, _)| *other != key.addr());
        if code != -ENOMEM {
            self.controller_lost.store(true, Ordering::Relaxed);
        }
        Err((context, buffer))
    }

    /// Hands the commands that have ended to `ended`.
    pub fn poll(&mut self, mut ended: impl FnMut(T, Option<Buffer>, Outcome)) {
        let Ok(holder) = self.holder.try_lock() else { return };
        if holder.generation != self.generation {
            self.generation = holder.generation;
            self.replies.clear();
            self.in_flight.drain().for_each(|(context, buffer)| ended(context, buffer, Outcome::Lost));
        }
        let Some((_, pair)) = holder.pair else { return };
        // SAFETY: the lock keeps the pair alive and ours.
        let count =
            collecting(&mut self.replies, || unsafe { sys::spdk_nvme_qpair_process_completions(pair.as_ptr(), 0) });
        let mut lost = count < 0;
        for (key, reply) in self.replies.drain(..) {
            if reply.means_loss() {
                // The command stays in flight until the reset.
                lost = true;
            } else {
                let (context, buffer) = self.in_flight.remove(key);
                ended(context, buffer, Outcome::Replied(reply));
            }
        }
        if lost {
            self.controller_lost.store(true, Ordering::Relaxed);
        }
    }
}

impl<T> Drop for QueuePair<T> {
    /// The controller frees the driver's pair later, as that blocks.
    fn drop(&mut self) {
        self.in_flight.drain().for_each(|(_, buffer)| std::mem::forget(buffer));
    }
}
