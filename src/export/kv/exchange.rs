//! Requests on their way in, and answers on their way out.
//!
//! A host may send an exchange's commands on any of its queues, so each controller has one core that keeps all its
//! exchanges. An exchange is known by its controller, its table and the host's tag, so nobody else can reach it. It ends
//! with its last byte, with its first failure, with its controller, or when it has been left idle.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Outcome;
use super::execute::execute;
use crate::export::service::CoreService;
use crate::pool::Table;
use crate::reactor::Task;
use crate::spdk::Command;
use crate::spdk::target::Connection;
use crate::wire::Status;
use crate::wire::kv::{INVALID_VALUE_SIZE, MAX_MESSAGE_BYTES, Request};

/// A further one ends the controller's oldest.
const EXCHANGES_PER_CONTROLLER: usize = 4;
const IDLE_TIME: Duration = Duration::from_secs(30);
/// A message of up to this size is always taken. All longer ones of all hosts share the second number.
const FREE_BYTES: usize = 256 << 10;
const BUDGET_BYTES: usize = 64 << 20;

/// The bytes of the long messages that are being kept.
#[derive(Default)]
pub struct Budget(AtomicUsize);

/// Returns its bytes when dropped.
struct Charge(Arc<Budget>, usize);

impl Budget {
    fn charge(self: &Arc<Self>, bytes: usize) -> Result<Charge, Status> {
        let bytes = if bytes > FREE_BYTES { bytes } else { 0 };
        let add = |taken: usize| Some(taken + bytes).filter(|&sum| sum <= BUDGET_BYTES);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).map_err(|_| Status::INTERRUPTED)?;
        Ok(Charge(self.clone(), bytes))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Name {
    controller: u16,
    table: [u8; 16],
    tag: u32,
}

struct Message {
    bytes: Vec<u8>,
    /// The length that a request will have. An answer is whole.
    awaited: Option<usize>,
    _charge: Charge,
}

/// With the task that ends it.
type Open = (Name, Message, Task<()>);

/// By controller, oldest first.
#[derive(Default)]
pub struct Exchanges(RefCell<FxHashMap<u16, Vec<Open>>>);

impl Exchanges {
    fn take(&self, name: Name) -> Option<Message> {
        let mut all = self.0.borrow_mut();
        let own = all.get_mut(&name.controller)?;
        Some(own.remove(own.iter().position(|(other, ..)| *other == name)?).1)
    }

    fn keep(&self, service: &CoreService, name: Name, message: Message) {
        let reactor = service.reactor();
        let expiry = service.reactor().spawn(async move {
            reactor.sleep(IDLE_TIME).await;
            let _ = CoreService::here().map(|service| service.kv.exchanges.take(name));
        });
        self.take(name);
        let mut all = self.0.borrow_mut();
        let own = all.entry(name.controller).or_default();
        own.drain(..own.len().saturating_sub(EXCHANGES_PER_CONTROLLER - 1));
        own.push((name, message, expiry));
    }
}

/// Runs `work` on the core that keeps the controller's exchanges.
async fn at_home(
    service: &CoreService,
    controller: u16,
    work: impl AsyncFnOnce(Rc<CoreService>) -> Outcome + Send + 'static,
) -> Outcome {
    let cores = &service.shared.cores;
    let home = &cores[usize::from(controller) % cores.len()];
    home.call(move |_| async move { Ok(work(CoreService::here()?).await) }).await.unwrap_or(Err(Status::NOT_READY))
}

fn name(table: &Table, connection: Connection, command: &Command) -> Name {
    Name { controller: connection.controller, table: table.uuid(), tag: command.0[14] }
}

/// Gives the answer's length, if this piece was the last.
pub async fn submit(
    service: &CoreService,
    table: &Table,
    from: Connection,
    command: Command,
    piece: Vec<u8>,
) -> Outcome {
    let (name, table) = (name(table, from, &command), table.clone());
    let (offset, length) = (command.0[11] as usize, command.0[12] as usize);
    let work = async move |home: Rc<CoreService>| {
        let (exchanges, budget) = (&home.kv.exchanges, &home.shared.budget);
        let mut request = match exchanges.take(name) {
            _ if length > MAX_MESSAGE_BYTES => return Err(INVALID_VALUE_SIZE),
            _ if offset + piece.len() > length => return Err(Status::INVALID_FIELD),
            _ if offset == 0 => {
                Message { _charge: budget.charge(length)?, bytes: Vec::with_capacity(length), awaited: Some(length) }
            }
            Some(begun) if (begun.bytes.len(), begun.awaited) == (offset, Some(length)) => begun,
            _ => return Err(Status::SEQUENCE_ERROR),
        };
        request.bytes.extend(piece);
        if request.bytes.len() < length {
            exchanges.keep(&home, name, request);
            return Ok((0, Vec::new()));
        }
        // The charge stays, for what the bytes have been decoded to.
        let decoded = Request::decode(&std::mem::take(&mut request.bytes)).map_err(|why| {
            tracing::debug!("table {:?}: a request is malformed: {why}", table.name());
            Status::INVALID_FIELD
        });
        let bytes = execute(&home, &table, decoded?).await?;
        let length = bytes.len();
        if length > 0 {
            exchanges.keep(&home, name, Message { _charge: budget.charge(length)?, bytes, awaited: None });
        }
        Ok((length as u32, Vec::new()))
    };
    at_home(service, name.controller, work).await
}

/// Gives the piece with its length.
pub async fn fetch(service: &CoreService, table: &Table, from: Connection, command: Command) -> Outcome {
    let (name, size, offset) = (name(table, from, &command), command.0[10] as usize, command.0[11] as usize);
    let work = async move |home: Rc<CoreService>| {
        let answer = home.kv.exchanges.take(name).filter(|message| message.awaited.is_none());
        let answer = answer.ok_or(Status::SEQUENCE_ERROR)?;
        let rest = answer.bytes.get(offset..).ok_or(Status::INVALID_FIELD)?;
        let piece = rest[..size.min(rest.len())].to_vec();
        if piece.len() < rest.len() {
            home.kv.exchanges.keep(&home, name, answer);
        }
        Ok((piece.len() as u32, piece))
    };
    at_home(service, name.controller, work).await
}

/// Ends a controller's exchanges.
pub fn forget(service: &Rc<CoreService>, controller: u16) {
    let (this, work) = (service.clone(), async move |home: Rc<CoreService>| {
        home.kv.exchanges.0.borrow_mut().remove(&controller);
        Ok(Default::default())
    });
    // It fails only when the reactors are stopping.
    service.detach(async move { drop(at_home(&this, controller, work).await) });
}
