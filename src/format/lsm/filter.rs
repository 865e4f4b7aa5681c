//! A block's Bloom filter. Each block has its own filter, so that the block can go into another run without being read.

/// Ten bits a key and six probes give about 1% of false positives.
const BITS_PER_KEY: usize = 10;
const PROBES: usize = 6;
/// The smallest filter. Fewer bits would give too many false positives, however few the keys.
const LEAST_BYTES: usize = 4;
pub const MAX_BYTES: usize = super::Block::MAX_ITEMS * BITS_PER_KEY / 8;

#[derive(Clone, Copy)]
pub struct Hash(u64);

impl Hash {
    pub fn of(key: &[u8]) -> Self {
        Self(u64::from(crc32fast::hash(key)) + 1)
    }

    /// The bits that a key probes. Each probe takes the top half of a further product, scaled to the filter.
    fn bits(self, filter_bytes: usize) -> impl Iterator<Item = usize> {
        let next = |state: &u64| Some((state ^ state >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let states = std::iter::successors(Some(self.0), next).skip(2).take(PROBES);
        states.map(move |state| (((state >> 32) * (8 * filter_bytes as u64)) >> 32) as usize)
    }

    /// Whether the key may be in `filter`. An empty filter matches every key.
    pub fn matches(self, filter: &[u8]) -> bool {
        filter.is_empty() || self.bits(filter.len()).all(|bit| filter[bit / 8] >> (bit % 8) & 1 == 1)
    }
}

pub fn build<'a>(keys: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut filter = vec![0; (keys.len() * BITS_PER_KEY).div_ceil(8).max(LEAST_BYTES)];
    for key in keys {
        Hash::of(key).bits(filter.len()).for_each(|bit| filter[bit / 8] |= 1 << (bit % 8));
    }
    filter
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_matches_its_keys_and_few_others() {
        for count in [1, 4, 30, 1024] {
            let mut false_matches = 0;
            for first in (0..100u64).map(|round| round << 20) {
                let keys: Vec<_> = (first..first + count).map(u64::to_be_bytes).collect();
                let filter = build(keys.iter().map(|key| &key[..]));
                assert!(keys.iter().all(|key| Hash::of(key).matches(&filter)));
                let others = (first + count..).take(200).map(u64::to_be_bytes);
                false_matches += others.filter(|key| Hash::of(key).matches(&filter)).count();
            }
            assert!(false_matches < 300, "{false_matches} of 20,000 keys match filters of {count}");
        }
    }
}
