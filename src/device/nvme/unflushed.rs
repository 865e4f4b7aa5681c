//! What one queue has put in a drive's volatile cache, which a reset or a restarted target may drop.
//!
//! Each change is numbered, across all queues, as it completes. A flush that is submitted after change N covers N.
//! Writes are copied until then, so that they can be made again. Changes to zones cannot be repeated, as the write
//! pointer may or may not have moved.

use std::collections::VecDeque;

use crate::device::Command;
use crate::format::SLOT_BYTES;

/// A queue whose copies reach this size flushes the drive of its own accord. A queue holds at most twice this size,
/// plus what it has in flight.
pub const FLUSH_AT_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Unflushed {
    /// The number of changes that have been sent and not answered.
    pub in_flight: usize,
    /// Each write with its number and its length in `bytes`, oldest first.
    writes: VecDeque<(u64, Command, usize)>,
    bytes: VecDeque<u8>,
    last_zone_change: u64,
}

impl Unflushed {
    pub fn keep_write(&mut self, number: u64, command: Command, buffer: &[u8]) {
        let data = &buffer[..super::commands::length(command) as usize * SLOT_BYTES];
        self.writes.push_back((number, command, data.len()));
        self.bytes.extend(data);
    }

    pub fn note_zone_change(&mut self, number: u64) {
        self.last_zone_change = number;
    }

    /// Forgets the changes up to and including `flushed`.
    pub fn release(&mut self, flushed: u64) {
        while let Some(&(_, _, length)) = self.writes.front().filter(|(number, ..)| *number <= flushed) {
            self.writes.pop_front();
            self.bytes.drain(..length);
        }
        if self.last_zone_change <= flushed {
            self.last_zone_change = 0;
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn can_be_repeated(&self) -> bool {
        self.last_zone_change == 0
    }

    /// Each write with its number and its data.
    pub fn writes(&mut self) -> impl Iterator<Item = (u64, Command, &[u8])> {
        let mut rest = &*self.bytes.make_contiguous();
        self.writes.iter().map(move |&(number, command, length)| {
            (number, command, rest.split_off(..length).expect("every write has its bytes"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Slot;

    #[test]
    fn a_flush_releases_only_what_it_covers() {
        let write = |at| Command::Write { at: Slot(at), slots: 1, handle: 0 };
        let mut unflushed = Unflushed::default();
        unflushed.keep_write(1, write(7), &[1; 2 * SLOT_BYTES]);
        unflushed.note_zone_change(2);
        unflushed.keep_write(3, write(9), &[3; 2 * SLOT_BYTES]);
        unflushed.release(1);
        assert!(!unflushed.can_be_repeated());
        unflushed.release(2);
        assert!(unflushed.can_be_repeated());
        assert_eq!(unflushed.writes().collect::<Vec<_>>(), [(3, write(9), &[3; SLOT_BYTES][..])]);
    }
}
