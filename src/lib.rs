//! Wearless.

mod device;
mod error;
mod format;
mod reactor;

pub use error::{Error, Result};
