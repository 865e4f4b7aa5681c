//! Key-value tables and block volumes that write as little flash as they can.
//!
//! A [`Pool`] is one or more drives or files, divided among shards. Each shard is owned by one polling thread, its
//! reactor, and keeps compressed pages that it never overwrites. A [`Table`]'s keys and a [`Volume`]'s blocks are
//! spread over all shards. Their handles can be used from any thread and with any executor: an operation travels to
//! its shard, runs there, and its result comes back.
//!
//! ```
//! use futures_lite::future::block_on;
//! use wearless::{Config, Pool, TableConfig};
//!
//! # let folder = tempfile::tempdir_in(env!("CARGO_MANIFEST_DIR")).unwrap();
//! # let path = folder.path().join("pool.img");
//! let mut config = Config::file_pool(path, 256 << 20);
//! config.tables.push(TableConfig::new("colours"));
//! let pool = Pool::open_or_format(&config)?;
//! block_on(async {
//!     let colours = pool.table("colours").await?;
//!     colours.put("sky", "blue").await?;
//!     assert_eq!(colours.get("sky").await?, Some(b"blue".to_vec()));
//!     Ok::<_, wearless::Error>(())
//! })?;
//! pool.close()?;
//! # Ok::<_, wearless::Error>(())
//! ```
//!
//! With `default-features = false` the library needs nothing of SPDK, and runs file pools on plain threads.

#[cfg(feature = "spdk")]
mod admin;
#[cfg(feature = "spdk")]
mod bench;
mod btree;
mod cache;
#[cfg(feature = "spdk")]
mod cli;
mod client;
mod config;
mod device;
mod error;
#[cfg(feature = "spdk")]
mod export;
mod format;
#[cfg(feature = "spdk")]
mod host;
mod log;
mod lsm;
mod memory;
#[cfg(feature = "spdk")]
mod monitor;
mod policy;
mod pool;
mod reactor;
mod shard;
#[cfg(test)]
mod simulation;
#[cfg(feature = "spdk")]
mod spdk;
mod store;
mod volume;
mod wire;

#[cfg(feature = "spdk")]
#[doc(hidden)]
pub use bench::generator;
#[cfg(feature = "spdk")]
#[doc(hidden)]
pub use cli::run_command_line;
/// The client's NVMe/TCP host, for this crate's own tests.
#[doc(hidden)]
pub use client::initiator;
pub use client::{Client, ClientOptions, RemoteScan, RemoteTable};
pub use config::{Cleaning, HostConfig, MetricsConfig, Placement, TableConfig, VolumeConfig, parse_size, show_size};
pub use config::{Compression, Config, DeviceConfig, DeviceKind, ExportConfig, ModelDrive, Nowa, Polling, Role};
pub use error::{Error, Result};
pub use format::Engine;
pub use lsm::{LevelStatus, LsmStatus, Remap};
pub use pool::{
    Batch, Durability, Pool, Scan, Sharing, Snapshot, Table, Transaction, TransactionScan, Volume, VolumeSpace,
};
pub use pool::{CacheStatus, DeviceStatus, ObjectStatus, Smart, SpaceStatus, Status, WriteStatus};
pub use pool::{CheckOptions, CheckReport, Damage, DeviceLayout, FormatOptions, Layout, Lost};
pub use reactor::Allocator;
