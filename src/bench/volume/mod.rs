//! Random writes to one volume, through the whole engine, onto a flash model that keeps their noise as seeds.
//!
//! A run writes every block once, overwrites blocks until cleaning is at its steady rate, and then measures. It reads
//! some blocks back, and sends the same writes to the [`bare`] drive.

mod bare;
mod clients;
mod options;
mod report;
mod stream;

use std::sync::Arc;
use std::time::Instant;

use clients::{Clients, Job};
use futures_lite::future::block_on;
pub use options::Options;
use report::{Phase, Report};
use stream::{Replay, Stream};

use super::expect_memory;
use super::trace::Trace;
use crate::base::error::{Error, Result};
use crate::base::size::show_size;
use crate::config::{Config, DeviceConfig, DeviceKind, VolumeConfig};
use crate::device::model::{Model, ModelOptions};
use crate::format::{Entry, SLOT_BYTES};
use crate::pool::{FormatOptions, Layout, Needs, Pool, Runtime, flash_options, options_of};
use crate::shard::MIN_SHARD_MEMORY;

const SLOT: u64 = SLOT_BYTES as u64;
/// What the model takes for each slot, with room for the map's real bytes, and for each compressed block.
const SLOT_MEMORY: u64 = 112;
const BLOCK_MEMORY: f64 = 112.0;
const LEAST_BLOCKS: u64 = 100;
const READS: u64 = 200_000;

pub fn run(options: Options) -> Result<Report> {
    let replay = options.trace.as_deref().map(Trace::load).transpose()?.map(|trace| Arc::new(Replay::of(&trace)));
    let Some(replay) = replay else { return run_on_drive(options, None) };
    let run = |size, fill| run_on_drive(Options { size, fill, ..options.clone() }, Some(replay.clone()));
    Trace::on_a_drive(replay.blocks(), options.fill, run)
}

fn run_on_drive(mut options: Options, replay: Option<Arc<Replay>>) -> Result<Report> {
    let flash = flash_options(options.drive.into(), options.size, options.spare, options.unit);
    options.size = flash.slots * SLOT;
    let filled = (flash.slots as f64 * options.fill) as u64 / u64::from(options.blocks) * u64::from(options.blocks);
    let blocks = replay.as_ref().map_or(filled, |replay| replay.blocks().into());
    let (config, memory) = config(&options, blocks)?;
    let stream = Stream::new(&options, blocks as u32, replay);
    let alone = options.drive.bare(flash, options.spare)?;

    let mut runtime = Runtime::start(&config, Needs::default())?;
    let model = ModelOptions { keeps_seeds: true, ..ModelOptions::new("the flash model", flash) };
    runtime.replace_devices(Arc::new(Model::new(model)?));
    let layout = Pool::format_on(&runtime, &config, FormatOptions::default())?;
    let pool = Pool::open_with(runtime, &config, crate::shard::Options { memory, ..options_of(&config) })?;
    let phases = measure(&options, &pool, stream.clone()).map_err(|error| explain(error, &options, &layout));
    // Nothing of the pool is to be kept, so it is not closed.
    drop(pool.abandon());

    let phases = phases?;
    let bare = bare::flash_per_byte(&options, alone, stream, phases[0].writes.clone());
    Ok(Report::new(options, memory, &layout, phases, bare))
}

/// The config and the memory of the pool. The memory may be less than a config allows, as a small drive may stand for a
/// large one.
fn config(options: &Options, blocks: u64) -> Result<(Config, u64)> {
    let (size, spare, unit) = (options.size, options.spare, options.unit);
    if !(LEAST_BLOCKS..=(size / SLOT).min(u32::MAX.into())).contains(&blocks) {
        let why = format!("a drive of {} cannot be run with {blocks} blocks", show_size(size));
        return Err(Error::Invalid(format!("{why}; change --size or --fill, or use a longer trace")));
    }
    let device = DeviceConfig::new(DeviceKind::Model { drive: options.drive.into(), size, spare, unit });
    let config = Config { shards: Some(options.shards), ..Config::new(vec![device]) };
    let by_share = options.map_share.map(|share| (share * (blocks * Entry::BYTES as u64) as f64) as u64);
    let memory = options.memory.or(by_share).unwrap_or(config.memory);
    let least = MIN_SHARD_MEMORY * u64::from(options.shards);
    if memory < least {
        let [memory, least] = [memory, least].map(show_size);
        let remedy = "raise --map-share, --memory or --size";
        return Err(Error::Invalid(format!("the pool would have {memory} of memory, and needs {least}; {remedy}")));
    }
    let of_blocks = if options.noise < 1.0 { (BLOCK_MEMORY / options.noise) as u64 } else { 0 };
    let needed = memory.saturating_add((size / SLOT).saturating_mul(SLOT_MEMORY + of_blocks.min(SLOT)));
    expect_memory(needed, "lower --size or --memory").map(|()| (config, memory))
}

