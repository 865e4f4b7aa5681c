//! Zones over a drive, a file or simulated flash.

mod driver;
mod file;
#[cfg(feature = "spdk")]
pub mod nvme;
pub mod signature;

pub use driver::*;
pub use file::FileDevice;
