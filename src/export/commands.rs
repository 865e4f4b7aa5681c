//! What an I/O command asks of a volume, and the one place where errors become NVMe statuses.

use std::ops::Range;

use super::copy;
use crate::base::error::Error;
use crate::pool::Volume;
use crate::spdk::Command;
use crate::spdk::target::{Io, Operation};
use crate::wire::Status;
use crate::wire::nvme::nvm::{COPY, DATASET_MANAGEMENT, DEALLOCATE, FORCE_UNIT_ACCESS, WRITE_ZEROES};

const RANGE_BYTES: usize = 16;

/// A command that has been checked, in bytes.
pub enum Request {
    Read { offset: u64, length: usize },
    Flush,
    Change { change: Change, durable: bool },
}

pub enum Change {
    Write {
        offset: u64,
        data: Vec<u8>,
    },
    /// Serves Deallocate and Write Zeroes alike.
    Trim(Vec<Range<u64>>),
    Copy(copy::Copy),
}

pub fn decode(io: &mut Io, volume: &Volume) -> Result<Request, Status> {
    let block_bytes = u64::from(volume.block_size());
    let range = |block: u64, blocks: u64| match block.checked_add(blocks) {
        Some(end) if end <= volume.size() / block_bytes => Ok(block * block_bytes..end * block_bytes),
        _ => Err(Status::OUT_OF_RANGE),
    };
    Ok(match io.operation() {
        Operation::Read { block, blocks } => {
            Request::Read { offset: block * block_bytes, length: (blocks * block_bytes) as usize }
        }
        Operation::Write { block, blocks, force_unit_access } => {
            let change = Change::Write { offset: block * block_bytes, data: io.data((blocks * block_bytes) as usize) };
            Request::Change { change, durable: force_unit_access }
        }
        Operation::Flush => Request::Flush,
        Operation::Other(command) if command.opcode() == WRITE_ZEROES => {
            let range = range(command.first_block(), u64::from(command.0[12] as u16) + 1)?;
            Request::Change { change: Change::Trim(vec![range]), durable: command.0[12] & FORCE_UNIT_ACCESS != 0 }
        }
        Operation::Other(command) if command.opcode() == DATASET_MANAGEMENT => {
            let ranges = deallocated(&command, io)?.into_iter().map(|(block, blocks)| range(block, blocks));
            Request::Change { change: Change::Trim(ranges.collect::<Result<_, _>>()?), durable: false }
        }
        Operation::Other(command) if command.opcode() == COPY => {
            let change = Change::Copy(copy::Copy::decode(&command, |length| io.data(length), range)?);
            Request::Change { change, durable: command.0[12] & FORCE_UNIT_ACCESS != 0 }
        }
        Operation::Other(_) => return Err(Status::INVALID_OPCODE),
    })
}

/// Each range's first block and length. The command's other attributes are hints, which change nothing.
fn deallocated(command: &Command, io: &mut Io) -> Result<Vec<(u64, u64)>, Status> {
    if command.0[11] & DEALLOCATE == 0 {
        return Ok(Vec::new());
    }
    let length = (usize::from(command.0[10] as u8) + 1) * RANGE_BYTES;
    let list = io.data(length);
    if list.len() < length {
        return Err(Status::INVALID_DATA_LENGTH);
    }
    let entries = list.as_chunks::<RANGE_BYTES>().0.iter().map(|entry| u128::from_le_bytes(*entry));
    let ranges = entries.map(|entry| ((entry >> 64) as u64, u64::from((entry >> 32) as u32)));
    Ok(ranges.filter(|(_, blocks)| *blocks > 0).collect())
}

impl Change {
    pub async fn apply(self, volume: &Volume, durable: bool) -> Result<(), Error> {
        match self {
            Self::Write { offset, data } if durable => return Box::pin(volume.write_durable(offset, data)).await,
            Self::Write { offset, data } => volume.write(offset, data).await?,
            Self::Copy(copy) => Box::pin(copy.apply(volume)).await?,
            Self::Trim(ranges) => {
                // All start at once, so that no later write on this core can come before one of them.
                let trims = ranges.into_iter().map(|range| volume.trim(range.start, range.end - range.start));
                futures_util::future::join_all(trims).await.into_iter().collect::<Result<(), _>>()?;
            }
        }
        if durable { Box::pin(volume.flush()).await } else { Ok(()) }
    }
}

pub fn status(error: &Error) -> Status {
    match error {
        Error::Full => Status::CAPACITY_EXCEEDED,
        error if error.is_media_error() => Status::UNRECOVERED_READ,
        Error::Invalid(_) | Error::Limit { .. } => Status::INVALID_FIELD,
        Error::NotFound { .. } => Status::INVALID_NAMESPACE,
        Error::Closed => Status::NOT_READY,
        _ => Status::INTERNAL_ERROR,
    }
}
