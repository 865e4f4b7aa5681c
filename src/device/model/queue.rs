//! The queue of a model without faults: each poll carries out all that was submitted, in order.

use std::ops::{Deref, DerefMut, Range};

use super::Model;
use crate::base::error::Result;
use crate::device::{Buffer, Completion, Queue, Request};
use crate::format::SLOT_BYTES;

pub struct DirectQueue {
    model: Model,
    submitted: Vec<Request>,
}

impl DirectQueue {
    pub fn new(model: Model) -> Self {
        Self { model, submitted: Vec::new() }
    }
}

impl Queue for DirectQueue {
    fn allocate(&mut self, slots: u32) -> Result<Buffer> {
        Ok(allocate(slots))
    }

    fn submit(&mut self, request: Request) {
        self.submitted.push(request);
    }

    fn poll(&mut self, done: &mut Vec<Completion>) {
        let drive = &mut self.model.lock().drive;
        for Request { tag, command, mut buffer } in self.submitted.drain(..) {
            let result = drive.admit(command).map(|(effect, landed)| {
                drive.transfer(effect, buffer.as_mut().map_or(&mut [], |buffer| &mut buffer[..]));
                landed
            });
            done.push(Completion { tag, buffer, result });
        }
    }
}

pub fn allocate(slots: u32) -> Buffer {
    let length = slots as usize * SLOT_BYTES;
    let memory = vec![0; length + SLOT_BYTES - 1];
    let start = memory.as_ptr().addr().wrapping_neg() % SLOT_BYTES;
    Box::new(Aligned { memory, part: start..start + length })
}

struct Aligned {
    memory: Vec<u8>,
    part: Range<usize>,
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.part.clone()]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.part.clone()]
    }
}
