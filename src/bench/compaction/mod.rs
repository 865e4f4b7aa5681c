//! What flushing and merging an LSM table write, with and without remapping.
//!
//! One client works on one shard, and lets the merges finish after each memtable. So the table takes the same shape on
//! any machine, and only counts are reported.

mod client;
mod options;
mod report;

use std::time::Duration;

use client::Client;
use futures_lite::future::block_on;
use options::Load;
pub use options::Options;
use report::{Report, Rest, Writes};

use super::ratio;
use super::ycsb::{DriveKind, Reading, start_scratch};
use crate::base::error::{Error, Result};
use crate::base::options::Engine;
use crate::base::progress::Progress;
use crate::base::size::show_size;
use crate::config::{Config, DeviceConfig, DeviceKind, TableConfig};
use crate::format::SLOT_BYTES;
use crate::pool::{Durability, FormatOptions, Needs, Pool, Status, flash_options};

const LEAST_DRIVE_BYTES: u64 = 128 << 20;
const FEWEST_KEYS: u64 = 100;
/// Mixgraph's operations for each key that it loads.
const OPERATIONS_PER_KEY: u64 = 3;
const GETS: u64 = 10_000;

pub fn run(mut options: Options) -> Result<Report> {
    let data = *options.data.get_or_insert(if options.load == Load::Mixgraph { 16 << 20 } else { 128 << 20 });
    let memtable = *options.memtable_size.get_or_insert((data / 512).max(256 << 10));
    let keys = Client::keys(&options, data);
    if keys < FEWEST_KEYS {
        return Err(Error::Invalid(format!("that is fewer than {FEWEST_KEYS} items; raise --data")));
    }
    let drive_bytes = ((data as f64 / options.fill) as u64).next_multiple_of(16 << 20).max(LEAST_DRIVE_BYTES);
    let mut device = DeviceConfig::new(options.drive.scratch(drive_bytes, None, &options.dir));
    if let Some(drive) = options.drive.model().filter(|_| options.drive == DriveKind::Conventional) {
        let unit = flash_options(drive, drive_bytes, DeviceKind::DEFAULT_SPARE, None).unit;
        device.cleaning_unit = Some(unit * SLOT_BYTES as u64);
    }
    let config = Config {
        shards: Some(1),
        memory: (data / 10).max(8 * memtable).next_multiple_of(1 << 20),
        compression: options.compression,
        remap: options.remap,
        memtable_size: Some(memtable),
        tables: vec![TableConfig { engine: Engine::Lsm, ..TableConfig::new("items") }],
        ..Config::new(vec![device])
    };
    let drive = show_size(drive_bytes);
    let open = || {
        let runtime = start_scratch(&config, Needs::default())?;
        Pool::format_on(&runtime, &config, FormatOptions::default())?;
        Pool::open_on(runtime, &config)
    };
    let pool = open().map_err(|error| {
        Error::Setup(format!("cannot make a pool of {drive}, as --data and --fill ask for: {error}"))
    })?;
    let (writes, rest) = measure(&pool, &options, keys, memtable).map_err(|error| match error {
        Error::Full => Error::Invalid(format!("the table does not fit a pool of {drive}; lower --fill")),
        other => other,
    })?;
    pool.close()?;
    let device = if options.drive == DriveKind::File { "file" } else { "flash model" };
    Ok(Report { options, device, drive_bytes, memory_bytes: config.memory, writes, rest })
}

/// Runs `work` on the shard's own reactor, which saves each call two trips between threads.
fn on_reactor<R: Send + 'static>(
    pool: &Pool,
    mut client: Client,
    work: impl AsyncFnOnce(&mut Client) -> Result<R> + Send + 'static,
) -> Result<(Client, R)> {
    block_on(pool.runtime().cores()[0].call(async move |_| work(&mut client).await.map(|result| (client, result))))
}

/// The pool's status, once no flush or merge is due.
fn settled(pool: &Pool) -> Result<Status> {
    loop {
        let status = Reading::of(pool, None)?.status;
        if status.objects[0].lsm.as_ref().is_none_or(|lsm| !lsm.busy) {
            return Ok(status);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Runs `operations` of a load, and ends with every memtable flushed into a run.
fn play(pool: &Pool, mut client: Client, load: Load, operations: u64, memtable: u64) -> Result<(Client, Status)> {
    let (progress, mut left) = (Progress::new(if load == Load::Mixgraph { "mixing" } else { "putting" }), operations);
    while left > 0 {
        (client, left) = on_reactor(pool, client, async move |client| {
            // A round puts half a memtable's bytes, as a memtable also counts each item's overhead.
            let (until, mut left) = (client.user_bytes + memtable / 2, left);
            while left > 0 && client.user_bytes < until {
                client.step(load).await?;
                left -= 1;
            }
            Ok(left)
        })?;
        settled(pool)?;
        progress.set(1.0 - left as f64 / operations as f64);
    }
    block_on(pool.checkpoint())?;
    Ok((client, settled(pool)?))
}

fn measure(pool: &Pool, options: &Options, keys: u64, memtable: u64) -> Result<(Writes, Rest)> {
    let table = block_on(pool.table("items"))?.with_durability(Durability::Relaxed);
    let (mut client, mut before, mut operations) = (Client::new(options.clone(), table, keys), settled(pool)?, keys);
    if options.load == Load::Mixgraph {
        (client, before) = play(pool, client, Load::Random, keys, memtable)?;
        (client.user_bytes, operations) = (0, OPERATIONS_PER_KEY * keys);
    }
    let (client, after) = play(pool, client, options.load, operations, memtable)?;
    let writes = Writes::new(operations, client.user_bytes, &before, &after);

    let _progress = Progress::new("reading");
    let (client, live_bytes) = on_reactor(pool, client, async |client| client.scan(0, usize::MAX).await)?;
    let scanned = settled(pool)?;
    let get = async |client: &mut Client| {
        for _ in 0..GETS {
            client.get_any().await?;
        }
        Ok(())
    };
    let (client, ()) = on_reactor(pool, client, get)?;
    let rest = Rest {
        live_bytes,
        used_bytes: scanned.space.used,
        reads_per_get: ratio(settled(pool)?.cache.misses - scanned.cache.misses, GETS),
        reads_per_scanned_mib: ratio((scanned.cache.misses - after.cache.misses) << 20, live_bytes),
        values_verified: client.verified,
    };
    Ok((writes, rest))
}
