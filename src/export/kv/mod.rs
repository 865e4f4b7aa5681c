//! The Key Value command set on a table. Each standard command stands for a request that [`execute`] runs; our own two
//! carry any request and its answer in pieces.

mod exchange;
mod execute;

use std::sync::atomic::Ordering;

pub use exchange::forget;
pub use execute::Outcome;

use super::controller::Access;
use super::served::Served;
use super::state::CoreState;
use crate::spdk::Command;
use crate::spdk::target::Io;
use crate::wire::Status;
use crate::wire::kv::{self, Change, Condition, MAX_TRANSFER, Request, SHORT_KEY_BYTES};
use crate::wire::nvme::nvm::FLUSH;

/// The opcodes of the commands that leave a table as it is, and of those that may change it.
pub const READING: [u8; 5] = [FLUSH, kv::RETRIEVE, kv::LIST, kv::EXIST, kv::FETCH];
pub const CHANGING: [u8; 3] = [kv::STORE, kv::DELETE, kv::SUBMIT];

pub fn access(opcode: u8) -> Access {
    if CHANGING.contains(&opcode) { Access::Change } else { Access::Read }
}

/// The key that stands in a command. Only List may have the empty one.
fn key(command: &Command) -> Result<Vec<u8>, Status> {
    let length = usize::from(command.0[11] as u8);
    if length > SHORT_KEY_BYTES || length == 0 && command.opcode() != kv::LIST {
        return Err(kv::INVALID_KEY_SIZE);
    }
    Ok(kv::KEY_DWORDS.iter().flat_map(|&dword| command.0[dword].to_le_bytes()).take(length).collect())
}

/// Runs a command on `served`, which must be a table.
pub async fn run(state: &CoreState, served: &Served, io: &mut Io) -> Outcome {
    let command = &io.command();
    let (opcode, size) = (command.opcode(), command.0[10] as usize);
    if command.fuse() != 0 {
        return Err(Status::INVALID_FIELD);
    }
    if opcode == kv::STORE && size > MAX_TRANSFER {
        return Err(kv::INVALID_VALUE_SIZE);
    }
    if [kv::STORE, kv::RETRIEVE, kv::LIST, kv::SUBMIT, kv::FETCH].contains(&opcode) && size > io.buffer().len() {
        return Err(Status::INVALID_DATA_LENGTH);
    }
    let change = |value, condition| Ok(Request::Write(vec![Change { key: key(command)?, value, condition }]));
    let request = match opcode {
        // A table has no volatile writes.
        FLUSH => return Ok(Default::default()),
        kv::STORE => {
            // Store's third option, which forbids compression, is ignored: pages are compressed, and not values.
            let condition = Condition::decode((command.0[11] >> 8) as u8 & 3).map_err(|_| Status::INVALID_FIELD)?;
            change(Some(io.data(size)?.to_vec()), condition)?
        }
        kv::DELETE if served.live.strict_delete.load(Ordering::Acquire) => change(None, Condition::Exists)?,
        kv::DELETE => change(None, Condition::None)?,
        kv::RETRIEVE => Request::Get(key(command)?),
        kv::EXIST => Request::Exist(key(command)?),
        kv::LIST => return Ok((0, execute::list(state, served, key(command)?, size, io).await?)),
        kv::SUBMIT => return exchange::submit(state, served, io.connection(), *command, io.data(size)?.to_vec()).await,
        kv::FETCH => return exchange::fetch(state, served, io.connection(), *command).await,
        _ => return Err(Status::INVALID_OPCODE),
    };
    let mut answer = execute::execute(state, served, request).await?;
    let length = answer.len() as u32;
    answer.truncate(size);
    Ok((length, answer))
}
