//! Where SPDK's target enters the export: each core's [`Service`]. It leads an I/O command through its turn, its
//! volume's limits and its host's rights to `volume`, `reserve` or `kv`, passes admin commands to `control`, and keeps
//! track of connections.

use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use super::control::{self, AdminRequest};
use super::controller::Access;
use super::limits::Limits;
use super::offer::Offer;
use super::order::{self, PendingWrite};
use super::served::Served;
use super::state::{CoreState, WriteCache};
use super::{kv, reserve, volume};
use crate::spdk::Command;
use crate::spdk::target::{Answer, CommandSet, Connection, Identity, Io, Pending, Service};
use crate::wire::Status;

/// Returns the completion's first dword, and the data for the host.
async fn run(state: &CoreState, offer: &Offer, access: Access, began: Instant, io: &mut Io) -> kv::Outcome {
    let session = state.session(io.connection_id()).ok_or(Status::INVALID_NAMESPACE)?;
    let moved = volume::bytes_moved(io);
    let check =
        |served: &Served| if io.is_abandoned() { Err(Status::NOT_READY) } else { session.check(served, access, began) };
    // A limit must not keep a host from being fenced.
    let is_limited = offer.limits() != Limits::default() && access != Access::Reserve;
    if is_limited && Box::pin(offer.pace(&state.reactor(), moved, check)).await? {
        state.tally(&*offer.served()?).object.throttled();
    }
    let served = offer.served()?;
    check(&served)?;
    match served.volume() {
        None => Box::pin(kv::run(state, &served, io)).await,
        Some(_) if access == Access::Reserve => {
            let unlisted = Served::clone(&served);
            drop(served);
            Ok((0, Box::pin(reserve::run(state, &unlisted, &session.controller, io)).await?))
        }
        Some(volume) => Ok((0, volume::run(state, &served, volume, began, io).await?)),
    }
}

impl Service for CoreState {
    fn submit(self: Rc<Self>, mut io: Io) {
        let (id, began, opcode) = (io.namespace(), Instant::now(), io.command().opcode());
        let access = if id.set == CommandSet::Block { volume::access(opcode) } else { kv::access(opcode) };
        let (state, offer) = (self.clone(), self.offer_of(id));
        let write_order = (access == Access::Change).then(|| PendingWrite::take(id));
        self.detach(async move {
            let Some(offer) = offer else { return io.fail(Status::INVALID_NAMESPACE) };
            if let Some(write_order) = &write_order {
                write_order.wait_for_turn(&state.shared.cores).await;
            }
            let outcome = run(&state, &offer, access, began, &mut io).await;
            drop(write_order);
            match outcome {
                Ok((value, data)) => io.reply(value, &data),
                Err(status) => io.fail(status),
            }
        });
    }

    fn connected(&self, connection: Connection, host: Identity) -> bool {
        let Some(set) = connection.set else { return true };
        if !connection.is_admin {
            order::raise(self.shared.next_fence(), set);
            return self.open_session(connection, &host);
        }
        self.add_controller(connection, host);
        true
    }

    fn amend(self: Rc<Self>, connection: Connection, command: &Command, answer: &mut Answer) {
        control::amend(&self, connection, command, answer);
    }

    fn takes(&self, admin: Connection, command: &Command) -> bool {
        AdminRequest::of(admin, command).is_some()
    }

    fn administer(self: Rc<Self>, admin: Connection, command: Command, pending: Pending) {
        control::administer(&self, admin, command, pending);
    }

    fn closed(self: Rc<Self>, connection: Connection) {
        self.forget(connection);
        match connection.set {
            Some(CommandSet::Block) if !connection.is_admin => {
                let (shared, flushes) = (self.shared.clone(), self.shared.flush());
                shared.flushing.fetch_add(1, Ordering::AcqRel);
                self.detach(async move {
                    shared.flush_failed.fetch_or(flushes.await.is_err(), Ordering::AcqRel);
                    shared.flushing.fetch_sub(1, Ordering::AcqRel);
                });
            }
            Some(CommandSet::KeyValue) if connection.is_admin => kv::forget(&self, connection.controller),
            _ => {}
        }
    }

    fn silenced(&self, connection: Connection) {
        self.set_write_cache(connection, WriteCache::On);
    }
}
