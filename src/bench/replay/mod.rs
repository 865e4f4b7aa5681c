//! What a real disk was sent, with its data, to a volume without a write cache and to the bare flash model.
//!
//! Each gets the recording's load once, and then the rest again and again until its cleaning is at its steady rate. One
//! more pass is measured.

mod recording;
mod report;

use std::sync::Arc;

use clap::value_parser;
use futures_lite::future::block_on;
use futures_util::{TryStreamExt, stream};
use recording::{Recording, Step};
use report::Report;
use serde::Serialize;

use super::{ModelKind, expect_memory, within};
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::config::{Config, DeviceConfig, DeviceKind, VolumeConfig};
use crate::device::Command;
use crate::device::model::Flash;
use crate::format::{SLOT_BYTES, Slot};
use crate::pool::{Pool, Status, Volume, flash_options};

const BLOCK: u64 = SLOT_BYTES as u64;
/// The most passes of a warm-up. A recording that writes next to nothing would never end one.
const MOST_PASSES: u32 = 1000;

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// A log of dm-log-writes, or of QEMU's blklogwrites
    #[arg(long, value_name = "FILE")]
    pub recording: String,
    /// How many of its first entries load the data. They are sent once, and not measured
    #[arg(long, default_value_t = 0, value_name = "COUNT")]
    pub load_entries: u64,
    /// How many transactions the other entries stand for
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    pub transactions: Option<u64>,
    /// The kind of the flash model
    #[arg(long, default_value = "conventional")]
    pub drive: ModelKind,
    /// The blocks that are ever written, over the drive's size
    #[arg(long, default_value_t = 0.7, value_parser = within(0.01..=0.99))]
    pub fill: f64,
    /// The most writes in flight. Each flush of the recording waits for them
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=1024))]
    pub depth: u16,
    /// How many times its size a drive is sent before the measured pass
    #[arg(long, default_value_t = 2.0, value_name = "TIMES", value_parser = within(0.0..=1000.0))]
    pub warm_up: f64,
}

pub fn run(options: Options) -> Result<Report> {
    let recording = Arc::new(Recording::open(&options.recording, options.load_entries)?);
    let wanted = (recording.blocks.len() as f64 / options.fill) as u64 * BLOCK;
    let (drive, spare) = (options.drive.into(), DeviceKind::DEFAULT_SPARE);
    let flash = flash_options(drive, wanted, spare, None);
    let size = flash.slots * BLOCK;
    let config = Config::new(vec![DeviceConfig::new(DeviceKind::Model { drive, size, spare, unit: None })]);
    expect_memory(size / 8 * 9 + config.memory, "raise --fill, or use a shorter recording")?;
    if flash.slots < recording.blocks.len() as u64 {
        return Err(Error::Invalid("the recording's blocks do not fit the drive; lower --fill".into()));
    }

    let explain = |error| match error {
        Error::Config(_) | Error::Setup(_) | Error::Full => Error::Invalid(format!("{error}; lower --fill")),
        error => error,
    };
    let warm = (options.warm_up * size as f64) as u64;
    let pool = Pool::open_or_format(&config).map_err(explain)?;
    let statuses = on_a_volume(&pool, &recording, options.depth.into(), warm).map_err(explain);
    // Nothing of the pool is to be kept, so it is not closed.
    drop(pool.abandon());

    let bare = on_the_bare_drive(options.drive.bare(flash, spare)?, &recording, warm);
    let host_bytes = recording.run.iter().map(Step::written).map(|bytes| bytes.end - bytes.start).sum();
    Ok(Report::new(options, size, host_bytes, statuses?, bare))
}

