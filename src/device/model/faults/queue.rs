//! The queue of a model that can fail. The queue holds only the host's buffers: the commands wait in the drive, where a
//! crash can reach them.

use std::collections::{BTreeMap, BTreeSet};

use super::commands::Finished;
use crate::base::error::Result;
use crate::device::model::{Model, State, queue};
use crate::device::{Buffer, Command, Completion, Fault, Kind, QUEUE_DEPTH, Queue, Request};
use crate::format::SLOT_BYTES;

pub struct FaultyQueue {
    model: Model,
    id: u64,
    /// The requests in flight, by the number of the command.
    requests: BTreeMap<u64, Request>,
    /// The numbers of the writes among them that have FUA.
    with_fua: BTreeSet<u64>,
}

impl FaultyQueue {
    pub fn new(model: Model) -> Self {
        let id = model.lock().injector.next_id();
        Self { model, id, requests: BTreeMap::new(), with_fua: BTreeSet::new() }
    }

    fn add(&mut self, request: Request) -> u64 {
        assert!(self.requests.len() < QUEUE_DEPTH, "the queue is overfull");
        let data = match request.command {
            Command::Write { slots, .. } | Command::Append { slots, .. } if self.model.options.keeps_data => {
                request.buffer.as_ref().expect("a write has a buffer")[..slots as usize * SLOT_BYTES].to_vec()
            }
            _ => Vec::new(),
        };
        let id = self.model.lock().injector.submit(self.id, request.command, data);
        self.requests.insert(id, request);
        id
    }
}

impl Queue for FaultyQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        Ok(queue::allocate(slots))
    }

    fn submit(&mut self, request: Request) {
        self.add(request);
    }

    /// Only one kind of drive has FUA, so that the simulation meets durable writes with it and with a flush.
    fn has_fua(&self) -> bool {
        self.model.options.flash.kind == Kind::Conventional
    }

    fn submit_with_fua(&mut self, request: Request) {
        let id = self.add(request);
        self.with_fua.insert(id);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        let State { drive, injector } = &mut *self.model.lock();
        if self.id <= injector.last_dead {
            done.extend(std::mem::take(&mut self.requests).into_values().map(|Request { tag, buffer, .. }| {
                Completion { tag, buffer, result: Err(Fault::Other("the queue died in a crash".into())) }
            }));
        }
        for Finished { id, data, result } in injector.poll(drive, self.id) {
            let Request { tag, command, mut buffer } = self.requests.remove(&id).expect("a command finishes once");
            if matches!(command, Command::Read { .. }) && result.is_ok() {
                buffer.as_mut().expect("a read has a buffer")[..data.len()].copy_from_slice(&data);
            }
            if let (true, Ok(_), Command::Write { at, slots, .. }) = (self.with_fua.remove(&id), &result, command) {
                injector.cache.write_back(at.0..at.plus(slots).0);
            }
            done.push(Completion { tag, buffer, result });
        }
    }
}

impl Drop for FaultyQueue {
    fn drop(&mut self) {
        let State { drive, injector } = &mut *self.model.lock();
        injector.abandon(drive, |queue| queue == self.id, 1.0);
    }
}
