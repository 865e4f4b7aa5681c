//! The data and requests of `bench ycsb`, which the harness in `perf/` gives to every engine.

pub use super::ycsb::records::{KEY_BYTES, Keys, Records, VALUE_BYTES, mix};
pub use super::ycsb::workload::{Operation, Workload};
pub use super::zipf::Zipf;
