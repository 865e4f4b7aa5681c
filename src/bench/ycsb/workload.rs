//! YCSB's core workloads: which operation comes next.

#![allow(missing_docs)]

use serde::{Deserialize, Serialize};

const LONGEST_SCAN: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// 50% reads, 50% updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Only reads
    C,
    /// 95% reads that favour the newest records, 5% inserts
    D,
    /// 95% scans of 1 to 100 records, 5% inserts
    E,
    /// 50% reads, 50% reads that are followed by an update
    F,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    ReadLatest,
    Update,
    ReadModifyWrite,
    Insert,
    Scan { length: usize },
}

impl Workload {
    pub fn draw(self, random: &mut fastrand::Rng) -> Operation {
        match (self, random.u8(..100)) {
            (Self::A | Self::F, ..50) | (Self::B, ..95) | (Self::C, _) => Operation::Read,
            (Self::A | Self::B, _) => Operation::Update,
            (Self::F, _) => Operation::ReadModifyWrite,
            (Self::D, ..95) => Operation::ReadLatest,
            (Self::E, ..95) => Operation::Scan { length: random.usize(1..=LONGEST_SCAN) },
            (Self::D | Self::E, _) => Operation::Insert,
        }
    }
}
