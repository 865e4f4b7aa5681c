//! A pool as its users see it: tables and volumes over all shards, from any thread.

pub mod blocking;
mod catalog;
mod check;
mod configured;
mod copy;
mod identity;
mod jobs;
mod layout;
mod links;
mod model;
mod objects;
mod runtime;
mod scan;
mod scrub;
mod snapshots;
mod status;
mod table;
mod transaction;
mod volume;

use std::rc::Rc;
use std::sync::{Arc, Mutex};

pub use catalog::export_setting;
pub use check::{CheckOptions, CheckReport, Damage, Lost};
use futures_lite::future::block_on;
pub use layout::{DeviceLayout, FormatOptions, Layout, format, memory_for_map};
pub use model::flash_options;
pub use runtime::{Needs, Runtime};
pub use scan::Scan;
pub use scrub::ScrubPass;
pub use snapshots::{Sharing, Snapshot, VolumeSpace};
pub use status::{CacheStatus, DeviceStatus, MapStatus, ObjectStatus, SpaceStatus, Status, WriteStatus};
pub use table::{Batch, Durability, Table};
pub use transaction::{Transaction, TransactionScan};
pub use volume::Volume;

use crate::base::error::{Error, Result};
use crate::config::Config;
pub use crate::device::Smart;
use crate::lsm::Tuning;
use crate::reactor::Core;
use crate::shard::{self, Checkpointing, Members, OpenDevice, Options, Shard, Shards};
use crate::store::MapTuning;

/// An open pool.
///
/// Opening, closing and formatting block the calling thread. All else is `async`, runs on the pool's own reactors,
/// and works with any executor. An operation that has been started runs to its end even if its future is dropped.
///
/// Dropping the pool closes it. The pool's [`Table`]s and [`Volume`]s then fail with [`Error::Closed`].
pub struct Pool {
    pub(crate) shards: Arc<Shards>,
    /// The data devices in their order, then the log device. They are declared before the runtime, which must outlast
    /// them.
    pub(crate) devices: Vec<Arc<OpenDevice>>,
    /// The reactors and devices. `None` where the caller polls the reactors.
    runtime: Option<Runtime>,
    scrubs: Mutex<scrub::Scrubs>,
}

impl Pool {
    /// The memory that each shard takes on top of its share of [`Config::memory`], for transfers and batches.
    pub const SHARD_BYTES: u64 = shard::FIXED_BYTES;
    /// The memory that each zone in use takes on top of [`Config::memory`].
    pub const ZONE_BYTES: u64 = 768;

    /// Makes an empty pool on the config's devices, creating files as needed.
    ///
    /// A device that holds a pool, a file system, a partition table or other data is refused, unless forced. SPDK
    /// starts only once in a process, so a pool on `nvme` devices is formatted by one process and opened by another.
    pub fn format(config: &Config, options: FormatOptions) -> Result<Layout> {
        let needs = Needs { create: true, overwrite: options.force, ..Needs::default() };
        Self::format_on(&Runtime::start(config, needs)?, config, options)
    }

    /// Opens the pool, recovering it if it was not closed, and creates those of the config's tables and volumes that
    /// do not exist yet, as far as it has room. No other process can use its devices until it is closed.
    pub fn open(config: &Config) -> Result<Self> {
        Self::open_on(Runtime::start(config, Needs::default())?, config)
    }

    /// Opens the pool as [`Pool::open`] does, after formatting the devices if none of them holds a pool.
    pub fn open_or_format(config: &Config) -> Result<Self> {
        let runtime = Runtime::start(config, Needs { create: true, ..Needs::default() })?;
        if !runtime.holds_pool()? {
            Self::format_on(&runtime, config, FormatOptions::default())?;
        }
        Self::open_on(runtime, config)
    }

    pub(crate) fn format_on(runtime: &Runtime, config: &Config, options: FormatOptions) -> Result<Layout> {
        let formatting =
            layout::format(&runtime.cores()[0], runtime.survey()?, config, options, layout::new_identity());
        block_on(formatting).inspect(|_| runtime.keep_new_files())
    }

    pub(crate) fn open_on(runtime: Runtime, config: &Config) -> Result<Self> {
        Self::open_with(runtime, config, options_of(config))
    }

    pub(crate) fn open_with(runtime: Runtime, config: &Config, options: Options) -> Result<Self> {
        let pool = Self::open_as_stored(runtime, config, options)?;
        block_on(pool.apply_config(config))?.into_iter().next().map_or(Ok(pool), Err)
    }

    /// Opens the pool, and leaves the config's tables and volumes aside.
    pub(crate) fn open_as_stored(runtime: Runtime, config: &Config, options: Options) -> Result<Self> {
        if runtime.is_simulated() && !runtime.holds_pool()? {
            Self::format_on(&runtime, config, FormatOptions::default())?;
        }
        let mut pool = block_on(Self::start(runtime.cores(), runtime.survey()?, options))?;
        pool.runtime = Some(runtime);
        pool.unheeded_keys(config).iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(pool)
    }

