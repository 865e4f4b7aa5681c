//! What each core has done for hosts.

use std::ops::Add;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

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
}

/// One core's counters and histograms. Only that core writes the meter, which has cache lines to itself.
#[derive(Default)]
#[repr(align(128))]
pub struct Meter {
    pub volumes: Counters,
    pub tables: Counters,
    pub(super) latency: [Histogram; Operation::ALL.len()],
}

impl Meter {
    /// Counts a command that is complete.
    pub fn time(&self, operation: Operation, began: Instant) {
        self.latency[operation as usize].record(began.elapsed());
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
    pub fn read(&self, bytes: usize) {
        add(&self.reads, 1);
        add(&self.bytes_read, bytes as u64);
    }

    pub fn wrote(&self, bytes: usize) {
        add(&self.writes, 1);
        add(&self.bytes_written, bytes as u64);
    }

    pub fn failed(&self, error: &Error) {
        add(&self.media_errors, error.is_media_error().into());
    }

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
