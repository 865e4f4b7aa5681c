//! What each core has done for hosts.

use std::ops::Add;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::ObjectMeter;
use super::latency::{Histogram, add};
use crate::base::error::Error;

/// The commands that are timed together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Read,
    Write,
    Flush,
    Trim,
    Copy,
    KvRead,
    KvWrite,
}

impl Operation {
    pub const ALL: [Self; 7] =
        [Self::Read, Self::Write, Self::Flush, Self::Trim, Self::Copy, Self::KvRead, Self::KvWrite];

    pub fn name(self) -> &'static str {
        ["read", "write", "flush", "trim", "copy", "kv_read", "kv_write"][self as usize]
    }

    /// 0 for a read and 1 for a change. A flush is neither.
    pub(super) fn side(self) -> Option<usize> {
        (self != Self::Flush).then_some(usize::from(!matches!(self, Self::Read | Self::KvRead)))
    }
}

/// One core's counters and histograms. Only that core writes the meter, which has cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
pub struct Meter {
    pub volumes: Counters,
    pub tables: Counters,
    pub(super) latency: [Histogram; Operation::ALL.len()],
}

/// Counts one command, for its core and for its object.
#[derive(Clone, Copy)]
pub struct Tally<'a> {
    pub core: &'a Meter,
    /// The core's counters of the object's subsystem.
    pub subsystem: &'a Counters,
    pub object: &'a ObjectMeter,
}

impl Tally<'_> {
    fn each(self, count: impl Fn(&Counters)) {
        [self.subsystem, &self.object.counters].into_iter().for_each(count);
    }

    pub fn read(self, bytes: usize) {
        self.each(|counters| {
            add(&counters.reads, 1);
            add(&counters.bytes_read, bytes as u64);
        });
    }

    pub fn wrote(self, bytes: usize) {
        self.each(|counters| {
            add(&counters.writes, 1);
            add(&counters.bytes_written, bytes as u64);
        });
    }

    pub fn failed(self, error: &Error) {
        self.each(|counters| add(&counters.media_errors, error.is_media_error().into()));
    }

    /// Counts a command that is complete.
    pub fn time(self, operation: Operation, began: Instant) {
        let time = began.elapsed();
        self.core.latency[operation as usize].record(time);
        operation.side().into_iter().for_each(|side| self.object.latency[side].record(time));
    }
}

#[derive(Default)]
pub struct Counters {
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
    reads: AtomicU64,
    writes: AtomicU64,
    media_errors: AtomicU64,
}

impl Counters {
    pub(super) fn traffic(&self) -> Traffic {
        let [bytes_read, bytes_written, reads, writes, media_errors] =
            [&self.bytes_read, &self.bytes_written, &self.reads, &self.writes, &self.media_errors]
                .map(|counter| counter.load(Relaxed));
        Traffic { bytes_read, bytes_written, reads, writes, media_errors }
    }
}

/// What the hosts of one subsystem have asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub reads: u64,
    pub writes: u64,
    /// Commands that have met damaged data.
    pub media_errors: u64,
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes_read: self.bytes_read + other.bytes_read,
            bytes_written: self.bytes_written + other.bytes_written,
            reads: self.reads + other.reads,
            writes: self.writes + other.writes,
            media_errors: self.media_errors + other.media_errors,
        }
    }
}
