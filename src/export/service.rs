//! Where SPDK's target enters the export: each core's [`Service`], which passes I/O commands on to `volume` or `kv` and
//! admin commands to `control`, and cleans up after a connection that ends.

use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::control::{self, AdminRequest};
use super::served::Object;
use super::state::{CoreState, WriteCache};
use super::{kv, volume};
use crate::spdk::Command;
use crate::spdk::target::{Answer, CommandSet, Connection, Io, Pending, Service};
use crate::wire::Status;

impl Service for CoreState {
    fn submit(self: Rc<Self>, io: Io) {
        let Some(served) = self.served(io.namespace()) else { return io.complete(Status::INVALID_NAMESPACE) };
        match served.object {
            Object::Volume(_) => volume::submit(self, io, served),
            Object::Table(_) => kv::submit(&self, io, served),
        }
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

    fn silenced(&self, admin: Connection) {
        self.set_write_cache(admin, WriteCache::On);
    }
}
