//! The Key Value command set on a table. Each standard command stands for a request that [`execute`] runs; our own two
//! carry any request and its answer in pieces.

mod exchange;
mod execute;

use std::rc::Rc;
use std::sync::atomic::Ordering;

pub use exchange::forget;
use execute::Outcome;

use super::order::PendingWrite;
use super::served::{Object, Served};
use super::state::CoreState;
use crate::spdk::Command;
use crate::spdk::target::{Io, Operation};
use crate::wire::Status;
use crate::wire::kv::{self, Change, Condition, MAX_TRANSFER, Request, SHORT_KEY_BYTES};
use crate::wire::nvme::nvm::FLUSH;

/// The opcodes of the commands that leave a table as it is, and of those that may change it.
pub const READING: [u8; 5] = [FLUSH, kv::RETRIEVE, kv::LIST, kv::EXIST, kv::FETCH];
pub const CHANGING: [u8; 3] = [kv::STORE, kv::DELETE, kv::SUBMIT];

/// Starts a command on `served`, which must be a table.
pub fn submit(state: &Rc<CoreState>, mut io: Io, served: Rc<Served>) {
    // The only other operation that reaches a table is Flush, and a table has no volatile writes.
    let Operation::Other(command) = io.operation() else { return io.complete(Status::SUCCESS) };
    let (this, write_order) =
        (state.clone(), CHANGING.contains(&command.opcode()).then(|| PendingWrite::take(served.id())));
    state.detach(async move {
        if let Some(write_order) = &write_order {
            write_order.wait_for_turn(&this.shared.cores).await;
        }
        let result = run(&this, &served, &command, &mut io).await;
        drop(write_order);
        match result {
            Ok((value, data)) if data.is_empty() => io.with_value(value).complete(Status::SUCCESS),
            Ok((value, data)) => io.with_value(value).reply(&data),
            Err(status) => io.complete(status),
        }
    });
}

/// The key that stands in a command. Only List may have the empty one.
fn key(command: &Command) -> Result<Vec<u8>, Status> {
    let length = usize::from(command.0[11] as u8);
    if length > SHORT_KEY_BYTES || length == 0 && command.opcode() != kv::LIST {
        return Err(kv::INVALID_KEY_SIZE);
    }
    Ok(kv::KEY_DWORDS.iter().flat_map(|&dword| command.0[dword].to_le_bytes()).take(length).collect())
}

async fn run(state: &CoreState, served: &Served, command: &Command, io: &mut Io) -> Outcome {
    let Object::Table(table) = &served.object else { unreachable!("the service sends only a table's commands here") };
    let (opcode, size) = (command.opcode(), command.0[10] as usize);
    if opcode == kv::STORE && size > MAX_TRANSFER {
        return Err(kv::INVALID_VALUE_SIZE);
    }
    if [kv::STORE, kv::RETRIEVE, kv::LIST, kv::SUBMIT, kv::FETCH].contains(&opcode) && size > io.buffer_bytes() {
        return Err(Status::INVALID_DATA_LENGTH);
    }
    let change = |value, condition| Ok(Request::Write(vec![Change { key: key(command)?, value, condition }]));
    let request = match opcode {
        kv::STORE => {
            // Store's third option, which forbids compression, is ignored: pages are compressed, and not values.
            let condition = Condition::decode((command.0[11] >> 8) as u8 & 3).map_err(|_| Status::INVALID_FIELD)?;
            change(Some(io.data(size)), condition)?
        }
        kv::DELETE if served.strict_delete.load(Ordering::Acquire) => change(None, Condition::Exists)?,
        kv::DELETE => change(None, Condition::None)?,
        kv::RETRIEVE => Request::Get(key(command)?),
        kv::EXIST => Request::Exist(key(command)?),
        kv::LIST => return Ok((0, execute::list(state, table, key(command)?, size, io).await?)),
        kv::SUBMIT => return exchange::submit(state, table, io.connection(), *command, io.data(size)).await,
        kv::FETCH => return exchange::fetch(state, table, io.connection(), *command).await,
        _ => return Err(Status::INVALID_OPCODE),
    };
    let mut answer = execute::execute(state, table, request).await?;
    let length = answer.len() as u32;
    answer.truncate(size);
    Ok((length, answer))
}
