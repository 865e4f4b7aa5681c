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
//! [`blocking`] has the same for programs without an executor.
//!
//! With `default-features = false` the library needs nothing of SPDK, and runs file pools on plain threads.

// A smaller build leaves some of the engine's crate-private calls without a caller. The full build finds dead code.
#![cfg_attr(not(feature = "bench"), allow(dead_code, unused_imports))]

#[cfg(feature = "appliance")]
mod admin;
mod base;
#[cfg(feature = "bench")]
mod bench;
mod btree;
mod cache;
#[cfg(feature = "appliance")]
mod cli;
mod client;
mod config;
mod device;
#[cfg(feature = "appliance")]
mod export;
mod format;
#[cfg(feature = "appliance")]
mod host;
#[cfg(test)]
mod layers;
mod log;
mod lsm;
#[cfg(feature = "appliance")]
mod monitor;
mod policy;
mod pool;
mod reactor;
mod shard;
#[cfg(test)]
mod simulation;
#[cfg(feature = "appliance")]
mod spdk;
mod store;
mod volume;
mod wire;
mod zones;

pub use base::error::{Error, Result};
pub use base::keys::{IntoBytes, KeyBounds};
pub use base::options::{Cleaning, Compression, Engine, Nowa, Placement, Remap};
pub use base::size::{parse_size, show_size};
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use bench::generator;
#[cfg(feature = "appliance")]
#[doc(hidden)]
pub use cli::run_command_line;
/// The client's NVMe/TCP host, for this crate's own tests.
#[doc(hidden)]
pub use client::initiator;
pub use client::{Client, ClientOptions, RemoteScan, RemoteTable};
pub use config::{
    Config, DeviceConfig, DeviceKind, ExportConfig, HostConfig, MetricsConfig, ModelDrive, Polling, Role, TableConfig,
    VolumeConfig,
};
pub use lsm::{LevelStatus, LsmStatus};
pub use pool::{
    Batch, CacheStatus, CheckOptions, CheckReport, Damage, DeviceLayout, DeviceStatus, Durability, FormatOptions,
    Layout, Lost, MapStatus, ObjectStatus, Pool, Scan, Sharing, Smart, Snapshot, SpaceStatus, Status, Table,
    Transaction, TransactionScan, Volume, VolumeSpace, WriteStatus, blocking,
};
pub use reactor::Allocator;
