//! The NVM command set on a volume: each I/O command is decoded, run as a task, and completed.

use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use super::order::PendingWrite;
use super::served::Served;
use super::state::CoreState;
use super::{copy, status};
use crate::base::error::Error;
use crate::monitor;
use crate::pool::Volume;
use crate::spdk::Command;
use crate::spdk::target::{Io, Operation};
use crate::wire::Status;
use crate::wire::nvme::nvm::{COPY, DATASET_MANAGEMENT, DEALLOCATE, FORCE_UNIT_ACCESS, WRITE_ZEROES};

const RANGE_BYTES: usize = 16;

/// A command that has been checked. Its offsets and lengths are in bytes.
enum Request {
    Read { offset: u64, length: usize },
    Flush,
    Change { change: Change, durable: bool },
}

enum Change {
    Write {
        offset: u64,
        data: Vec<u8>,
    },
    /// A Deallocate or a Write Zeroes.
    Trim(Vec<Range<u64>>),
    Copy(copy::Copy),
}

/// Starts a command on `served`, which must be a volume.
pub fn submit(state: Rc<CoreState>, mut io: Io, served: Rc<Served>) {
    fn volume(served: &Served) -> &Volume {
        served.volume().expect("the service sends only a volume's commands here")
    }
    let (this, began) = (state.clone(), Instant::now());
    match decode(&mut io, volume(&served)) {
        Err(status) => io.complete(status),
        Ok(Request::Read { offset, length }) => state.detach(async move {
            this.meter().volumes.read(length);
            match volume(&served).read(offset, length).await {
                Ok(data) => io.reply(&data),
                Err(error) => complete(&this, io, volume(&served), Err(error)),
            }
            this.meter().time(monitor::Operation::Read, began);
        }),
        Ok(Request::Flush) => state.detach(async move {
            // Without a cache all is durable, and the flush need not wait for other volumes' blocks.
            let result = if served.write_cache { volume(&served).flush().await } else { this.shared.check() };
            complete(&this, io, volume(&served), result);
            this.meter().time(monitor::Operation::Flush, began);
        }),
        Ok(Request::Change { change, durable }) => {
            let operation = match &change {
                Change::Write { data, .. } => {
                    state.meter().volumes.wrote(data.len());
                    monitor::Operation::Write
                }
                Change::Trim(_) => monitor::Operation::Trim,
                Change::Copy(_) => monitor::Operation::Copy,
            };
            let durable = durable || !served.write_cache || state.shared.has_uncached_controller();
            let write_order = PendingWrite::take(served.id());
            state.detach(async move {
                write_order.wait_for_turn(&this.shared.cores).await;
                let result = change.apply(volume(&served), durable).await;
                drop(write_order);
                complete(&this, io, volume(&served), result);
                this.meter().time(operation, began);
            });
        }
    }
}

fn decode(io: &mut Io, volume: &Volume) -> Result<Request, Status> {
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
    async fn apply(self, volume: &Volume, durable: bool) -> Result<(), Error> {
        match self {
            Self::Write { offset, data } if durable => return Box::pin(volume.write_durable(offset, data)).await,
            Self::Write { offset, data } => volume.write(offset, data).await?,
            Self::Copy(copy) => Box::pin(copy.apply(volume)).await?,
            Self::Trim(ranges) => {
                // All trims start at once, so that no later write on this core can come before one of them.
                let trims = ranges.into_iter().map(|range| volume.trim(range.start, range.end - range.start));
                futures_util::future::join_all(trims).await.into_iter().collect::<Result<(), _>>()?;
            }
        }
        if durable { Box::pin(volume.flush()).await } else { Ok(()) }
    }
}

fn complete(state: &CoreState, io: Io, volume: &Volume, result: Result<(), Error>) {
    if let Err(error) = &result {
        tracing::debug!("volume {:?}: {error}", volume.name());
        state.meter().volumes.failed(error);
    }
    io.complete(result.map_or_else(|error| status::for_volume(&error), |()| Status::SUCCESS));
}
