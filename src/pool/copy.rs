//! Copies between volumes, or within one.

use std::ops::Range;

use super::Volume;
use crate::base::error::{Error, Result};
use crate::format::{SLOT_BYTES, ShardId};
use crate::shard::{Access, Shard};
use crate::volume::{Blocks, Piece, Run, block_id, blocks_of};

const BLOCK: u64 = SLOT_BYTES as u64;

impl Volume {
    /// Gives `len` bytes at `offset` the contents that `source`, a volume of the same pool, has at `from`.
    ///
    /// Whole 4 KiB blocks are shared and not written, if both places lie alike within their blocks. The rest is read
    /// and written. The copy becomes durable as a write does. Ranges that overlap are refused.
    pub async fn copy_from(&self, source: &Self, from: u64, offset: u64, len: u64) -> Result<()> {
        let (taken, range) = (source.check_range(from, len)?, self.check_range(offset, len)?);
        if !std::sync::Arc::ptr_eq(&self.0.shards, &source.0.shards) {
            return Err(Error::Invalid(format!("volume {:?} is in another pool", source.name())));
        }
        if self.0.handle == source.0.handle && taken.start < range.end && range.start < taken.end {
            return Err(Error::Invalid(format!("{len} bytes at {from} overlap their copy at {offset}")));
        }
        let start =
            if from % BLOCK == offset % BLOCK { offset.next_multiple_of(BLOCK).min(range.end) } else { range.end };
        let end = (range.end / BLOCK * BLOCK).max(start);
        let source_of = |place: u64| place - offset + from;

        let window = Blocks::COPY_BLOCKS * BLOCK;
        for part in steps(start..end, window) {
            let mut runs: Vec<Vec<_>> = (0..self.0.shards.len()).map(|_| Vec::new()).collect();
            let mut places = part.clone().step_by(SLOT_BYTES);
            for Piece { shard, offset, len } in self.0.stripes.pieces(part) {
                let target = blocks_of(self.0.handle.id, offset, len);
                let sources = places.by_ref().take(target.count as usize).map(|place| {
                    let (shard, offset) = source.0.stripes.locate(source_of(place));
                    (ShardId(shard as u16), block_id(source.0.handle.id, offset / BLOCK))
                });
                runs[shard].push(Run { target, sources: sources.collect() });
            }
            let calls = runs.into_iter().enumerate().filter(|(_, runs)| !runs.is_empty()).map(|(shard, runs)| {
                (shard, async move |shard: std::rc::Rc<Shard>, entered| shard.copy(entered, &runs).await)
            });
            if let Err(error) = self.change(Access::Write, Some(source.0.handle), calls).await {
                // The deleted volume may be the source. A flush of the source then fails with the source's name.
                source.flush().await?;
                return Err(error);
            }
        }
        for part in [range.start..start, end..range.end].into_iter().flat_map(|edge| steps(edge, 1 << 20)) {
            self.write(part.start, source.read(source_of(part.start), (part.end - part.start) as usize).await?).await?;
        }
        Ok(())
    }
}

/// Cuts a range at the multiples of `step`.
fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let all = range.start / step..range.end.div_ceil(step);
    all.map(move |nth| range.start.max(nth * step)..range.end.min((nth + 1) * step)).filter(|part| !part.is_empty())
}
