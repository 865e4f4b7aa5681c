//! Zones over a drive, a file or simulated flash.

mod driver;
pub mod model;
mod file;
#[cfg(feature = "spdk")]
pub mod nvme;
pub mod signature;

pub use driver::*;
pub use file::FileDevice;
