//! The keys and values of numbered records.
//!
//! A value follows from its key, its version and the seed, so every byte that is read can be checked without a copy of
//! the data.

#![allow(missing_docs)]

use serde::{Deserialize, Serialize};

pub const KEY_BYTES: usize = 8;
pub const VALUE_BYTES: usize = 120;
const VERSION_BYTES: usize = 4;
/// The least share of a value that is random: the version, and enough besides to tell one value from another.
pub const LEAST_NOISE: f64 = 8.0 / VALUE_BYTES as f64;

/// How record numbers, of which the low ones are hot, become keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Keys {
    /// Hashed, so that hot records lie all over the table
    Scrambled,
    /// In order, so that hot records share leaves
    Clustered,
}

#[derive(Clone, Copy, Debug)]
pub struct Records {
    pub keys: Keys,
    /// The share of a value that is random. The rest repeats the random part, as in RocksDB's `db_bench`.
    pub noise: f64,
    pub seed: u64,
}

impl Records {
    pub fn key(&self, record: u64) -> [u8; KEY_BYTES] {
        match self.keys {
            Keys::Scrambled => mix(record).to_be_bytes(),
            Keys::Clustered => record.to_be_bytes(),
        }
    }

    /// The records of `0..count` that make up one step of a load. There are about `count` steps.
    ///
    /// Each leaf gets its records in the order of their numbers, as in YCSB, and so splits as it would there. But
    /// scrambled keys are taken one slice of the key space after another, so that the load stays in the cache.
    pub fn load_step(self, count: u64, step: u64) -> Option<impl Iterator<Item = u64>> {
        let slices = if self.keys == Keys::Scrambled { 64 } else { 1 };
        let steps_per_slice = count.div_ceil(slices);
        let (slice, first) = (step / steps_per_slice, step % steps_per_slice * slices);
        let is_in_slice = move |&record: &u64| u64::from(self.key(record)[0]) * slices / 256 == slice;
        (slice < slices).then(|| (first..count.min(first + slices)).filter(is_in_slice))
    }

    pub fn value(&self, key: [u8; KEY_BYTES], version: u32) -> [u8; VALUE_BYTES] {
        let salt = self.salt(key);
        let mut random = fastrand::Rng::with_seed(mix(salt ^ u64::from(version)));
        // The noise is rounded up or down by chance, so that the mean can be set finer than a byte.
        let noise = ((self.noise.max(LEAST_NOISE) * VALUE_BYTES as f64 + random.f64()) as usize).min(VALUE_BYTES);
        let mut value = [0; VALUE_BYTES];
        // The version is salted, as small numbers would compress.
        value[..VERSION_BYTES].copy_from_slice(&(version ^ salt as u32).to_le_bytes());
        random.fill(&mut value[VERSION_BYTES..noise]);
        for start in (noise..VALUE_BYTES).step_by(noise) {
            value.copy_within(..noise.min(VALUE_BYTES - start), start);
        }
        value
    }

    /// The version of `value`, if it is one that `key` could have been given.
    pub fn version(&self, key: [u8; KEY_BYTES], value: &[u8]) -> Option<u32> {
        let version = u32::from_le_bytes(*value.first_chunk()?) ^ self.salt(key) as u32;
        (self.value(key, version) == value).then_some(version)
    }

    fn salt(&self, key: [u8; KEY_BYTES]) -> u64 {
        mix(u64::from_be_bytes(key) ^ mix(self.seed))
    }
}

/// The finalizer of SplitMix64. The function is a permutation, so no two records share a key.
pub fn mix(number: u64) -> u64 {
    let number = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let number = (number ^ (number >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ (number >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ (number >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_wrong_byte_is_noticed() {
        for noise in [0.0, 0.41, 1.0] {
            let records = Records { keys: Keys::Clustered, noise, seed: 1 };
            let (key, value) = (records.key(5), records.value(records.key(5), 9));
            assert_eq!(records.version(key, &value), Some(9));
            assert_eq!(records.version(records.key(6), &value), None);
            assert_eq!(records.version(key, &value[..VALUE_BYTES - 1]), None);
            for index in 0..VALUE_BYTES {
                let mut wrong = value;
                wrong[index] ^= 1;
                assert_eq!(records.version(key, &wrong), None);
            }
        }
    }

    #[test]
    fn a_load_has_each_record_once() {
        for keys in [Keys::Scrambled, Keys::Clustered] {
            let records = Records { keys, noise: 0.5, seed: 1 };
            let mut loaded: Vec<_> = (0..).map_while(|step| records.load_step(1001, step)).flatten().collect();
            loaded.sort_unstable();
            assert!(loaded.into_iter().eq(0..1001));
        }
    }

    #[test]
    fn values_compress_no_better_than_asked() {
        for noise in [0.25, 0.5, 1.0] {
            let records = Records { keys: Keys::Scrambled, noise, seed: 1 };
            let values: Vec<_> = (0..300).flat_map(|record| records.value(records.key(record), 0)).collect();
            let ratio = lz4_flex::compress(&values).len() as f64 / values.len() as f64;
            assert!((noise..noise + 0.06).contains(&ratio), "{ratio} for {noise}");
        }
    }
}