    /// Opens a pool on reactors that the caller polls.
    pub(crate) async fn start(cores: &[Core], members: Members, options: Options) -> Result<Self> {
        let resume = !options.read_only;
        let (shards, devices) = Shards::open(cores, members, options).await?;
        let pool = Self { shards: Arc::new(shards), devices, runtime: None, scrubs: Mutex::default() };
        let open = async {
            pool.load_identity().await?;
            pool.on_catalog(move |task| task.open(resume)).await
        };
        if let Err(error) = open.await {
            pool.shards.stop().await;
            return Err(error);
        }
        Ok(pool)
    }

    /// Drops the shards where they stand, as the end of the process would, and gives back the reactors and devices.
    pub(crate) fn abandon(mut self) -> Runtime {
        block_on(self.shards.stop());
        self.runtime.take().expect("only a simulated pool has no runtime")
    }

    /// The pool's reactors and devices.
    pub(crate) fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("only a simulated pool has no runtime")
    }

    /// The UUID that identifies the pool from format on, until it is given a new identity.
    pub fn uuid(&self) -> [u8; 16] {
        self.shards.identify(self.shards.superblock.pool)
    }

    /// The error that has stopped the pool, if one has. The pool then refuses all work until it is opened again.
    pub fn failure(&self) -> Option<Error> {
        self.shards.health.check().err()
    }

    /// Runs the future that `task` makes on a reactor, counted from 0 in the order of [`Config::cores`].
    ///
    /// The task shares that thread with the shards, so it must never block, and must await often. A panic in it ends
    /// the process. A reactor runs 1,024 such tasks at once, and further ones wait.
    pub async fn on_reactor<R, F>(&self, reactor: usize, task: impl FnOnce() -> F + Send + 'static) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = R> + 'static,
    {
        let cores = self.runtime.as_ref().map_or(&[][..], Runtime::cores);
        let missing = || Error::Invalid(format!("there is no reactor {reactor}: the pool has {}", cores.len()));
        cores.get(reactor).ok_or_else(missing)?.call(async move |_| Ok(task().await)).await
    }

    /// Makes every write that has finished durable, in all tables and volumes.
    pub fn sync(&self) -> impl Future<Output = Result<()>> + use<> {
        let flush = async |shard: Rc<Shard>| {
            shard.blocks.buffer.drain().await;
            shard.store.log.sync().await;
            Ok(())
        };
        let shards = self.shards.clone();
        async move { shards.call_all(flush).await.map(drop) }
    }

    /// Writes every page that is dirty now, so that a crash would leave recovery little to do.
    pub async fn checkpoint(&self) -> Result<()> {
        let checkpoint = async |shard: Rc<Shard>| {
            shard.checkpoint_all().await;
            Ok(())
        };
        self.shards.call_all(checkpoint).await.map(drop)
    }

    /// How many ranges of pages wait to be unmapped.
    #[cfg(test)]
    pub(crate) async fn scheduled_frees(&self) -> Result<usize> {
        Ok(self
            .shards
            .call_all(async |shard: Rc<Shard>| Ok(shard.store.ledger().scheduled_frees.len()))
            .await?
            .into_iter()
            .sum())
    }

    /// How many objects are being deleted, or are not yet complete.
    #[cfg(test)]
    pub(crate) async fn orphans(&self) -> Result<usize> {
        Ok(self.catalog().await?.orphans.len())
    }

    /// How many links the maps have.
    #[cfg(test)]
    pub(crate) async fn links(&self) -> Result<u64> {
        let links = self.shards.call_all(async |shard: Rc<Shard>| Ok(shard.store.ledger().total_links));
        Ok(links.await?.into_iter().sum())
    }

    /// Makes everything durable, and releases the devices. Unlike dropping the pool, this call reports a failure.
    pub fn close(self) -> Result<()> {
        block_on(self.shut_down())
    }

    pub(crate) async fn shut_down(&self) -> Result<()> {
        let close = async |shard: Rc<Shard>| {
            shard.close().await;
            Ok(())
        };
        let result = if self.shards.is_read_only { Ok(Vec::new()) } else { self.shards.call_all(close).await };
        self.shards.stop().await;
        result.map(drop)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.runtime.is_some() {
            // A caller that cares about the outcome has called `close`.
            let _ = block_on(self.shut_down());
        }
    }
}

/// The shards' options, taken from a config.
pub fn options_of(config: &Config) -> Options {
    Options {
        memory: config.memory,
        compression: config.compression,
        nowa: config.nowa,
        checkpointing: Checkpointing {
            log_budget: config.log_budget,
            interval: config.checkpoint_interval,
            max_count: config.max_checkpoint_count,
            sizes_log: config.log_size.is_none(),
            ..Checkpointing::default()
        },
        // A fixed count is there to keep the log short, and buffered puts keep it long.
        buffers_puts: config.hold_updates && config.max_checkpoint_count.is_none(),
        placement: config.placement,
        cleaning: config.cleaning,
        lsm: Tuning {
            remap: config.remap,
            memtable_bytes: config.memtable_size,
            merge_after: config.merge_after,
            level_ratio: config.level_ratio,
        },
        map: MapTuning::default(),
        node_pager: shard::nodes_in_store(),
        read_only: false,
        is_eager: false,
        cut_damaged_log: false,
    }
}
