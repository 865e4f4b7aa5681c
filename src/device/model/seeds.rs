//! Noise that follows from a seed, and a way to keep slots that stores only the seeds of such noise.
//!
//! The model finds the noise in whatever it is sent, also between the bytes that compression has put around it. All else
//! is kept as it is. So every slot reads back exactly, and hundreds of GiB fit in a few of memory.

use std::sync::{Arc, LazyLock};

use rustc_hash::FxHashMap;

use crate::base::bytes::{Reader, Writer};
use crate::format::SLOT_BYTES;

const WORD: usize = size_of::<u64>();
/// How far after the last noise the next is looked for. Slots with none, such as the map's, are not searched whole.
const LONGEST_GAP: usize = 256;
/// A byte that stands at least this often in a row is stored once.
const SHORTEST_REPEAT: usize = 8;

/// The steps of a recipe. Each is followed by the number of bytes that it makes, as a `u16`.
const BYTES: u8 = 0;
const REPEAT: u8 = 1;
const NOISE: u8 = 2;
/// Noise that has begun in another slot.
const REST_OF_NOISE: u8 = 3;

/// Each word of noise is its seed, exclusive-or the word at its place here. The first is 0, so noise begins with its
/// seed.
static PATTERN: LazyLock<[u64; SLOT_BYTES / WORD]> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    std::array::from_fn(|place| if place == 0 { 0 } else { random.u64(..) })
});

/// Each place in the pattern, by the difference between its word and the next, which is the same in all noise.
static PLACES: LazyLock<FxHashMap<u64, u16>> =
    LazyLock::new(|| PATTERN.windows(2).map(|pair| pair[0] ^ pair[1]).zip(0..).collect());

/// Fills the whole words of up to a slot with noise, which no compressor of single pages can shorten.
pub fn fill_with_noise(seed: u64, out: &mut [u8]) {
    fill_from(seed, 0, out);
}

fn fill_from(seed: u64, place: u16, out: &mut [u8]) {
    let masks = &PATTERN[place.into()..];
    out.as_chunks_mut().0.iter_mut().zip(masks).for_each(|(word, mask)| *word = (seed ^ mask).to_le_bytes());
}

/// The byte at which a slot goes on with the noise of the slot before it, if it does, and that word's place.
fn resumed_noise(slot: &[u8]) -> Option<(usize, u16)> {
    let word = |at: usize| u64::from_le_bytes(slot[at..at + WORD].try_into().expect("the length is a word's"));
    (0..WORD).find_map(|at| Some((at, *PLACES.get(&(word(at) ^ word(at + WORD)))?))).filter(|(_, place)| *place > 0)
}

/// The seed and the length in bytes of the noise with which `bytes` begin, if they do with its word at `place`.
fn leading_noise(bytes: &[u8], place: u16) -> Option<(u64, usize)> {
    let (words, pattern) = (bytes.as_chunks::<WORD>().0, &PATTERN[place.into()..]);
    let seed = u64::from_le_bytes(*words.first()?) ^ pattern[0];
    let difference = |(word, mask): (&[u8; WORD], &u64)| u64::from_le_bytes(*word) ^ seed ^ mask;
    if difference((words.get(1)?, &pattern[1])) != 0 {
        return None;
    }
    // Whole lines are compared without a branch for each word.
    const LINE: usize = 16;
    let lines = words.chunks_exact(LINE).zip(pattern.chunks_exact(LINE));
    let is_same = |(words, masks): &(&[_], &[_])| words.iter().zip(*masks).map(difference).fold(0, |a, b| a | b) == 0;
    let sure = LINE * lines.take_while(is_same).count();
    let rest = words[sure..].iter().zip(&pattern[sure..]).take_while(|pair| difference(*pair) == 0).count();
    Some((seed, WORD * (sure + rest)))
}

/// What is kept of one slot.
#[derive(Clone, Default)]
pub enum Kept {
    #[default]
    Zeros,
    Noise(u64),
    /// Steps that make the slot up to the zeros at its end. Mirror copies share their recipe.
    Recipe(Arc<[u8]>),
}

