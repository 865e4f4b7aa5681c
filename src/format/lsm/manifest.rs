//! A page of the manifest: some of a table's runs and scars, in no order.

use std::ops::Range;
use std::rc::Rc;

use super::{Counts, decode_key, encode_key, filter, shared_prefix};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};
use crate::format::PageId;
use crate::format::node::MAX_KEY_BYTES;

/// A sorted run: blocks in key order, and the pages that index them. Compaction takes items from a run's front, so its
/// first block and its index pages may have keys below `first`, which no longer count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The runs of one tier share no keys, and a higher tier has the newer items.
    pub tier: u64,
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    pub counts: Counts,
    pub blocks: u64,
    pub first_index: u64,
    /// The length of the prefix that all keys in the run's index pages share.
    pub prefix: usize,
    /// For each index page, the [`Self::hint`] of its highest key.
    pub hints: Vec<u64>,
}

impl Run {
    pub const MAX_INDEXES: usize = 128;

    /// The eight bytes of `key` after the prefix, padded with zeros. Among the run's keys, a higher key never has a
    /// lower hint.
    pub fn hint(&self, key: &[u8]) -> u64 {
        let mut bytes = [0; 8];
        bytes.iter_mut().zip(key.iter().skip(self.prefix)).for_each(|(byte, from)| *byte = *from);
        u64::from_be_bytes(bytes)
    }

    pub fn indexes(&self) -> Range<u64> {
        self.first_index..self.first_index + self.hints.len() as u64
    }
}

/// What is left of a block that could not be read. A key that the scar covers and that its tier lacks may have been in
/// the lost block, so no older item counts for that key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scar {
    pub tier: u64,
    /// The page that was lost.
    pub page: PageId,
    pub start: Vec<u8>,
    /// The lowest key above the scar.
    pub end: Vec<u8>,
    pub filter: Vec<u8>,
}

impl Scar {
    pub fn covers(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end && filter::Hash::of(key).matches(&self.filter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listed {
    Run(Rc<Run>),
    Scar(Rc<Scar>),
}

impl Listed {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Run(run) => {
                encode_key(&run.first, &run.last, encode_key(&[], &run.first, out.u8(1).varint(run.tier)));
                run.counts.encode(out).varint(run.blocks);
                out.varint(run.first_index).varint(run.prefix as u64).varint(run.hints.len() as u64);
                run.hints.iter().for_each(|&hint| _ = out.u64(hint));
            }
            Self::Scar(scar) => {
                encode_key(&scar.start, &scar.end, encode_key(&[], &scar.start, out.u8(2).varint(scar.tier)));
                out.u64(scar.page.0).varint(scar.filter.len() as u64).bytes(&scar.filter);
            }
        }
    }

    pub fn decode_page(bytes: &[u8]) -> Decoded<Vec<Self>> {
        let (mut from, mut all) = (Reader(bytes), Vec::new());
        while !from.0.is_empty() {
            all.push(Self::decode(&mut from)?);
        }
        Ok(all)
    }

    fn decode(from: &mut Reader) -> Decoded<Self> {
        let (kind, tier, mut low) = (from.u8()?, from.varint()?, Vec::new());
        // A scar's bounds may lie just above a key.
        let most = MAX_KEY_BYTES + usize::from(kind == 2);
        decode_key(&mut low, most, from)?;
        let mut high = low.clone();
        ensure(decode_key(&mut high, most, from)?.is_ge(), "its keys are out of order")?;
        match kind {
            1 => {
                let counts = Counts::decode(from)?;
                let (blocks, first_index) = (from.varint()?, from.varint()?);
                let (prefix, indexes) = (from.varint()?, from.varint()?);
                let sound = (1..=counts.items).contains(&blocks)
                    && (1..=Run::MAX_INDEXES as u64).contains(&indexes)
                    && first_index.saturating_add(indexes) <= PageId::INDEXES
                    && prefix <= shared_prefix(&low, &high) as u64;
                ensure(sound, "a run is impossible")?;
                let hints = (0..indexes).map(|_| from.u64()).collect::<Decoded<_>>()?;
                let prefix = prefix as usize;
                Ok(Self::Run(Rc::new(Run { tier, first: low, last: high, counts, blocks, first_index, prefix, hints })))
            }
            2 => {
                let (page, filter) = (PageId::decode(from)?, from.string(filter::MAX_BYTES)?.to_vec());
                Ok(Self::Scar(Rc::new(Scar { tier, page, start: low, end: high, filter })))
            }
            _ => Err(Malformed("the manifest lists something of no known kind")),
        }
    }
}
