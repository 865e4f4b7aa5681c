//! The NVM command set on a volume: each I/O command is decoded and run.

use std::ops::Range;
use std::time::Instant;

use super::controller::Access;
use super::served::Served;
use super::state::CoreState;
use super::{copy, status};
use crate::base::error::Result;
use crate::monitor::Operation;
use crate::pool::Volume;
use crate::spdk::Command;
use crate::spdk::target::Io;
use crate::wire::Status;
use crate::wire::nvme::nvm::{
    COMPARE, COPY, DATASET_MANAGEMENT, DEALLOCATE, FLUSH, FORCE_UNIT_ACCESS, READ, RESERVATIONS, WRITE, WRITE_ZEROES,
};

const RANGE_BYTES: usize = 16;

/// A command that has been checked. Its offsets and lengths are in bytes.
enum Request {
    Read {
        offset: u64,
        length: usize,
    },
    Compare {
        offset: u64,
        expected: Vec<u8>,
    },
    Flush,
    Write {
        offset: u64,
        data: Vec<u8>,
    },
    CompareAndWrite {
        offset: u64,
        expected: Vec<u8>,
        data: Vec<u8>,
    },
    /// A Deallocate or a Write Zeroes.
    Trim(Vec<Range<u64>>),
    Copy(copy::Copy),
}

pub fn access(opcode: u8) -> Access {
    match opcode {
        WRITE | WRITE_ZEROES | DATASET_MANAGEMENT | COPY => Access::Change,
        FLUSH => Access::Flush,
        _ if RESERVATIONS.contains(&opcode) => Access::Reserve,
        _ => Access::Read,
    }
}

/// What a command counts against a limit on bytes.
pub fn bytes_moved(io: &mut Io) -> usize {
    if [READ, WRITE, COMPARE].contains(&io.command().opcode()) { io.buffer().len() } else { 0 }
}

/// Runs a command that arrived at `began`, and returns the data for the host.
pub async fn run(
    state: &CoreState,
    served: &Served,
    volume: &Volume,
    began: Instant,
    io: &mut Io,
) -> Result<Vec<u8>, Status> {
    let (command, tally, has_cache) = (io.command(), state.tally(served), served.terms().write_cache);
    let request = decode(&command, io, volume)?;
    let is_forced = command.opcode() != DATASET_MANAGEMENT && command.0[12] & FORCE_UNIT_ACCESS != 0;
    let durable = is_forced || !has_cache || state.shared.has_uncached_controller();
    let then_flush = async |result: Result<()>| match result {
        Ok(()) if durable => Box::pin(volume.flush()).await,
        result => result,
    };
    // An answer of `None` says that a comparison has failed.
    let done = |()| Some(Vec::new());
    let (operation, result) = match request {
        Request::Read { offset, length } => {
            tally.read(length);
            (Operation::Read, volume.read(offset, length).await.map(Some))
        }
        Request::Compare { offset, expected } => {
            tally.read(expected.len());
            let found = Box::pin(volume.read(offset, expected.len())).await;
            (Operation::Read, found.map(|found| (found == expected).then(Vec::new)))
        }
        // Without a cache all is durable, and the flush need not wait for other volumes' blocks.
        Request::Flush if !has_cache => (Operation::Flush, state.shared.check().map(done)),
        Request::Flush => (Operation::Flush, Box::pin(volume.flush()).await.map(done)),
        Request::Write { offset, data } => {
            tally.wrote(data.len());
            (Operation::Write, volume.write_as(offset, data, durable).await.map(done))
        }
        Request::CompareAndWrite { offset, expected, data } => {
            tally.wrote(data.len());
            let is_written = Box::pin(volume.compare_and_write(offset, expected, data)).await;
            (Operation::Write, is_written.map(|is_written| is_written.then(Vec::new)))
        }
        Request::Trim(ranges) => {
            // All trims start at once, so that no later write on this core can come before one of them.
            let trims = ranges.into_iter().map(|range| volume.trim(range.start, range.end - range.start));
            let result = futures_util::future::join_all(trims).await.into_iter().collect();
            (Operation::Trim, then_flush(result).await.map(done))
        }
        Request::Copy(copy) => (Operation::Copy, then_flush(Box::pin(copy.apply(volume)).await).await.map(done)),
    };
    tally.time(operation, began);
    let failed = |error| {
        tracing::debug!("volume {:?}: {error}", volume.name());
        tally.failed(&error);
        status::for_volume(&error)
    };
    result.map_err(failed)?.ok_or(Status::COMPARE_FAILURE)
}

fn decode(command: &Command, io: &mut Io, volume: &Volume) -> Result<Request, Status> {
    let block_bytes = u64::from(volume.block_size());
    let range = |block: u64, blocks: u64| match block.checked_add(blocks) {
        Some(end) if end <= volume.size() / block_bytes => Ok(block * block_bytes..end * block_bytes),
        _ => Err(Status::OUT_OF_RANGE),
    };
    let range_of = |command: &Command| range(command.first_block(), u64::from(command.0[12] as u16) + 1);
    Ok(match command.opcode() {
        opcode @ (READ | WRITE | COMPARE) => {
            let range = range_of(command)?;
            let (offset, length) = (range.start, (range.end - range.start) as usize);
            let expected = match io.fused() {
                None => None,
                Some((first, _)) if (first.opcode(), first.nsid()) != (COMPARE, command.nsid()) => {
                    return Err(Status::INVALID_FIELD);
                }
                Some(_) if !Volume::is_atomic(&range) => return Err(Status::ATOMIC_UNIT_EXCEEDED),
                Some((_, data)) => Some(data.get(..length).ok_or(Status::INVALID_DATA_LENGTH)?.to_vec()),
            };
            let data = io.data(length)?;
            match (opcode, expected) {
                (READ, _) => Request::Read { offset, length },
                (COMPARE, _) => Request::Compare { offset, expected: data.to_vec() },
                (_, None) => Request::Write { offset, data: data.to_vec() },
                (_, Some(expected)) => Request::CompareAndWrite { offset, expected, data: data.to_vec() },
            }
        }
        FLUSH => Request::Flush,
        WRITE_ZEROES => Request::Trim(vec![range_of(command)?]),
        DATASET_MANAGEMENT => {
            let ranges = deallocated(command, io)?.into_iter().map(|(block, blocks)| range(block, blocks));
            Request::Trim(ranges.collect::<Result<_, _>>()?)
        }
        COPY => Request::Copy(copy::Copy::decode(command, io.buffer(), range)?),
        _ => return Err(Status::INVALID_OPCODE),
    })
}

/// Each range's first block and length. The command's other attributes are hints, which change nothing.
fn deallocated(command: &Command, io: &mut Io) -> Result<Vec<(u64, u64)>, Status> {
    if command.0[11] & DEALLOCATE == 0 {
        return Ok(Vec::new());
    }
    let list = io.data((usize::from(command.0[10] as u8) + 1) * RANGE_BYTES)?;
    let entries = list.as_chunks::<RANGE_BYTES>().0.iter().map(|entry| u128::from_le_bytes(*entry));
    let ranges = entries.map(|entry| ((entry >> 64) as u64, u64::from((entry >> 32) as u32)));
    Ok(ranges.filter(|(_, blocks)| *blocks > 0).collect())
}
