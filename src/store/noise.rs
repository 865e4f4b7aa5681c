//! Notices early that data does not compress, such as what a host has encrypted, and spares the compressor then.
//!
//! A look at a few bytes cannot see a repeat of bytes that are random themselves. So it counts only within a streak of
//! blocks that have not compressed, and every eighth block is tried all the same.

use std::cell::Cell;

use crate::format::SLOT_BYTES;

const STREAK: u64 = 8;
/// The four bytes that end each stretch of this length are looked at.
const STRIDE: usize = 128;
/// Those 128 bytes of noise have about 101 values, and seldom fewer than this. Text has about 40.
const LEAST_VALUES: u32 = 88;

/// How many blocks in a row have been stored as they came.
#[derive(Default)]
pub struct Streak(Cell<u64>);

impl Streak {
    pub fn is_worth_trying(&self, block: &[u8; SLOT_BYTES]) -> bool {
        self.0.get() < STREAK || self.0.get().is_multiple_of(STREAK) || !looks_random(block)
    }

    pub fn note(&self, has_compressed: bool) {
        self.0.set(if has_compressed { 0 } else { self.0.get() + 1 });
    }
}

fn looks_random(block: &[u8; SLOT_BYTES]) -> bool {
    let mut seen = [0u64; 4];
    for &[.., a, b, c, d] in block.as_chunks::<STRIDE>().0 {
        if [a, b, c] == [d; 3] {
            return false;
        }
        [a, b, c, d].into_iter().for_each(|byte| seen[usize::from(byte / 64)] |= 1 << (byte % 64));
    }
    seen.iter().map(|bits| bits.count_ones()).sum::<u32>() >= LEAST_VALUES
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64) -> [u8; SLOT_BYTES] {
        let mut block = [0; SLOT_BYTES];
        fastrand::Rng::with_seed(seed).fill(&mut block);
        block
    }

    fn tries_of_noise(streak: &Streak, blocks: u64) -> usize {
        let is_tried = |&seed: &u64| (streak.is_worth_trying(&noise(seed)), streak.note(false)).0;
        (0..blocks).filter(is_tried).count()
    }

    #[test]
    fn an_eighth_of_a_stream_of_noise_is_tried_and_all_after_a_block_that_compresses() {
        let streak = Streak::default();
        assert!((107..112).contains(&tries_of_noise(&streak, 801)));
        streak.note(true);
        assert_eq!(tries_of_noise(&streak, STREAK), STREAK as usize);
    }

    #[test]
    fn text_and_blocks_with_some_zeros_are_tried_amid_noise() {
        let streak = Streak::default();
        tries_of_noise(&streak, 9);
        assert!(!streak.is_worth_trying(&noise(1)));
        assert!(streak.is_worth_trying(&noise(1).map(|byte| b'0' + byte % 64)));
        for start in [0, 1001, SLOT_BYTES - 132] {
            let mut block = noise(1);
            block[start..][..132].fill(0);
            assert!(streak.is_worth_trying(&block), "{start}");
        }
    }
}