fn measure(options: &Options, pool: &Pool, stream: Stream) -> Result<[Phase; 2]> {
    let blocks = stream.blocks();
    let size = stream.offset(blocks - 1).saturating_add(SLOT);
    let mut clients =
        Clients { options, pool, volume: block_on(pool.create_volume(&VolumeConfig::new("v", size)))?, stream };
    let until_sent = |times: f64| {
        let before = pool.written().total;
        move |_| (pool.written().total - before) as f64 / (times * options.size as f64).max(1.0)
    };
    clients.run(Job::Fill, "filling", |done| done as f64 / f64::from(blocks))?;
    clients.run(Job::Overwrite, "warming up", until_sent(options.warm_up))?;
    let mut timed = |job, name, share_done: &dyn Fn(u64) -> f64| {
        let (then, began, first) = (block_on(pool.status()), Instant::now(), clients.stream.writes);
        let blocks = clients.run(job, name, share_done)?;
        Ok::<_, Error>(Phase {
            blocks,
            writes: first..clients.stream.writes,
            time: began.elapsed(),
            then,
            now: block_on(pool.status()),
        })
    };
    let writes = timed(Job::Overwrite, "measuring", &until_sent(options.measure))?;
    Ok([writes, timed(Job::Read, "reading", &|done| done as f64 / READS as f64)?])
}

fn explain(error: Error, options: &Options, layout: &Layout) -> Error {
    let admitted = layout.capacity as f64 / options.size as f64;
    match error {
        Error::Full => Error::Invalid(format!(
            "the pool is full, as it admits {admitted:.3} of the drive; lower --fill or --noise"
        )),
        error => error,
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        options: Options,
    }

    fn bench(flags: &str) -> Result<Report> {
        run(Command::parse_from(["volume"].into_iter().chain(flags.split(' '))).options)
    }

    #[test]
    fn half_compressible_blocks_cost_less_than_on_the_bare_drive_and_noise_more() {
        let [noise, half] =
            ["1", "0.5"].map(|noise| bench(&format!("--size 128MiB --drive zns --noise {noise}")).unwrap());
        assert!(noise.written.user.abs_diff(noise.operations * SLOT) < noise.written.user / 50, "{noise}");
        assert!(noise.ssd_waf == 1.0 && (1.3..1.7).contains(&noise.bare_flash_bytes_per_byte), "{noise}");
        assert!(noise.flash_over_bare > 1.0 && half.flash_over_bare < 0.6, "{noise}\n{half}");
    }

    #[test]
    fn durable_writes_share_their_trailers_when_the_map_is_paged() {
        let report = bench("--size 512MiB --drive zns --memory 256KiB --depth 24 --warm-up 0 --measure 0.1").unwrap();
        assert!(report.map_reads_per_write > 0.5, "{report}");
        assert!(report.written.padding < report.written.user / 14, "{report}");
    }

    #[test]
    fn a_block_trace_is_repeated_at_its_own_addresses() {
        let trace = tempfile::NamedTempFile::new().unwrap();
        let line = |nth: u64| format!("{},W,{},65536,{nth}\n", nth % 2, (nth * 7 % 1000) << 20);
        std::fs::write(&trace, (0..1000).map(line).collect::<String>()).unwrap();
        let report = bench(&format!("--drive zns --fill 0.5 --trace {}", trace.path().display())).unwrap();
        assert!(
            report.written.cleaning < report.written.user / 20,
            "blocks die in the order of their births: {report}"
        );
    }

    #[test]
    fn a_run_that_cannot_work_says_which_flag_to_change() {
        for (flags, remedy) in [
            ("--size 128MiB --drive zns --fill 0.99", "lower --fill"),
            ("--size 128MiB --map-share 0.01", "raise --map-share"),
            ("--size 15TiB --fill 0.9", "lower --size or --memory"),
            ("--size 1MiB", "change --size"),
        ] {
            let refusal = bench(flags).unwrap_err().to_string();
            assert!(refusal.contains(remedy), "{flags}: {refusal}");
        }
    }
}
