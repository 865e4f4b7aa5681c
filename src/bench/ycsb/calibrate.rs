//! Finds out what the table will be like before its pool is sized, by loading small tables in the same way.
//!
//! How full leaves are is up to the tree, and how well they compress is up to the codec, so both are measured.

use super::options::{Commits, DriveKind, Engine, Options};
use super::records::LEAST_NOISE;
use super::scratch::{Scratch, Sizes};
use crate::base::error::Result;
use crate::base::options::Compression;
use crate::bench::Log;
use crate::pool::Needs;

/// Leaves after compression over leaves before, in the paper that set out the page store's design.
const LEAF_RATIO: f64 = 0.41;
const TOLERANCE: f64 = 0.003;
const MOST_TRIALS: usize = 6;
/// The records of a trial in each shard: so many that the last leaf and the root hardly count.
const TRIAL_RECORDS: u64 = 16_000;
const FEWEST_RECORDS: u64 = 100;
const MOST_SHARDS: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Forecast {
    /// The share of a value that is random.
    pub noise: f64,
    /// The whole table's pages, before compression.
    pub page_bytes: u64,
    leaf_ratio: f64,
}

pub fn forecast(options: &Options) -> Result<Forecast> {
    if let Some(noise) = options.compress_to {
        return trial(options, noise);
    }
    // The ratio rises with the noise, almost in a straight line while two leaves fit a slot.
    let (mut earlier, mut latest) = (trial(options, 0.3)?, trial(options, 0.4)?);
    for _ in 2..MOST_TRIALS {
        let slope = (latest.leaf_ratio - earlier.leaf_ratio) / (latest.noise - earlier.noise);
        let noise = (latest.noise + (LEAF_RATIO - latest.leaf_ratio) / slope.clamp(0.3, 1.0)).clamp(LEAST_NOISE, 1.0);
        if (latest.leaf_ratio - LEAF_RATIO).abs() < TOLERANCE || noise == latest.noise {
            break;
        }
        (earlier, latest) = (latest, trial(options, noise)?);
    }
    Ok(latest)
}

fn trial(options: &Options, noise: f64) -> Result<Forecast> {
    // Under random inserts leaves fill and split in waves, one for each doubling. Halving stays in step with them.
    let mut records = (options.records / u64::from(options.shard_count())).max(FEWEST_RECORDS);
    while records > 2 * TRIAL_RECORDS {
        records /= 2;
    }
    // Clients on several cores insert slightly out of order, which leaves some leaves half full.
    let shards = options.shard_count().min(MOST_SHARDS);
    let small = Options {
        engine: Engine::Btree,
        records: records * u64::from(shards),
        shards: Some(shards),
        cores: Some(options.core_count().min(shards)),
        drive: DriveKind::Zns,
        unit: None,
        cleaning_unit: None,
        log: Log::Shared,
        log_size: None,
        durability: Commits::Relaxed,
        // Trials use LZ4 whatever the run's codec, so that codecs are compared on the same data.
        compression: Compression::Lz4,
        ..options.clone()
    };
    let scratch = Scratch::new(&small, Sizes { drive: 128 << 20, memory: 32 << 20 }, noise, Needs::default())?;
    let table = scratch.load(small.records, |_| {})?;
    scratch.pool.close()?;
    let page_bytes = (table.logical as f64 * options.records as f64 / small.records as f64) as u64;
    Ok(Forecast { noise, page_bytes, leaf_ratio: table.stored as f64 / table.logical as f64 })
}