impl Kept {
    pub fn of(slot: &[u8]) -> Self {
        let (mut recipe, mut done) = (Vec::new(), 0);
        let next_noise = |from: usize| {
            (from..SLOT_BYTES).take(LONGEST_GAP).find_map(|at| Some((at, leading_noise(&slot[at..], 0)?)))
        };
        if let Some((at, place)) = resumed_noise(slot) {
            let (seed, len) = leading_noise(&slot[at..], place).expect("two words have matched");
            add_bytes(&slot[..at], &mut recipe);
            recipe.u8(REST_OF_NOISE).u16(len as u16).u64(seed).u16(place);
            done = at + len;
        }
        while let Some((at, (seed, len))) = next_noise(done) {
            if len == SLOT_BYTES {
                return Self::Noise(seed);
            }
            add_gap(&slot[done..at], &mut recipe);
            recipe.u8(NOISE).u16(len as u16).u64(seed);
            done = at + len;
        }
        let rest = &slot[done..];
        let rest = &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
        // A long rest is searched for repeats only if it has a line of zeros, as there is before a trailer.
        if rest.len() <= LONGEST_GAP || rest.as_chunks::<64>().0.contains(&[0; 64]) {
            add_gap(rest, &mut recipe)
        } else {
            add_bytes(rest, &mut recipe)
        }
        if recipe.is_empty() { Self::Zeros } else { Self::Recipe(recipe.into()) }
    }

    pub fn restore(&self, mut out: &mut [u8]) {
        let mut recipe = match self {
            Self::Zeros => &[][..],
            Self::Noise(seed) => return fill_with_noise(*seed, out),
            Self::Recipe(recipe) => recipe,
        };
        while let Some((&[step, low, high], rest)) = recipe.split_first_chunk() {
            let part = out.split_off_mut(..u16::from_le_bytes([low, high]).into()).expect("a recipe makes one slot");
            let taken;
            (taken, recipe) = rest.split_at([part.len(), 1, WORD, WORD + 2][usize::from(step)]);
            match step {
                BYTES => part.copy_from_slice(taken),
                REPEAT => part.fill(taken[0]),
                _ => {
                    let mut from = Reader(taken);
                    fill_from(from.u64().expect("a seed is a word"), from.u16().unwrap_or(0), part);
                }
            }
        }
        out.fill(0);
    }
}

fn add_bytes(bytes: &[u8], recipe: &mut Vec<u8>) {
    if !bytes.is_empty() {
        recipe.u8(BYTES).u16(bytes.len() as u16).bytes(bytes);
    }
}

/// Adds the bytes between two runs of noise, which are mostly the lengths and zeros that LZ4 writes.
fn add_gap(gap: &[u8], recipe: &mut Vec<u8>) {
    let (mut added, mut at) = (0, 0);
    for run in gap.chunk_by(|a, b| a == b) {
        if run.len() >= SHORTEST_REPEAT {
            add_bytes(&gap[added..at], recipe);
            recipe.u8(REPEAT).u16(run.len() as u16).u8(run[0]);
            added = at + run.len();
        }
        at += run.len();
    }
    add_bytes(&gap[added..], recipe);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn kept_bytes(slot: &[u8]) -> usize {
        let (kept, mut restored) = (Kept::of(slot), vec![0xee; SLOT_BYTES]);
        kept.restore(&mut restored);
        assert!(restored == slot);
        if let Kept::Recipe(recipe) = kept { recipe.len() } else { 0 }
    }

    #[test]
    fn noise_does_not_compress_and_is_kept_as_its_seed_also_when_half_is_zeros() {
        let compressed = |seed, len| {
            let seed = fastrand::Rng::with_seed(seed).u64(..);
            let mut block = vec![0; SLOT_BYTES];
            fill_with_noise(seed, &mut block[..len]);
            (lz4_flex::block::compress(&block), block)
        };
        let (by_lz4, block) = compressed(7, SLOT_BYTES);
        assert!(by_lz4.len() > SLOT_BYTES && zstd::bulk::compress(&block, 1).unwrap().len() > SLOT_BYTES);
        assert_eq!(kept_bytes(&block), 0);

        let mut slot = [compressed(8, 2400).0, compressed(9, 1400).0].concat();
        slot.resize(SLOT_BYTES, 0);
        assert!(kept_bytes(&slot) < 128, "{}", kept_bytes(&slot));

        slot[2500..].fill(0);
        fastrand::Rng::with_seed(1).fill(&mut slot[SLOT_BYTES - 400..]);
        assert!(kept_bytes(&slot) < 400 + 256, "the zeros before a trailer take no room: {}", kept_bytes(&slot));

        let end_to_end = [1, 2, 3].map(|seed| compressed(seed, 3000).0).concat();
        assert!(kept_bytes(&end_to_end[SLOT_BYTES..2 * SLOT_BYTES]) < 128);
    }

    proptest! {
        #[test]
        fn any_slot_reads_back_exactly(parts in prop::collection::vec((0..3u8, any::<u64>(), 0..700usize), 0..12)) {
            let mut slot = Vec::new();
            for (kind, seed, len) in parts {
                let mut part = vec![seed as u8 % 2; len];
                match kind {
                    0 => fill_with_noise(seed, &mut part),
                    1 => fastrand::Rng::with_seed(seed).fill(&mut part),
                    _ => {}
                }
                slot.extend(part);
            }
            slot.resize(SLOT_BYTES, 0);
            kept_bytes(&slot);
        }
    }
}
