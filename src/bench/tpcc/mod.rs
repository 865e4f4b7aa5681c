//! TPC-C, with no keying or thinking times.
//!
//! A run loads the warehouses into a scratch pool that is sized for what they will grow to, warms it up, measures a
//! number of transactions, and checks the consistency conditions.

mod consistency;
mod database;
mod load;
mod options;
mod profiles;
mod random;
mod report;
mod schema;
mod size;
mod terminal;

use std::path::Path;
use std::time::Instant;

use database::Database;
use futures_lite::future::block_on;
pub use options::Options;
use options::{Ending, HotPages};
use report::{Figures, Recovery, Report, Run, Setting};

use super::Log;
use super::in_place::InPlace;
use super::trace::Recorder;
use super::ycsb::{DriveKind, Engine, default_cores};
use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::config::Config;
use crate::pool::Pool;

pub fn run(mut options: Options) -> Result<Report> {
    refuse_contradictions(&options)?;
    options.cores.get_or_insert_with(default_cores);
    let transactions = options.transactions + *options.warm_up.get_or_insert(options.transactions);
    let drive = ((size::forecast(&options, transactions) / options.fill) as u64).next_multiple_of(1 << 20);
    // The baseline's log comes on top of the drive that its pages fill.
    let mut log_region = 0;
    if options.engine == Engine::InPlace {
        let is_separate = options.log == Log::Separate;
        let log_size = *options.log_size.get_or_insert(InPlace::log_size(drive, options.shards, is_separate));
        log_region = if is_separate { 0 } else { InPlace::log_region(log_size, options.shards) };
    }
    let loaded = size::forecast(&options, 0) * size::PAGES_OVER_DATA;
    let memory = ((loaded * options.cache) as u64).next_multiple_of(4096).max(1 << 20);
    let (config, drive) = database::config(&options, drive + log_region, memory)?;

    if options.keep.as_ref().is_some_and(|path| Path::new(path).exists()) {
        let database = Database::of(Pool::open(&config)?)?;
        let verdict = block_on(consistency::check(&database.tables))?;
        return database.into_pool().close().map(|()| Report { verdict, run: None });
    }
    measure(options, config, drive, log_region).map_err(|error| match error {
        Error::Full => Error::Invalid(format!("the tables do not fit a pool of {}; lower --fill", show_size(drive))),
        other => other,
    })
}

fn refuse_contradictions(options: &Options) -> Result<()> {
    let is_baseline = options.engine == Engine::InPlace;
    let why = if is_baseline && options.drive == DriveKind::Zns {
        "the baseline overwrites, which a ZNS drive cannot; choose another --drive"
    } else if is_baseline && (options.ending == Ending::Crash || options.keep.is_some()) {
        "the baseline cannot be opened again; leave out --ending and --keep"
    } else if is_baseline && options.policies.trace.is_some() {
        "the baseline has no page store to trace; leave out --trace"
    } else if options.hot_pages == HotPages::Off && options.max_checkpoint_count.is_some() {
        "--hot-pages off is a --max-checkpoint-count of 0; give one of the two"
    } else {
        return Ok(());
    };
    Err(Error::Invalid(why.into()))
}

fn measure(options: Options, mut config: Config, drive_bytes: u64, log_region: u64) -> Result<Report> {
    let (mut database, layout) = Database::create(&options, &mut config).map_err(|error| {
        let drive = show_size(drive_bytes);
        Error::Setup(format!("cannot make a pool of {drive}, as --warehouses, --scale and --fill ask for: {error}"))
    })?;
    let recorder = Recorder::start(options.policies.trace.as_deref(), &database.pool)?;
    let mut terminals = database.load(&options)?;
    let (loaded_bytes, _) = database.weigh()?;
    let warm_up = database.run("warming up", &mut terminals, options.warm_up.unwrap_or(0))?;
    let (before, began) = (database.read()?, Instant::now());
    let tally = database.run("measuring", &mut terminals, options.transactions)?;
    let figures = Figures::new(&tally, began.elapsed(), &before, &database.read()?);

    recorder.map_or(Ok(()), Recorder::finish)?;

    let mut recovery = None;
    if options.ending == Ending::Crash {
        block_on(database.pool.sync())?;
        let (runtime, began) = (database.into_pool().abandon(), Instant::now());
        let (pool, time) = (Pool::open_on(runtime, &config)?, began.elapsed());
        let status = block_on(pool.status());
        recovery = Some(Recovery { recovery_seconds: time.as_secs_f64(), recovery_pages_read: status.cache.misses });
        database = Database::of(pool)?;
    }
    let (table_bytes, stored_bytes) = database.weigh()?;
    let data_bytes = block_on(size::measure(&database.pool))?;
    let mut verdict = block_on(consistency::check(&database.tables))?;
    let committed: u64 = [warm_up.mix, tally.mix].iter().map(|mix| mix.new_order - mix.rolled_back).sum();
    if verdict.orders_entered != committed {
        verdict.violations.insert("orders", format!("with {} there and {committed} committed", verdict.orders_entered));
        verdict.consistent = false;
    }
    database.into_pool().close()?;

    let warm_up_drive_writes = before.0.status.devices[0].written.total as f64 / drive_bytes as f64;
    let setting = Setting {
        device: if options.drive == DriveKind::File { "file" } else { "flash model" },
        drive_bytes,
        layout,
        memory_bytes: config.memory,
        loaded_bytes,
        table_bytes,
        data_bytes,
        measured_fill: data_bytes as f64 / (drive_bytes - log_region) as f64,
        page_compression: stored_bytes as f64 / table_bytes as f64,
        warm_up_drive_writes,
        steady_state: warm_up_drive_writes >= 2.0,
    };
    Ok(Report { verdict, run: Some(Run { options, setting, figures, recovery }) })
}
