//! The vendor commands Submit and Fetch, which carry an exchange in pieces: a request on its way in, and then its
//! answer on its way out.
//!
//! A host may send an exchange's commands on any of its queues, so each controller has one core that keeps all its
//! exchanges. An exchange ends with its last byte, with its first failure, with its controller, or when it has been
//! left idle.

use std::rc::Rc;
use std::time::Duration;

use super::execute::{Outcome, execute};
use crate::export::messages::{ExchangeId, Message};
use crate::export::served::Served;
use crate::export::state::CoreState;
use crate::spdk::Command;
use crate::spdk::target::Connection;
use crate::wire::Status;
use crate::wire::kv::{INVALID_VALUE_SIZE, MAX_MESSAGE_BYTES, Request};

const IDLE_TIME: Duration = Duration::from_secs(30);

/// Keeps a message on the calling core until its exchange's next command, or for [`IDLE_TIME`].
fn keep(state: &CoreState, id: ExchangeId, message: Message) {
    let reactor = state.reactor();
    let expiry = state.reactor().spawn(async move {
        reactor.sleep(IDLE_TIME).await;
        let _ = CoreState::here().map(|state| state.messages.take(id));
    });
    state.messages.insert(id, message, expiry);
}

/// Runs `work` on the core that keeps the controller's exchanges.
async fn on_core_of(
    state: &CoreState,
    controller: u16,
    work: impl AsyncFnOnce(Rc<CoreState>) -> Outcome + Send + 'static,
) -> Outcome {
    let cores = &state.shared.cores;
    let core = &cores[usize::from(controller) % cores.len()];
    core.call(move |_| async move { Ok(work(CoreState::here()?).await) }).await.unwrap_or(Err(Status::NOT_READY))
}

fn exchange_id(served: &Served, connection: Connection, command: &Command) -> ExchangeId {
    ExchangeId { controller: connection.controller, table: served.object().uuid(), tag: command.0[14] }
}

/// Takes in a piece of a request. The last piece runs the request, and gives the answer's length.
pub async fn submit(state: &CoreState, served: &Served, from: Connection, command: Command, piece: Vec<u8>) -> Outcome {
    let (id, served) = (exchange_id(served, from, &command), served.clone());
    let (offset, length) = (command.0[11] as usize, command.0[12] as usize);
    let work = async move |keeper: Rc<CoreState>| {
        let memory = &keeper.shared.message_memory;
        let mut request = match keeper.messages.take(id) {
            _ if length > MAX_MESSAGE_BYTES => return Err(INVALID_VALUE_SIZE),
            _ if offset + piece.len() > length => return Err(Status::INVALID_FIELD),
            _ if offset == 0 => {
                Message { _permit: memory.admit(length)?, bytes: Vec::with_capacity(length), awaited: Some(length) }
            }
            Some(begun) if (begun.bytes.len(), begun.awaited) == (offset, Some(length)) => begun,
            _ => return Err(Status::SEQUENCE_ERROR),
        };
        request.bytes.extend(piece);
        if request.bytes.len() < length {
            keep(&keeper, id, request);
            return Ok((0, Vec::new()));
        }
        // The permit is kept, to cover what the bytes have been decoded to.
        let decoded = Request::decode(&std::mem::take(&mut request.bytes)).map_err(|why| {
            tracing::debug!("table {:?}: a request is malformed: {why}", served.object().name());
            Status::INVALID_FIELD
        });
        let bytes = execute(&keeper, &served, decoded?).await?;
        let length = bytes.len();
        if length > 0 {
            keep(&keeper, id, Message { _permit: memory.admit(length)?, bytes, awaited: None });
        }
        Ok((length as u32, Vec::new()))
    };
    on_core_of(state, id.controller, work).await
}

/// Gives a piece of an answer, with the piece's length.
pub async fn fetch(state: &CoreState, served: &Served, from: Connection, command: Command) -> Outcome {
    let (id, size, offset) = (exchange_id(served, from, &command), command.0[10] as usize, command.0[11] as usize);
    let work = async move |keeper: Rc<CoreState>| {
        let answer = keeper.messages.take(id).filter(|message| message.awaited.is_none());
        let answer = answer.ok_or(Status::SEQUENCE_ERROR)?;
        let rest = answer.bytes.get(offset..).ok_or(Status::INVALID_FIELD)?;
        let piece = rest[..size.min(rest.len())].to_vec();
        if piece.len() < rest.len() {
            keep(&keeper, id, answer);
        }
        Ok((piece.len() as u32, piece))
    };
    on_core_of(state, id.controller, work).await
}

/// Ends a controller's exchanges.
pub fn forget(state: &Rc<CoreState>, controller: u16) {
    let (this, work) = (state.clone(), async move |keeper: Rc<CoreState>| {
        keeper.messages.remove_controller(controller);
        Ok(Default::default())
    });
    // The call fails only when the reactors are stopping.
    state.detach(async move { drop(on_core_of(&this, controller, work).await) });
}
