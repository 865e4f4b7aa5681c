//! The blocks that a run overwrites, and their contents. Pool and bare drive each get a stream from the same seed.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::Options;
use crate::bench::skew::Pattern;
use crate::bench::trace::Trace;
use crate::device::model::fill_with_noise;
use crate::format::SLOT_BYTES;

/// By how much a block's share of noise may differ from the mean.
const SPREAD: f64 = 0.2;
/// The least noise in a block, which keeps it from being all zeros.
const LEAST_NOISE_BYTES: usize = 16;

/// A trace's writes, with its disks laid end to end in one volume. Blocks are numbered in the order of their places.
pub struct Replay {
    writes: Vec<u32>,
    /// For each block, its place in the volume.
    places: Vec<u64>,
}

impl Replay {
    pub fn of(trace: &Trace) -> Self {
        let mut pages: Vec<_> = (0..trace.objects.len()).collect();
        pages.sort_unstable_by_key(|&page| (trace.objects[page], trace.indexes[page]));
        let (mut places, mut blocks) = (Vec::<u64>::new(), vec![0; pages.len()]);
        for disk in pages.chunk_by(|&a, &b| trace.objects[a] == trace.objects[b]) {
            let start = places.last().map_or(0, |last| last.saturating_add(1));
            for &page in disk {
                blocks[page] = places.len() as u32;
                places.push(start.saturating_add(trace.indexes[page]));
            }
        }
        let writes = trace.events.iter().filter(|event| event.hotness.is_some());
        Self { writes: writes.map(|event| blocks[event.page as usize]).collect(), places }
    }

    pub fn blocks(&self) -> u32 {
        self.places.len() as u32
    }
}

#[derive(Clone)]
pub struct Stream {
    pattern: Pattern,
    replay: Option<Arc<Replay>>,
    random: Rng,
    noise: f64,
    /// How many blocks have been given out.
    pub writes: u64,
}

impl Stream {
    pub fn new(options: &Options, blocks: u32, replay: Option<Arc<Replay>>) -> Self {
        let (pattern, random) = (Pattern::new(options.skew, blocks), Rng::with_seed(options.seed));
        Self { pattern, replay, random, noise: options.noise, writes: 0 }
    }

    pub fn blocks(&self) -> u32 {
        self.pattern.pages
    }

    /// After how many writes the stream repeats itself, if it is a trace.
    pub fn period(&self) -> Option<u64> {
        self.replay.as_ref().map(|replay| replay.writes.len() as u64)
    }

    /// The next command's blocks, which begin at a multiple of their `count`.
    pub fn next_blocks(&mut self, count: u32) -> Range<u32> {
        self.writes += u64::from(count);
        let block = match &self.replay {
            Some(replay) => replay.writes[((self.writes - 1) % replay.writes.len() as u64) as usize],
            None => self.pattern.draw(self.writes, &mut self.random),
        };
        block / count * count..(block / count + 1) * count
    }

    /// A block's offset in the volume.
    pub fn offset(&self, block: u32) -> u64 {
        let place = self.replay.as_ref().map_or(block.into(), |replay| replay.places[block as usize]);
        place.saturating_mul(SLOT_BYTES as u64)
    }

    /// Fills a buffer of zeros with new contents for a block. They begin with the block's number.
    pub fn fill(&self, block: u32, out: &mut [u8]) {
        let mut random = Rng::with_seed(self.writes << 32 ^ u64::from(block));
        let spread = SPREAD.min(self.noise).min(1.0 - self.noise);
        let len = (SLOT_BYTES as f64 * (self.noise + spread * (2.0 * random.f64() - 1.0))) as usize;
        fill_with_noise(random.u64(..) << 32 | u64::from(block), &mut out[..len.max(LEAST_NOISE_BYTES)]);
    }
}
