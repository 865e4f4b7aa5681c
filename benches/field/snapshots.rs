//! What snapshots of a full volume cost its users.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_lite::future::zip;
use futures_util::future::try_join_all;
use wearless::{Result, Volume};

use super::volume::{DEPTH, fill, with_volume, write_all};
use super::*;

const BYTES: u64 = 8 * GIB;
const SNAPSHOTS: usize = 100;
/// Between one snapshot and the next.
const WRITES: usize = 1000;

pub fn run() {
    with_volume(12 * GIB, async |pool, volume| {
        fill(&volume, 0..BYTES).await?;
        pool.checkpoint().await?;
        let before = pool.written().total;
        pool.snapshot("v", "first").await?;
        pool.checkpoint().await?;
        let written = pool.written().total - before;
        println!("  a snapshot and a checkpoint write {written} bytes");
        judge("that in percent of the volume", 100.0 * written as f64 / BYTES as f64, ..1.0);
        pool.delete_snapshot("v", "first").await?;

        // The same writes scatter the volume first, so that only the snapshots differ.
        let mut rng = Rng::with_seed(1);
        let mut offsets = std::iter::repeat_with(|| rng.u64(..BYTES / 4096) * 4096);
        let mut scattering = offsets.by_ref().take(SNAPSHOTS * WRITES);
        write_all(&volume, || scattering.next()).await?;
        let without = read_rate(&volume).await?;
        let mut pauses = Vec::new();
        for nth in 0..SNAPSHOTS {
            let (taking, name) = (Cell::new(true), nth.to_string());
            let take = async { pool.snapshot("v", &name).await.map(|()| taking.set(false)) };
            let (mut last, mut longest, mut left) = (Instant::now(), Duration::ZERO, WRITES);
            let next = || {
                longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
                left = left.saturating_sub(1);
                offsets.next().filter(|_| left > 0 || taking.get())
            };
            let (written, taken) = zip(write_all(&volume, next), take).await;
            pauses.push(written.and(taken).map(|()| longest.as_secs_f64() * 1e3)?);
        }
        println!("  the longest time in which no write ends: {:.1} ms in the median snapshot", median(pauses.clone()));
        judge("that in the worst of them", pauses.into_iter().fold(0.0, f64::max), ..50.0);
        pool.checkpoint().await?;
        let with = read_rate(&volume).await?;

        let (began, before) = (Instant::now(), pool.written().total);
        let clone = pool.clone_snapshot("v", "0", "c").await?;
        let seconds = began.elapsed().as_secs_f64();
        pool.checkpoint().await?;
        let percent = 100.0 * (pool.written().total - before) as f64 / BYTES as f64;
        println!("  a clone of the oldest takes {seconds:.1} s, and writes {percent:.2}% of its size");
        println!(
            "  reads a second: {without:.0} with no snapshot, {with:.0} with {SNAPSHOTS}, {:.0} of the clone",
            read_rate(&clone).await?
        );
        judge("reads with snapshots over reads without", with / without, 0.9..);
        Ok(())
    });
}

/// The median of five seconds of random reads.
async fn read_rate(volume: &Volume) -> Result<f64> {
    let mut rates = Vec::new();
    for _ in 0..5 {
        let began = Instant::now();
        let client = async |_| {
            let (mut rng, mut reads) = (Rng::new(), 0.0);
            while began.elapsed() < Duration::from_secs(1) {
                reads += volume.read(rng.u64(..BYTES / 4096) * 4096, 4096).await.map(|_| 1.0)?;
            }
            Ok::<f64, wearless::Error>(reads)
        };
        rates.push(try_join_all((0..DEPTH).map(client)).await?.into_iter().sum());
    }
    Ok(median(rates))
}
