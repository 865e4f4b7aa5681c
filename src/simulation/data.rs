//! Bytes to write, from zeros to noise.

use fastrand::Rng;

/// Tells one value or sector from another.
pub type Digest = (u32, usize);

pub fn digest(bytes: &[u8]) -> Digest {
    (crc32fast::hash(bytes), bytes.len())
}

pub fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Each 4 KiB is noise for `share` of its length, and then one letter.
pub fn compressible(rng: &mut Rng, len: usize, share: f64) -> Vec<u8> {
    let mut bytes = vec![rng.alphabetic() as u8; len];
    for block in bytes.chunks_mut(4096) {
        let noisy = (block.len() as f64 * share).ceil() as usize;
        rng.fill(&mut block[..noisy]);
    }
    bytes
}

pub fn anything(rng: &mut Rng, len: usize) -> Vec<u8> {
    match rng.u8(..12) {
        0 => vec![0; len],
        1 => compressible(rng, len, 0.002),
        2..=6 => noise(rng, len),
        _ => {
            let share = rng.f64();
            compressible(rng, len, share)
        }
    }
}
