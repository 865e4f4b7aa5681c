//! What snapshots of a full volume cost its users.

use std::cell::Cell;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_lite::future::zip;
use futures_util::future::try_join_all;
use wearless::{Pool, Volume};

use super::volume::{DEPTH, fill, offsets, with_volume, write_all};
use super::{Figure, GIB, Scale, median};
use crate::Result;
use crate::plan::Bound;

const BYTES: u64 = 8 * GIB;
const SNAPSHOTS: u64 = 100;
/// Between one snapshot and the next.
const WRITES: u64 = 1000;

pub(super) fn measure(scale: Scale) -> Result<Vec<Figure>> {
    let (bytes, snapshots, writes) = (scale.bytes(BYTES), scale.count(SNAPSHOTS), scale.count(WRITES));
    with_volume(bytes / 2 * 3, async |pool, volume| {
        fill(&volume, 0..bytes).await?;
        pool.checkpoint().await?;
        let before = pool.written().total;
        pool.snapshot("v", "first").await?;
        pool.checkpoint().await?;
        let snapshot_bytes = (pool.written().total - before) as f64;
        pool.delete_snapshot("v", "first").await?;

        // The same writes scatter the volume first, so that only the snapshots differ.
        let mut offsets = offsets(1, bytes);
        let mut scattering = offsets.by_ref().take((snapshots * writes) as usize);
        write_all(&volume, || scattering.next()).await?;
        let without = read_rate(&volume, bytes, scale).await?;
        let mut pauses = Vec::new();
        for nth in 0..snapshots {
            pauses
                .push(longest_pause(pool, &volume, &nth.to_string(), writes, &mut offsets).await?.as_secs_f64() * 1e3);
        }
        let worst_pause = pauses.iter().copied().fold(0.0, f64::max);
        pool.checkpoint().await?;
        let with = read_rate(&volume, bytes, scale).await?;

        let (began, before) = (Instant::now(), pool.written().total);
        let clone = pool.clone_snapshot("v", "0", "c").await?;
        let clone_seconds = began.elapsed().as_secs_f64();
        pool.checkpoint().await?;
        let clone_share = (pool.written().total - before) as f64 / bytes as f64;
        Ok(vec![
            Figure::new("snapshot_kib", "KiB that a snapshot and a checkpoint write", snapshot_bytes / 1024.0),
            Figure::new("snapshot_percent", "The same in percent of the data", 100.0 * snapshot_bytes / bytes as f64)
                .with_target(Bound::Below(1.0)),
            Figure::new("median_pause_ms", "The longest pause of writes in the median snapshot, ms", median(pauses)),
            Figure::new("worst_pause_ms", "The same in the worst snapshot", worst_pause)
                .with_target(Bound::Below(50.0)),
            Figure::new("clone_seconds", "Seconds that a clone of the oldest snapshot takes", clone_seconds),
            Figure::new("clone_percent", "What the clone writes, in percent of the data", 100.0 * clone_share),
            Figure::new("reads_without", "Reads a second with no snapshot", without),
            Figure::new("reads_with", &format!("Reads a second with {snapshots} snapshot(s)"), with),
            Figure::new("clone_reads", "Reads a second of the clone", read_rate(&clone, bytes, scale).await?),
            Figure::new("read_ratio", "Reads with snapshots over reads without", with / without)
                .with_target(Bound::AtLeast(0.9)),
        ])
    })
}

/// Takes a snapshot amid at least so many writes, and returns the longest time in which no write has ended.
async fn longest_pause(
    pool: &Pool,
    volume: &Volume,
    name: &str,
    writes: u64,
    offsets: &mut impl Iterator<Item = u64>,
) -> Result<Duration> {
    let taking = Cell::new(true);
    let take = async {
        let taken = pool.snapshot("v", name).await;
        taking.set(false);
        taken
    };
    let (mut last, mut longest, mut left) = (Instant::now(), Duration::ZERO, writes);
    let next = || {
        longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
        left = left.saturating_sub(1);
        offsets.next().filter(|_| left > 0 || taking.get())
    };
    let (written, taken) = zip(write_all(volume, next), take).await;
    written.and(taken)?;
    Ok(longest)
}

/// Random reads a second of the first `bytes`, as the median of five seconds.
async fn read_rate(volume: &Volume, bytes: u64, scale: Scale) -> Result<f64> {
    let (mut rates, window) = (Vec::new(), scale.seconds(1.0));
    for _ in 0..5 {
        let began = Instant::now();
        let client = async |_| {
            let (mut rng, mut reads) = (Rng::new(), 0.0);
            while began.elapsed() < window {
                reads += volume.read(rng.u64(..bytes / 4096) * 4096, 4096).await.map(|_| 1.0)?;
            }
            Ok::<f64, wearless::Error>(reads)
        };
        rates.push(try_join_all((0..DEPTH).map(client)).await?.into_iter().sum::<f64>() / window.as_secs_f64());
    }
    Ok(median(rates))
}
