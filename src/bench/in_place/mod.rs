//! The baseline: the pool's B-tree, cache, log and checkpoints over pages that are overwritten in place, uncompressed,
//! through a doublewrite buffer, as in InnoDB. The baseline is for benchmarks only, and has no recovery.
//!
//! The pool keeps only its log, on the second drive or in a region at the start of the first. The rest of the first
//! drive holds a doublewrite buffer for each shard, and then the pages. Where it cuts a corner, the baseline gains: it
//! has no map or checksums to write, and does not flush the log before a page.

mod pages;
mod region;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pages::Pages;
use region::Region;

use crate::base::error::Result;
use crate::config::Config;
use crate::device::Device;
use crate::format::SLOT_BYTES;
use crate::pool::{DeviceStatus, FormatOptions, Layout, Pool, Runtime, Status, options_of};
use crate::shard::{NodePager, default_log_slots};

const SLOT: u64 = SLOT_BYTES as u64;

/// What the shards share.
pub struct InPlace {
    device: Arc<dyn Device>,
    has_log_drive: bool,
    /// The first slot that is not yet given to the log, a buffer or a page.
    next_slot: AtomicU64,
    pages: AtomicU64,
    /// The bytes written to the pages' own slots, counted where the writes are issued.
    home_bytes: AtomicU64,
    doublewrite_bytes: AtomicU64,
}

/// Formats and opens a benchmark's pool, which with `in_place` is the baseline.
pub fn create_pool(
    mut runtime: Runtime,
    config: &mut Config,
    in_place: bool,
) -> Result<(Pool, Layout, Option<Arc<InPlace>>)> {
    let baseline = in_place.then(|| InPlace::take_over(&mut runtime, config));
    let layout = Pool::format_on(&runtime, config, FormatOptions::default())?;
    let mut options = options_of(config);
    if let Some(baseline) = &baseline {
        options.node_pager = baseline.clone().node_pager(config.memory / u64::from(config.shard_count()));
    }
    Ok((Pool::open_with(runtime, config, options)?, layout, baseline))
}

impl InPlace {
    /// Each shard's log, as a pool on such a drive would have it.
    pub fn log_size(drive: u64, shards: u16, has_log_drive: bool) -> u64 {
        default_log_slots(drive / SLOT, shards.into(), has_log_drive) * SLOT
    }

    /// The bytes that a pool needs to keep nothing but its logs.
    pub fn log_region(log_size: u64, shards: u16) -> u64 {
        ((log_size + log_size / 2 + (3 << 20)) * u64::from(shards)).next_multiple_of(1 << 20)
    }

    /// Takes the first drive, and leaves `runtime` and `config` with the log's place alone.
    fn take_over(runtime: &mut Runtime, config: &mut Config) -> Arc<Self> {
        let mut devices = runtime.devices().cloned();
        let (device, log_drive) = (devices.next().expect("a config has a data device"), devices.next());
        drop(devices);
        let has_log_drive = log_drive.is_some();
        let log_size = config.log_size.expect("the log is sized before the drive");
        let taken = if has_log_drive { 0 } else { Self::log_region(log_size, config.shard_count()) / SLOT };
        runtime.replace_devices(Arc::new(match log_drive {
            Some(device) => Region { slots: device.geometry().slots, device },
            None => Region { slots: taken, device: device.clone() },
        }));
        config.devices.truncate(1);
        config.devices[0].cleaning_unit = None;
        let (pages, home_bytes, doublewrite_bytes) = Default::default();
        Arc::new(Self { device, has_log_drive, next_slot: taken.into(), pages, home_bytes, doublewrite_bytes })
    }

    /// Makes each shard's pager. `memory` is what one shard has for its caches.
    fn node_pager(self: Arc<Self>, memory: u64) -> NodePager {
        Arc::new(move |store, reactor| {
            // Admission counts dirty nodes against the pool's room, of which the baseline's nodes take none.
            store.space().add_usage(0, -2 * memory.cast_signed());
            Ok(Rc::new(Pages::new(self.clone(), store, reactor)?))
        })
    }

    /// Adds the baseline's pages, writes and drive to the pool's figures. Returns the doublewrite buffers' bytes, which
    /// are in the totals and have no cause of their own there.
    pub fn add_to(&self, status: &mut Status) -> u64 {
        let (home, doublewrite) = (self.home_bytes.load(Relaxed), self.doublewrite_bytes.load(Relaxed));
        if self.has_log_drive {
            let wear = self.device.wear().ok().flatten();
            let (host_bytes, flash_bytes) = wear.map(|wear| (wear.host_bytes, wear.flash_bytes)).unzip();
            status.devices.insert(0, DeviceStatus { host_bytes, flash_bytes, ..DeviceStatus::default() });
        }
        for written in [&mut status.written, &mut status.devices[0].written] {
            written.user += home;
            written.total += home + doublewrite;
        }
        status.page_bytes += home;
        status.page_sizes.last_mut().into_iter().for_each(|whole_slots| *whole_slots += home / SLOT);
        for table in &mut status.objects {
            table.logical = self.pages.load(Relaxed) * SLOT;
            table.stored = table.logical;
        }
        doublewrite
    }
}
