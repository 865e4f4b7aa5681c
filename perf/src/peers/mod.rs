//! Wearless beside RocksDB, WiredTiger and SPDK's own target.
//!
//! The `runner` gives turns to the engines of `tables` and `volumes`. Their clients keep a `tally` of each turn, the turns
//! make up the `results`, and `verdicts` holds the results against the targets.

pub mod results;
pub mod runner;
pub mod tables;
pub mod tally;
pub mod verdicts;
mod volumes;