/// The pool's status before and after the measured pass.
fn on_a_volume(pool: &Pool, recording: &Arc<Recording>, depth: usize, warm: u64) -> Result<[Status; 2]> {
    let size = recording.blocks.last().map_or(0, |last| (last + 1) * BLOCK);
    let volume = block_on(pool.create_volume(&VolumeConfig { block_size: 512, ..VolumeConfig::new("v", size) }))?;
    let pass = |part: fn(&Recording) -> &[Step]| {
        let (volume, recording) = (volume.clone(), recording.clone());
        block_on(pool.on_reactor(0, async move || send(&volume, &recording, part(&recording), depth).await))?
    };
    let progress = Progress::new("replaying");
    pass(|recording| &recording.load)?;
    for _ in (0..MOST_PASSES).take_while(|_| pool.written().total < warm) {
        pass(|recording| &recording.run)?;
        progress.set(pool.written().total as f64 / warm as f64);
    }
    let then = block_on(pool.status());
    pass(|recording| &recording.run).map(|()| [then, block_on(pool.status())])
}

async fn send(volume: &Volume, recording: &Recording, steps: &[Step], depth: usize) -> Result<()> {
    let apply = async |step: &Step| match step {
        Step::Write(bytes, at) => {
            volume.write_durable(bytes.start, recording.data(*at, bytes.end - bytes.start)?).await
        }
        Step::Discard(bytes) => {
            let [start, end] = [bytes.start, bytes.end].map(|edge| edge.min(volume.size()));
            volume.trim(start, end - start).await?;
            volume.flush().await
        }
        Step::Wait => unreachable!("steps are split where the host waits"),
    };
    for together in steps.split(|step| *step == Step::Wait) {
        stream::iter(together.iter().map(Ok)).try_for_each_concurrent(depth, apply).await?;
    }
    Ok(())
}

/// The bytes that the drive programs in the measured pass. It holds the recording's blocks end to end.
fn on_the_bare_drive(mut drive: Flash, recording: &Recording, warm: u64) -> u64 {
    let mut pass = |steps: &[Step]| {
        for step in steps {
            let command = match step {
                Step::Write(bytes, _) => {
                    let places = recording.places(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK));
                    Command::Write { at: Slot(places.start), slots: (places.end - places.start) as u32, handle: 0 }
                }
                Step::Discard(bytes) => match recording.places(bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK) {
                    places if places.is_empty() => continue,
                    places => Command::Discard { at: Slot(places.start), slots: places.end - places.start },
                },
                Step::Wait => continue,
            };
            drive.apply(command).expect("the blocks fit the drive");
        }
        drive.wear()
    };
    let mut then = pass(&recording.load);
    for _ in 0..MOST_PASSES {
        if then.host_bytes >= warm {
            break;
        }
        then = pass(&recording.run);
    }
    pass(&recording.run).flash_bytes - then.flash_bytes
}

#[cfg(test)]
mod tests {
    use super::recording::tests::{log, saved};
    use super::*;

    #[test]
    fn pages_of_a_quarter_noise_cost_a_quarter_of_their_bytes_and_little_more() {
        let mut random = fastrand::Rng::with_seed(1);
        let page = |nth: u32| {
            let mut data = vec![0; 4 * SLOT_BYTES];
            data.chunks_mut(SLOT_BYTES).for_each(|block| random.fill(&mut block[..SLOT_BYTES / 4]));
            let (place, flush) = (if nth < 1000 { nth.into() } else { random.u64(..1000) }, nth.is_multiple_of(16));
            ([place * 64, 32, flush.into()], data)
        };
        let file = saved(&log((0..2000).map(page)));
        let report = run(Options {
            recording: file.path().display().to_string(),
            load_entries: 1000,
            transactions: Some(500),
            drive: ModelKind::Zns,
            fill: 0.125,
            depth: 64,
            warm_up: 0.1,
        })
        .unwrap();
        assert_eq!((report.host_bytes, report.bare_flash_bytes_per_byte), (1000 * 4 * BLOCK, 1.0));
        assert!((0.24..0.27).contains(&report.data_bytes_per_byte) && report.flash_bytes_per_byte < 0.32, "{report}");
        assert_eq!(report.flash_bytes_per_transaction, Some(report.written.total as f64 / 500.0), "{report}");
    }
}
