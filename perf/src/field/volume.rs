//! A volume under random 4 KiB requests.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::Instant;

use fastrand::Rng;
use futures_lite::future::{block_on, zip};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use wearless::{Pool, Volume, VolumeConfig};

use super::{Figure, GIB, MIB, Scale, config, median, noise};
use crate::Result;
use crate::plan::Bound;

pub const DEPTH: u64 = 64;
const TIB: u64 = 1024 * GIB;

pub fn with_volume<T>(pool_bytes: u64, measure: impl AsyncFnOnce(&Pool, Volume) -> Result<T>) -> Result<T> {
    let pool = Pool::open_or_format(&config(pool_bytes))?;
    block_on(async { measure(&pool, pool.create_volume(&VolumeConfig::new("v", 2 * TIB)).await?).await })
}

pub async fn fill(volume: &Volume, range: Range<u64>) -> wearless::Result<()> {
    let mut rng = Rng::with_seed(range.start);
    for offset in range.step_by(MIB as usize) {
        volume.write(offset, noise(&mut rng, MIB)).await?;
    }
    volume.flush().await
}

/// Random blocks among the first `bytes`, without end.
pub fn offsets(seed: u64, bytes: u64) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(move || rng.u64(..bytes / 4096) * 4096)
}

/// Writes noise at full depth, to the offsets that `next` gives until it gives none.
pub async fn write_all(volume: &Volume, next: impl FnMut() -> Option<u64>) -> wearless::Result<()> {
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
pub(super) fn smoothness(scale: Scale) -> Result<Vec<Figure>> {
    with_volume(scale.bytes(GIB), async |pool, volume| {
        let bytes = pool.status().await.space.capacity * 85 / 100 / MIB * MIB;
        fill(&volume, 0..bytes).await?;
        let mut offsets = offsets(1, bytes);
        write_all(&volume, || (pool.written().user < 2 * bytes).then(|| offsets.next())?).await?;

        let (began, before, window, mut rates) = (Instant::now(), pool.written(), scale.seconds(1.0), [0.0; 20]);
        let next = || {
            *rates.get_mut(began.elapsed().div_duration_f64(window) as usize)? += 1.0 / window.as_secs_f64();
            offsets.next()
        };
        write_all(&volume, next).await?;
        let (after, typical, worst) = (pool.written(), median(rates), rates.into_iter().fold(f64::MAX, f64::min));
        let cleaned = (after.cleaning - before.cleaning) as f64 / (after.user - before.user) as f64;
        Ok(vec![
            Figure::new("median_rate", "Writes in the median second", typical),
            Figure::new("cleaned", "Bytes that cleaning moves for each that is written", cleaned),
            Figure::new("worst_second", "The worst second over the median", worst / typical)
                .with_target(Bound::AtLeast(0.5)),
        ])
    })
}

/// Writes blocks scattered over a fresh tebibyte, and then the same blocks again.
pub(super) fn first_writes(scale: Scale) -> Result<Vec<Figure>> {
    with_volume(scale.bytes(2 * GIB), async |_, volume| {
        // The first write to a block of the file costs its file system more, which is not what is measured here.
        for _ in 0..3 {
            fill(&volume, 0..scale.bytes(GIB)).await?;
        }
        let mut ratios = Vec::new();
        for seed in 0..scale.count(5) {
            volume.trim(0, volume.size()).await?;
            let mut seconds = [0.0; 2];
            for taken in &mut seconds {
                let (mut offsets, began) = (offsets(seed, TIB).take(scale.count(100_000) as usize), Instant::now());
                write_all(&volume, || offsets.next()).await?;
                *taken = began.elapsed().as_secs_f64();
            }
            ratios.push(seconds[1] / seconds[0]);
        }
        let figure = Figure::new("rate_ratio", "The rate of first writes over that of overwrites", median(ratios));
        Ok(vec![figure.with_target(Bound::AtLeast(0.8))])
    })
}

/// Trims a tebibyte that has 20,000 blocks in it, beside a reader of other blocks.
pub(super) fn trim_beside_a_reader(scale: Scale) -> Result<Vec<Figure>> {
    with_volume(scale.bytes(GIB), async |pool, volume| {
        let read_from = TIB..TIB + scale.bytes(128 * MIB);
        fill(&volume, read_from.clone()).await?;
        let read_while = async |going_on: &dyn Fn() -> bool, latencies: &mut Histogram<u64>| -> Result<()> {
            let mut rng = Rng::new();
            while going_on() {
                let began = Instant::now();
                volume.read(rng.u64(read_from.clone()) / 4096 * 4096, 4096).await?;
                latencies.record(began.elapsed().as_micros() as u64)?;
            }
            Ok(())
        };
        let (mut alone, mut beside, mut seconds) = (Histogram::new(3)?, Histogram::new(3)?, Vec::new());
        let mut offsets = offsets(1, TIB);
        for _ in 0..scale.count(10) {
            let mut scattered = offsets.by_ref().take(scale.count(20_000) as usize);
            write_all(&volume, || scattered.next()).await?;
            pool.checkpoint().await?;
            let began = Instant::now();
            read_while(&|| began.elapsed() < scale.seconds(0.2), &mut alone).await?;

            let (trimming, began) = (Cell::new(true), Instant::now());
            let trim = async {
                let trimmed = volume.trim(0, TIB).await;
                trimming.set(false);
                trimmed
            };
            let (trimmed, read) = zip(trim, read_while(&|| trimming.get(), &mut beside)).await;
            read.and(Ok(trimmed?))?;
            seconds.push(began.elapsed().as_secs_f64());
        }
        let [alone, beside] = [alone, beside].map(|latencies| latencies.value_at_quantile(0.99) as f64);
        Ok(vec![
            Figure::new("trim_seconds", "Seconds that a trim takes", median(seconds)),
            Figure::new("alone_us", "The reader's p99 alone, µs", alone),
            Figure::new("beside_us", "The reader's p99 beside the trim, µs", beside),
            Figure::new("p99_ratio", "The p99 beside the trim over the p99 alone", beside / alone)
                .with_target(Bound::AtMost(2.0)),
        ])
    })
}
