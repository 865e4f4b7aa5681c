//! Drivers: an NVMe drive through SPDK, a file through io_uring, and simulated flash.
//!
//! Each driver is a [`Device`], which all shards share. A [`Drive`] is one shard's queue to a device, as futures.

mod drive;
mod driver;
mod file;
pub mod model;
#[cfg(feature = "appliance")]
pub mod nvme;
pub mod signature;
mod smart;

pub use drive::{Drive, Health};
pub use driver::*;
pub use file::FileDevice;
pub use smart::Smart;
