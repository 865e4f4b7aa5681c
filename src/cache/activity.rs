//! How a frame has been used since it was read or last written, which placement learns from.

use std::cell::Cell;

use crate::format::{Hotness, Rough};

#[derive(Default)]
pub struct Events {
    count: Cell<u16>,
    first: Cell<u32>,
    last: Cell<u32>,
}

impl Events {
    pub(super) fn note(&self, time: u32) {
        if self.count.replace(self.count.get().saturating_add(1)) == 0 {
            self.first.set(time);
        }
        self.last.set(time);
    }

    /// Returns the events' count and mean interval, and starts counting anew.
    fn take(&self) -> (u16, Rough) {
        let (count, span) = (self.count.take(), self.last.get().wrapping_sub(self.first.get()));
        (count, if count > 1 { Rough::of(span as f32 / f32::from(count - 1)) } else { Rough::default() })
    }
}

#[derive(Default)]
pub struct Activity {
    pub(super) accesses: Events,
    pub(super) changes: Events,
}

impl Activity {
    pub fn take(&self, valid_bytes: usize) -> Hotness {
        let ((accesses, access_interval), (changes, change_interval)) = (self.accesses.take(), self.changes.take());
        Hotness { valid_bytes: valid_bytes as u16, accesses, changes, access_interval, change_interval }
    }
}
