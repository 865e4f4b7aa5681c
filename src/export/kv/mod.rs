//! The Key Value command set on a table. Each standard command stands for a request that [`execute`] runs; our own two
//! carry any request and its answer in pieces.

mod exchange;
mod execute;

use std::rc::Rc;
use std::sync::atomic::Ordering;

pub use exchange::{Budget, forget};

use super::order::PendingWrite;
use super::service::CoreService;
use super::{Object, Served};
use crate::reactor::Semaphore;
use crate::spdk::Command;
use crate::spdk::target::{Io, Operation};
use crate::wire::Status;
use crate::wire::kv::{self, Change, Condition, MAX_TRANSFER, Request, SHORT_KEY_BYTES};
use crate::wire::nvme::nvm::FLUSH;

pub const READING: [u8; 5] = [FLUSH, kv::RETRIEVE, kv::LIST, kv::EXIST, kv::FETCH];
pub const CHANGING: [u8; 3] = [kv::STORE, kv::DELETE, kv::SUBMIT];

/// A read brings whole values into memory, however little of them is wanted.
const READS_PER_CORE: usize = 16;

/// One core's.
pub struct State {
    reads: Semaphore,
    exchanges: exchange::Exchanges,
}

impl Default for State {
    fn default() -> Self {
        Self { reads: Semaphore::new(READS_PER_CORE), exchanges: Default::default() }
    }
}

/// The completion's first dword and the data for the host, or why the command has failed.
type Outcome = Result<(u32, Vec<u8>), Status>;

pub fn submit(service: &Rc<CoreService>, mut io: Io, served: Rc<Served>) {
    // What is left is Flush, and nothing is volatile.
    let Operation::Other(command) = io.operation() else { return io.complete(Status::SUCCESS) };
    let (this, write_order) =
        (service.clone(), CHANGING.contains(&command.opcode()).then(|| PendingWrite::take(served.id())));
    service.detach(async move {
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

async fn run(service: &CoreService, served: &Served, command: &Command, io: &mut Io) -> Outcome {
    let Object::Table(table) = &served.object else { unreachable!("`submit` has looked") };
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
            // The third option forbids compression. Pages are compressed and not values, so it has nothing to act on.
            let condition = Condition::decode((command.0[11] >> 8) as u8 & 3).map_err(|_| Status::INVALID_FIELD)?;
            change(Some(io.data(size)), condition)?
        }
        kv::DELETE if served.strict_delete.load(Ordering::Acquire) => change(None, Condition::Exists)?,
        kv::DELETE => change(None, Condition::None)?,
        kv::RETRIEVE => Request::Get(key(command)?),
        kv::EXIST => Request::Exist(key(command)?),
        kv::LIST => return Ok((0, execute::list(service, table, key(command)?, size, io).await?)),
        kv::SUBMIT => return exchange::submit(service, table, io.connection(), *command, io.data(size)).await,
        kv::FETCH => return exchange::fetch(service, table, io.connection(), *command).await,
        _ => return Err(Status::INVALID_OPCODE),
    };
    let mut answer = execute::execute(service, table, request).await?;
    let length = answer.len() as u32;
    answer.truncate(size);
    Ok((length, answer))
}
