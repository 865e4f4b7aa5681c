//! Recovery's time and memory at one and at ten times the data, with the same memory and log. A worker updates random
//! rows and blocks until it is killed, and another recovers.

use std::path::Path;
use std::time::Instant;
use std::{fs, thread};

use fastrand::Rng;
use futures_lite::future::block_on;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use wearless::{Durability, Pool, TableConfig, VolumeConfig};

use super::worker::{Job, Worker, answer};
use super::{Figure, MIB, Scale, config, median, noise};
use crate::Result;
use crate::host::process::number_after;
use crate::plan::Bound;

const MEMORY: u64 = 16 * MIB;
const LOG_SIZE: u64 = 16 * MIB;
const DATA: u64 = 256 * MIB;
const ROW_BYTES: u64 = 500;
const PUTS_AT_ONCE: usize = 30;
const CRASHES: u64 = 5;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Stage {
    Load,
    Update,
    Recover,
}

#[derive(Serialize, Deserialize)]
struct Recovery {
    seconds: f64,
    resident_mib: f64,
}

pub(super) fn measure(scale: Scale) -> Result<Vec<Figure>> {
    let data = scale.bytes(DATA);
    let (small, large) = (median_recovery(data, scale)?, median_recovery(10 * data, scale)?);
    let budget_mib = (scale.bytes(MEMORY) + 2 * Pool::SHARD_BYTES) as f64 / MIB as f64;
    Ok(vec![
        Figure::new("seconds", &format!("Seconds, with {} MiB of data", data / MIB), small.seconds),
        Figure::new("resident_mib", "MiB resident at the peak", small.resident_mib),
        Figure::new("large_seconds", "Seconds, with ten times the data", large.seconds),
        Figure::new("large_resident_mib", "MiB resident at the peak, with ten times the data", large.resident_mib),
        Figure::new("time_growth", "Growth of the time", large.seconds / small.seconds).with_target(Bound::AtMost(1.5)),
        Figure::new("memory_growth", "Growth of the memory", large.resident_mib / small.resident_mib)
            .with_target(Bound::AtMost(1.5)),
        Figure::new("budget_share", "Memory over its budget, with ten times the data", large.resident_mib / budget_mib)
            .with_target(Bound::AtMost(1.0)),
    ])
}

fn median_recovery(bytes: u64, scale: Scale) -> Result<Recovery> {
    let folder = Path::new("pool");
    let start = |stage| Worker::start(&Job::Recovery { stage, bytes, scale }, folder);
    start(Stage::Load)?.finish::<()>()?;
    let mut recoveries: Vec<Recovery> = Vec::new();
    for _ in 0..scale.count(CRASHES) {
        let mut writer = start(Stage::Update)?;
        writer.listen::<()>()?;
        drop(writer);
        // Out of the measurement: the kernel may still be finishing the killed process's writes.
        thread::sleep(scale.seconds(0.5));
        recoveries.push(start(Stage::Recover)?.finish()?);
    }
    fs::remove_dir_all(folder)?;
    Ok(Recovery {
        seconds: median(recoveries.iter().map(|one| one.seconds)),
        resident_mib: median(recoveries.iter().map(|one| one.resident_mib)),
    })
}

/// The worker's side.
pub(super) fn serve(stage: Stage, bytes: u64, scale: Scale) -> Result<()> {
    let mut config = config(2 * bytes);
    (config.memory, config.log_size) = (scale.bytes(MEMORY), Some(scale.bytes(LOG_SIZE)));
    config.tables.push(TableConfig::new("t"));
    config.volumes.push(VolumeConfig::new("v", bytes / 2));
    // The harness and the peers' libraries are resident too, and would hide a growth of the pool's share.
    let status = Path::new("/proc/self/status");
    let (kib_before, began) = (number_after("VmRSS:", status)?, Instant::now());
    let pool = if stage == Stage::Load { Pool::open_or_format(&config) } else { Pool::open(&config) }?;
    match stage {
        Stage::Load => answer(block_on(load(&pool, bytes))?),
        Stage::Update => block_on(update(&pool, bytes, scale.bytes(LOG_SIZE))),
        Stage::Recover => {
            let seconds = began.elapsed().as_secs_f64();
            let resident_mib = number_after("VmHWM:", status)?.saturating_sub(kib_before) as f64 / 1024.0;
            answer(Recovery { seconds, resident_mib })
        }
    }
}

async fn load(pool: &Pool, bytes: u64) -> Result<()> {
    let (table, volume) = (pool.table("t").await?.with_durability(Durability::Relaxed), pool.volume("v").await?);
    let (mut rng, rows) = (Rng::with_seed(1), bytes / 2 / ROW_BYTES);
    for first in (0..rows).step_by(PUTS_AT_ONCE) {
        let put = |row: u64| table.put(row.to_be_bytes(), noise(&mut rng, ROW_BYTES));
        try_join_all((first..rows).take(PUTS_AT_ONCE).map(put)).await?;
    }
    for offset in (0..volume.size()).step_by(MIB as usize) {
        volume.write(offset, noise(&mut rng, MIB.min(volume.size() - offset))).await?;
    }
    Ok(())
}

/// Answers when both shards' logs have been filled one and a half times, and goes on.
async fn update(pool: &Pool, bytes: u64, log_size: u64) -> Result<()> {
    let (table, volume) = (pool.table("t").await?.with_durability(Durability::Relaxed), pool.volume("v").await?);
    let (mut rng, mut has_answered) = (Rng::new(), false);
    loop {
        let put = |_| table.put(rng.u64(..bytes / 2 / ROW_BYTES).to_be_bytes(), noise(&mut rng, ROW_BYTES));
        try_join_all((0..PUTS_AT_ONCE).map(put)).await?;
        volume.write(rng.u64(..volume.size() / 4096) * 4096, noise(&mut rng, 4096)).await?;
        if pool.written().log > 3 * log_size && !std::mem::replace(&mut has_answered, true) {
            answer(())?;
        }
    }
}
