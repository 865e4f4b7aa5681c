//! NVMe Copy, with source ranges in format 0. A command is checked whole before any range is copied.

use std::ops::Range;

use crate::base::error::Result;
use crate::pool::Volume;
use crate::spdk::Command;
use crate::wire::Status;
use crate::wire::nvme::put;

const MOST_RANGES: usize = 128;
/// The most blocks in one source range.
const MOST_RANGE_BLOCKS: u16 = u16::MAX;
/// The most blocks in all source ranges together.
const MOST_BLOCKS: u32 = 1 << 20;
const DESCRIPTOR_BYTES: usize = 32;

/// A Copy that has been checked, with its offsets in bytes. The sources land end to end from `target` on.
pub struct Copy {
    sources: Vec<Range<u64>>,
    target: u64,
}

impl Copy {
    /// `data` is the command's data, and `range` turns blocks into bytes of the volume.
    pub fn decode(
        command: &Command,
        data: &[u8],
        range: impl Fn(u64, u64) -> Result<Range<u64>, Status>,
    ) -> Result<Self, Status> {
        let (count, format) = (usize::from(command.0[12] as u8) + 1, command.0[12] >> 8 & 0xf);
        if format != 0 {
            return Err(Status::INVALID_FIELD);
        }
        if count > MOST_RANGES {
            return Err(Status::SIZE_LIMIT);
        }
        let list = data.get(..count * DESCRIPTOR_BYTES).ok_or(Status::INVALID_DATA_LENGTH)?;
        let source = |descriptor: &[u8; DESCRIPTOR_BYTES]| {
            let first = u64::from_le_bytes(descriptor.as_chunks().0[1]);
            (first, u64::from(u16::from_le_bytes([descriptor[16], descriptor[17]])) + 1)
        };
        let sources: Vec<_> = list.as_chunks().0.iter().map(source).collect();
        let blocks: u64 = sources.iter().map(|(_, blocks)| blocks).sum();
        if blocks > MOST_BLOCKS.into() || sources.iter().any(|&(_, blocks)| blocks > MOST_RANGE_BLOCKS.into()) {
            return Err(Status::SIZE_LIMIT);
        }
        let target = range(command.first_block(), blocks)?;
        let sources = sources.into_iter().map(|(first, blocks)| range(first, blocks)).collect::<Result<Vec<_>, _>>()?;
        if sources.iter().any(|source| source.start < target.end && target.start < source.end) {
            return Err(Status::OVERLAPPING_RANGE);
        }
        Ok(Self { sources, target: target.start })
    }

    pub async fn apply(self, volume: &Volume) -> Result<()> {
        let mut target = self.target;
        for Range { start, end } in self.sources {
            volume.copy_from(volume, start, target, end - start).await?;
            target += end - start;
        }
        Ok(())
    }
}

pub fn amend_controller(data: &mut [u8]) {
    const HAS_COPY: u8 = 1 << 0;
    const FORMAT_0: u16 = 1 << 0;
    data[521] |= HAS_COPY;
    put(data, 534, &FORMAT_0.to_le_bytes());
}

pub fn amend_namespace(data: &mut [u8]) {
    put(data, 74, &MOST_RANGE_BLOCKS.to_le_bytes());
    put(data, 76, &MOST_BLOCKS.to_le_bytes());
    data[80] = (MOST_RANGES - 1) as u8;
}
