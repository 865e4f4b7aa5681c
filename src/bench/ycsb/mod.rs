//! YCSB's core workloads on one table.
//!
//! A run sizes a scratch pool for the table, loads it, and ages it with updates until cleaning is at its steady rate.
//! Then the workload runs: first unmeasured, to settle the cache, and then measured.

mod calibrate;
mod clients;
mod history;
mod options;
pub(super) mod records;
mod report;
mod scratch;
pub(super) mod workload;

use std::time::{Duration, Instant};

use clients::Job;
use futures_lite::future::block_on;
use options::DEFAULT_RECORDS;
pub use options::Options;
pub(super) use options::{Commits, DriveKind, Engine, codec, default_cores};
pub(super) use records::mix;
use report::{Memory, Report, Setting};
pub(super) use scratch::{Reading, first_cores, start_scratch};
use scratch::{Scratch, Sizes};
use workload::Workload;

use super::in_place::InPlace;
use super::trace::Recorder;
use super::{Log, resident};
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::base::size::show_size;
use crate::config::DeviceKind;
use crate::format::SLOT_BYTES;
use crate::pool::{Needs, Pool, flash_options};

/// At the default size, ageing gets this long for each time that the drive is to be written.
const TIME_PER_DRIVE_WRITE: Duration = Duration::from_secs(6);
/// A workload that inserts stops once the table has grown by this share, so that fill and cache stay near what was
/// asked for. A fifth of that growth is for settling.
const MOST_GROWTH: f64 = 0.1;

pub fn run(options: Options) -> Result<Report> {
    let mut options = Options { cores: Some(options.core_count()), shards: Some(options.shard_count()), ..options };
    if options.engine == Engine::InPlace && options.drive == DriveKind::Zns {
        return Err(Error::Invalid("a ZNS drive cannot be overwritten in place; choose another --drive".into()));
    }
    if options.engine == Engine::InPlace && options.policies.trace.is_some() {
        return Err(Error::Invalid("the baseline has no page store to trace; leave out --trace".into()));
    }
    let forecast = calibrate::forecast(&options)?;
    let share = |share: f64| (forecast.page_bytes as f64 * share) as u64;
    let mut sizes = Sizes {
        drive: share(1.0 / options.fill).next_multiple_of(1 << 20),
        memory: share(options.cache).next_multiple_of(4096).max(1 << 20),
    };
    if options.engine == Engine::InPlace {
        let (shards, is_separate) = (options.shard_count(), options.log == Log::Separate);
        let log_size = *options.log_size.get_or_insert(InPlace::log_size(sizes.drive, shards, is_separate));
        sizes.drive += if is_separate { 0 } else { InPlace::log_region(log_size, shards) };
    }
    if let Some(drive) = options.drive.model() {
        let unit = flash_options(drive, sizes.drive, DeviceKind::DEFAULT_SPARE, options.unit).unit * SLOT_BYTES as u64;
        sizes.drive = (sizes.drive + unit / 2) / unit * unit;
        options.unit = Some(unit);
        options.cleaning_unit = options.cleaning_unit.or((options.drive == DriveKind::Conventional).then_some(unit));
    }
    resident::forget_peak();
    let drive = show_size(sizes.drive);
    let scratch = Scratch::new(&options, sizes, forecast.noise, Needs { spdk: true, ..Needs::default() });
    let scratch = scratch.map_err(|error| {
        Error::Setup(format!("cannot make a pool of {drive}, as --records and --fill ask for: {error}"))
    })?;
    let recorder = Recorder::start(options.policies.trace.as_deref(), &scratch.pool)?;
    let report = measure(&scratch, options, sizes).map_err(|error| match error {
        Error::Full => Error::Invalid(format!("the table does not fit a pool of {drive}; lower --fill")),
        other => other,
    })?;
    recorder.map_or(Ok(()), Recorder::finish)?;
    scratch.pool.close()?;
    Ok(report)
}

fn measure(scratch: &Scratch, options: Options, sizes: Sizes) -> Result<Report> {
    let loading = Progress::new("loading");
    let table = scratch.load(options.records, |loaded| loading.set(loaded as f64 / options.records as f64))?;
    drop(loading);
    let (drive_writes, is_aged) = age(scratch, &options, sizes.drive)?;
    if matches!(options.workload, Workload::C | Workload::D | Workload::E) {
        // These workloads update nothing, and should not pay for writing what ageing has left dirty.
        block_on(scratch.pool.checkpoint())?;
    }

    let run = |name, share: f64, growth: f64| {
        let (progress, began) = (Progress::new(name), Instant::now());
        let most_records = options.records + (options.records as f64 * MOST_GROWTH * growth) as u64;
        scratch.clients.run(Job::Mix(options.workload), most_records, || {
            let done = began.elapsed().as_secs_f64() / (options.seconds * share);
            progress.set(done);
            done >= 1.0
        })
    };
    run("settling", 0.25, 0.2)?;
    let before = scratch.read()?;
    let tally = run("measuring", 1.0, 1.0)?;
    let after = scratch.read()?;

    let is_model = options.drive != DriveKind::File;
    let drives = if options.log == Log::Separate { 2 } else { 1 };
    let host = scratch.pool.runtime().spdk().expect("SPDK's reactors were asked for");
    let memory = Memory {
        memory_bytes: sizes.memory,
        fixed_memory_bytes: host.options().fixed_memory() + u64::from(options.shard_count()) * Pool::SHARD_BYTES,
        model_memory_bytes: if is_model { drives * sizes.drive } else { 0 },
        peak_resident_bytes: resident::peak_bytes(),
    };
    let setting = Setting {
        device: if is_model { "flash model" } else { "file" },
        drive_bytes: sizes.drive,
        layout: scratch.layout.clone(),
        value_noise: scratch.clients.records.noise,
        table_bytes: table.logical,
        measured_fill: table.logical as f64 / sizes.drive as f64,
        leaf_compression: table.stored as f64 / table.logical as f64,
        warm_up_drive_writes: drive_writes,
        steady_state: is_aged,
    };
    Ok(Report::new(options, setting, memory, &tally, &before, &after))
}

/// Updates records until the drive has been written as often as asked, or time is up. Returns how often that was, and
/// whether it was enough: at least once, as only then must zones have been cleaned.
fn age(scratch: &Scratch, options: &Options, drive_bytes: u64) -> Result<(f64, bool)> {
    let scale = options.records as f64 / DEFAULT_RECORDS as f64 / options.fill;
    // Only a run of about the default size has to end in a given time. A larger one takes what it needs.
    let deadline = (scale < 1.5).then(|| Instant::now() + TIME_PER_DRIVE_WRITE.mul_f64(options.warm_up));
    let written = || scratch.read().map_or(0, |reading| reading.status.devices[0].written.total);
    let (start, progress) = (written(), Progress::new("ageing"));
    let drive_writes = || written().saturating_sub(start) as f64 / drive_bytes as f64;
    scratch.clients.run(Job::Updates, options.records, || {
        let times = drive_writes();
        progress.set(times / options.warm_up);
        times >= options.warm_up || deadline.is_some_and(|deadline| Instant::now() > deadline)
    })?;
    let times = drive_writes();
    Ok((times, times >= options.warm_up.max(1.0)))
}
