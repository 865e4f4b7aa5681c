//! Wearless.

mod device;
mod error;
mod format;
#[cfg(feature = "spdk")]
mod host;
mod reactor;
#[cfg(feature = "spdk")]
mod spdk;

pub use error::{Error, Result};
