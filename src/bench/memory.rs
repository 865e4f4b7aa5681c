//! The resident memory of a pool on a file, beside the sum that it states: while it is written, when it has turned from
//! writes to reads, and in recovery after a crash.
//!
//! Each figure is the peak that the kernel reports, less what the process had before it opened the pool.

use std::fmt::{self, Display, Formatter};
use std::time::Instant;

use clap::ValueEnum;
use fastrand::Rng;
use futures_lite::future::block_on;
use futures_util::future::try_join_all;
use serde::Serialize;

use super::generator::{Keys, Records};
use super::ycsb::{DriveKind, start_scratch};
use super::{flags, resident};
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::base::size::{parse_size, show_size};
use crate::config::{Config, DeviceConfig, TableConfig, VolumeConfig};
use crate::format::SLOT_BYTES;
use crate::pool::{Durability, FormatOptions, Needs, Pool, Table, Volume};
use crate::reactor::THREAD_CACHE_BYTES;

const CLIENTS: u64 = 64;
const STEPS: u64 = 50;
/// The room in the file for each row or block.
const ROOM: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Object {
    /// A B-tree table with rows of 128 bytes, which is 10 times the memory
    Table,
    /// A volume of blocks that compress to next to nothing, whose map is 3 times the memory
    Volume,
}

impl Object {
    /// The memory that a row, or a block's entry in the map, takes.
    fn bytes(self) -> u64 {
        if self == Self::Table { 128 } else { 16 }
    }
}

#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Options {
    /// What is written and read, at random
    #[arg(long, default_value = "table")]
    object: Object,
    /// The pool's memory
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = parse_size)]
    memory: u64,
    /// The folder for the pool's file, which is deleted
    #[arg(long, default_value = ".")]
    dir: String,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    options: Options,
    device: &'static str,
    /// `memory`, the shard's fixed share, the zones' and the allocator's stock.
    stated_bytes: u64,
    writing_bytes: u64,
    reading_bytes: u64,
    recovery_bytes: u64,
    /// The unwritten changes that were in memory before the reads, and after them. The difference has gone to the caches.
    dirty_bytes: [u64; 2],
    /// The log that recovery read, and how long the opening took.
    log_bytes: u64,
    recovery_seconds: f64,
}

#[derive(Clone)]
enum Target {
    Table(Table),
    Volume(Volume),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Job {
    Load,
    Update,
    Read,
}

impl Target {
    async fn find(pool: &Pool, object: Object) -> Result<Self> {
        Ok(match object {
            Object::Table => Self::Table(pool.table("t").await?.with_durability(Durability::Relaxed)),
            Object::Volume => Self::Volume(pool.volume("v").await?),
        })
    }

    async fn touch(&self, job: Job, item: u64, version: u32) -> Result<()> {
        let records = Records { keys: Keys::Clustered, noise: 0.5, seed: 1 };
        let (key, offset) = (records.key(item), item * SLOT_BYTES as u64);
        match (self, job) {
            (Self::Table(table), Job::Read) => table.get(key).await.map(drop),
            (Self::Table(table), _) => table.put(key, records.value(key, version)).await,
            (Self::Volume(volume), Job::Read) => volume.read(offset, SLOT_BYTES).await.map(drop),
            (Self::Volume(volume), _) => volume.write(offset, vec![version as u8 | 1; SLOT_BYTES]).await,
        }
    }

    /// Touches `count` of `items`: in order to load them, and otherwise at random.
    fn work(&self, pool: &Pool, job: Job, items: u64, count: u64, name: &'static str) -> Result<()> {
        let (progress, each) = (Progress::new(name), count.div_ceil(STEPS));
        for first in (0..count).step_by(each as usize) {
            let target = self.clone();
            let step = async move || {
                let client = async |client: u64| {
                    let mut random = Rng::new();
                    for number in (first + client..count.min(first + each)).step_by(CLIENTS as usize) {
                        let item = if job == Job::Load { number } else { random.u64(..items) };
                        target.touch(job, item, random.u32(..)).await?;
                    }
                    Ok::<_, Error>(())
                };
                try_join_all((0..CLIENTS).map(client)).await
            };
            block_on(pool.on_reactor(0, step))??;
            progress.set(first as f64 / count as f64);
        }
        block_on(pool.sync())
    }
}

pub fn run(options: Options) -> Result<Report> {
    let items = options.memory / options.object.bytes() * if options.object == Object::Table { 10 } else { 3 };
    let size = items.saturating_mul(ROOM).max(1 << 30);
    let mut config = Config::new(vec![DeviceConfig::new(DriveKind::File.scratch(size, None, &options.dir))]);
    config.memory = options.memory;
    (config.tables, config.volumes) = (vec![TableConfig::new("t")], vec![VolumeConfig::new("v", 1 << 50)]);
    let runtime = start_scratch(&config, Needs::default())?;
    let layout = Pool::format_on(&runtime, &config, FormatOptions::default())?;

    let unknown = || Error::Setup("the kernel does not tell the resident memory; mount /proc".into());
    let before = resident::bytes().ok_or_else(unknown)?;
    let take_peak = || {
        let peak = resident::peak_bytes().ok_or_else(unknown);
        resident::forget_peak();
        peak.map(|peak| peak.saturating_sub(before))
    };
    take_peak()?;
    let pool = Pool::open_on(runtime, &config)?;
    let target = block_on(Target::find(&pool, options.object))?;
    target.work(&pool, Job::Load, items, items, "loading")?;
    target.work(&pool, Job::Update, items, items / 3, "writing")?;
    let (writing_bytes, log_bytes) = (take_peak()?, block_on(pool.status()).log_bytes);

    drop(target);
    let (runtime, began) = (pool.abandon(), Instant::now());
    let pool = Pool::open_on(runtime, &config)?;
    let (recovery_seconds, recovery_bytes) = (began.elapsed().as_secs_f64(), take_peak()?);
    let target = block_on(Target::find(&pool, options.object))?;
    target.work(&pool, Job::Update, items, items / 3, "writing")?;
    let writing_bytes = writing_bytes.max(take_peak()?);
    // The reads are of a part that is half as large again as the memory, so that the caches have use for all of it.
    let (dirty, hot) = (|| block_on(pool.status()).cache.dirty_bytes, options.memory / options.object.bytes() / 2 * 3);
    let dirty_before = dirty();
    target.work(&pool, Job::Read, hot, items, "reading")?;
    let (reading_bytes, dirty_bytes) = (take_peak()?, [dirty_before, dirty()]);
    drop(pool.abandon());

    let of_zones = u64::from(layout.devices[0].zones) * Pool::ZONE_BYTES;
    let stated_bytes = options.memory + Pool::SHARD_BYTES + of_zones + THREAD_CACHE_BYTES as u64;
    Ok(Report {
        options,
        device: "file",
        stated_bytes,
        writing_bytes,
        reading_bytes,
        recovery_bytes,
        dirty_bytes,
        log_bytes,
        recovery_seconds,
    })
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let figures = [self.stated_bytes, self.writing_bytes, self.reading_bytes, self.recovery_bytes, self.log_bytes];
        let [stated, writing, reading, recovery, log] = figures.map(show_size);
        writeln!(out, "run         bench memory {}", flags(&self.options))?;
        writeln!(out, "stated      {stated}")?;
        let [before, after] = self.dirty_bytes.map(show_size);
        writeln!(out, "unwritten   {before} before the reads, {after} after")?;
        write!(
            out,
            "resident    {writing} writing, {reading} reading, {recovery} recovering {log} of log in {:.1} s",
            self.recovery_seconds
        )
    }
}
