//! Wearless.

mod config;
mod device;
mod error;
mod format;
#[cfg(feature = "spdk")]
mod host;
mod reactor;
#[cfg(feature = "spdk")]
mod spdk;

pub use config::{Compression, Config, DeviceConfig, DeviceKind, ExportConfig, ModelDrive, Polling, Role};
pub use config::{TableConfig, VolumeConfig, parse_size, show_size};
pub use error::{Error, Result};
