//! Zones over a drive, a file or simulated flash.

mod driver;
#[cfg(feature = "spdk")]
pub mod nvme;

pub use driver::*;
