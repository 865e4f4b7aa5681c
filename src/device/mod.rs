//! Zones over a drive, a file or simulated flash.

mod driver;

pub use driver::*;
