//! A volume under random 4 KiB requests.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use futures_lite::future::{block_on, zip};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use wearless::{Pool, Result, Volume, VolumeConfig};

use super::*;

pub const DEPTH: u64 = 64;

pub fn with_volume(pool_bytes: u64, measure: impl AsyncFnOnce(&Pool, Volume) -> Result<()>) {
    let folder = folder();
    let pool = Pool::open_or_format(&config(folder.path(), pool_bytes, 256 * MIB)).unwrap();
    block_on(async { measure(&pool, pool.create_volume(&VolumeConfig::new("v", 2048 * GIB)).await?).await }).unwrap();
}

pub async fn fill(volume: &Volume, range: std::ops::Range<u64>) -> Result<()> {
    let mut rng = Rng::with_seed(range.start);
    for offset in range.step_by(MIB as usize) {
        volume.write(offset, noise(&mut rng, MIB as usize)).await?;
    }
    volume.flush().await
}

/// Writes noise at full depth, to the offsets that `next` gives until it gives none.
pub async fn write_all(volume: &Volume, next: impl FnMut() -> Option<u64>) -> Result<()> {
    let next = RefCell::new(next);
    let next = || next.borrow_mut()();
    let client = async |seed| {
        let mut rng = Rng::with_seed(seed);
        while let Some(offset) = next() {
            volume.write(offset, noise(&mut rng, 4096)).await?;
        }
        Ok(())
    };
    try_join_all((0..DEPTH).map(client)).await.and(volume.flush().await)
}

/// Overwrites as fast as it can, with the pool 85% full and cleaning at work throughout.
pub fn smoothness() {
    with_volume(GIB, async |pool, volume| {
        let bytes = pool.status().await.space.capacity * 85 / 100 / MIB * MIB;
        fill(&volume, 0..bytes).await?;
        let mut rng = Rng::with_seed(1);
        let mut offset = || rng.u64(..bytes / 4096) * 4096;
        write_all(&volume, || (pool.written().user < 2 * bytes).then(&mut offset)).await?;

        let (began, before, mut seconds) = (Instant::now(), pool.written(), [0.0; 20]);
        write_all(&volume, || {
            seconds.get_mut(began.elapsed().as_secs() as usize).map(|writes| *writes += 1.0).map(|()| offset())
        })
        .await?;
        let (after, typical) = (pool.written(), median(seconds.to_vec()));
        let cleaned = (after.cleaning - before.cleaning) as f64 / (after.user - before.user) as f64;
        println!("  {typical:.0} writes in the median second; cleaning moved {cleaned:.2} bytes for each");
        judge("the worst second over the median", seconds.into_iter().fold(f64::MAX, f64::min) / typical, 0.5..);
        Ok(())
    });
}

/// Writes blocks scattered over a fresh terabyte, and then the same blocks again.
pub fn first_writes() {
    const BLOCKS: usize = 100_000;
    with_volume(2 * GIB, async |_, volume| {
        // The first write to a block of the file costs its file system more, which is not what is measured here.
        for _ in 0..3 {
            fill(&volume, 0..GIB).await?;
        }
        let mut ratios = Vec::new();
        for seed in 0..5 {
            volume.trim(0, volume.size()).await?;
            let mut seconds = Vec::new();
            for _ in ["first", "again"] {
                let (mut rng, began) = (Rng::with_seed(seed), Instant::now());
                let mut offsets = (0..BLOCKS).map(|_| rng.u64(..1024 * GIB / 4096) * 4096);
                write_all(&volume, || offsets.next()).await?;
                seconds.push(began.elapsed().as_secs_f64());
            }
            ratios.push(seconds[1] / seconds[0]);
        }
        judge("first writes over overwrites, median of 5", median(ratios), 0.8..);
        Ok(())
    });
}

/// Trims a tebibyte that has 20,000 blocks in it, beside a reader of other blocks.
pub fn trim_beside_a_reader() {
    with_volume(GIB, async |pool, volume| {
        let read_from = 1024 * GIB..1024 * GIB + 128 * MIB;
        fill(&volume, read_from.clone()).await?;
        let mut rng = Rng::with_seed(1);
        let read_while = async |going_on: &dyn Fn() -> bool, latencies: &mut Histogram<u64>| {
            let mut rng = Rng::new();
            while going_on() {
                let began = Instant::now();
                volume.read(rng.u64(read_from.clone()) / 4096 * 4096, 4096).await?;
                latencies.record(began.elapsed().as_micros() as u64).unwrap();
            }
            Ok::<_, wearless::Error>(())
        };
        let (mut alone, mut beside, mut seconds) = (Histogram::new(3).unwrap(), Histogram::new(3).unwrap(), Vec::new());
        for _ in 0..10 {
            let mut offsets = (0..20_000).map(|_| rng.u64(..1024 * GIB / 4096) * 4096);
            write_all(&volume, || offsets.next()).await?;
            pool.checkpoint().await?;
            let began = Instant::now();
            read_while(&|| began.elapsed() < Duration::from_millis(200), &mut alone).await?;

            let (trimming, began) = (Cell::new(true), Instant::now());
            let trim = async { volume.trim(0, 1024 * GIB).await.map(|()| trimming.set(false)) };
            let (trimmed, read) = zip(trim, read_while(&|| trimming.get(), &mut beside)).await;
            seconds.push(trimmed.and(read).map(|()| began.elapsed().as_secs_f64())?);
        }
        let (alone, beside) = (alone.value_at_quantile(0.99), beside.value_at_quantile(0.99));
        println!(
            "  a trim takes {:.3} s; the reader's p99 is {alone} us alone and {beside} us beside it",
            median(seconds)
        );
        judge("p99 beside the trim over p99 alone", beside as f64 / alone as f64, ..=2.0);
        Ok(())
    });
}
