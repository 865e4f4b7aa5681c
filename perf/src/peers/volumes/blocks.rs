//! The contents of a volume's blocks. No two writes are alike, and a block says what else it must hold.

use wearless::generator::mix;

pub const BLOCK_BYTES: usize = 4096;
/// The block's number and the write's.
const STAMP_BYTES: usize = 16;
const BODIES: usize = 512;
/// Each piece of a block is random for a share of its length, and then repeats itself.
const PIECE_BYTES: usize = 512;
/// Blocks differ, around a mean of a half. If all were alike, a few bytes would decide whether any two share a slot.
const NOISE: std::ops::Range<f64> = 0.3..0.7;

pub struct Blocks(Vec<[u8; BLOCK_BYTES]>);

impl Blocks {
    pub fn new() -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let body = |index: usize| {
            let share = NOISE.start + (NOISE.end - NOISE.start) * index as f64 / BODIES as f64;
            let (mut body, noise) = ([0; BLOCK_BYTES], (share * PIECE_BYTES as f64) as usize);
            for piece in body.chunks_mut(PIECE_BYTES) {
                random.fill(&mut piece[..noise]);
                (noise..PIECE_BYTES).for_each(|at| piece[at] = piece[at - noise]);
            }
            body
        };
        Self((0..BODIES).map(body).collect())
    }

    fn body(&self, block: u64, write: u64) -> &[u8] {
        &self.0[mix(mix(block) ^ write) as usize % BODIES][STAMP_BYTES..]
    }

    pub fn append(&self, block: u64, write: u64, out: &mut Vec<u8>) {
        out.extend_from_slice(&block.to_le_bytes());
        out.extend_from_slice(&write.to_le_bytes());
        out.extend_from_slice(self.body(block, write));
    }

    /// Whether some write to `block` has had these bytes.
    pub fn is_of(&self, block: u64, bytes: &[u8]) -> bool {
        let Some((write, body)) = bytes.strip_prefix(&block.to_le_bytes()).and_then(<[u8]>::split_first_chunk) else {
            return false;
        };
        body == self.body(block, u64::from_le_bytes(*write))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_compress_to_half_and_tell_where_they_belong() {
        let (blocks, mut compressed) = (Blocks::new(), 0);
        for block in 0..1000 {
            let mut bytes = Vec::new();
            blocks.append(block, 7, &mut bytes);
            compressed += lz4_flex::compress(&bytes).len();
            assert!(blocks.is_of(block, &bytes) && !blocks.is_of(block + 1, &bytes));
            bytes[BLOCK_BYTES - 1] ^= 1;
            assert!(!blocks.is_of(block, &bytes));
        }
        let ratio = compressed as f64 / (1000 * BLOCK_BYTES) as f64;
        assert!((0.5..0.54).contains(&ratio), "{ratio}");
    }
}
