//! The driver against real controllers: SPDK's `nvmf_tgt` over TCP, and QEMU's drives over PCIe.

#[allow(dead_code)]
#[path = "../../../../tests/common/guest.rs"]
mod guest;
mod pcie;
#[allow(dead_code)]
#[path = "../../../../tests/common/process.rs"]
mod process;
#[path = "../../../../tests/common/remote_drive.rs"]
mod remote_drive;
mod tcp;

use std::time::Instant;

use super::*;
use crate::device::{Command, Completion, Fault, Request};
use crate::format::{SLOT_BYTES, Slot};
use crate::host::HostOptions;
use crate::reactor::Host;

fn contents(at: u64, slots: u32) -> Vec<u8> {
    let mut data = vec![0; slots as usize * SLOT_BYTES];
    fastrand::Rng::with_seed(at).fill(&mut data);
    data
}

fn submit_write(queue: &mut dyn Queue, at: u64, slots: u32) {
    let mut buffer = queue.allocate(slots).unwrap();
    buffer.copy_from_slice(&contents(at, slots));
    queue.submit(Request { tag: 0, command: Command::Write { at: Slot(at), slots, handle: 0 }, buffer: Some(buffer) });
}

fn collect(queue: &mut dyn Queue, count: usize) -> Vec<Completion> {
    let (started, mut done) = (Instant::now(), Vec::new());
    while done.len() < count {
        assert!(started.elapsed() < process::PATIENCE, "a command never completed");
        queue.poll(&mut done);
        thread::sleep(Duration::from_micros(50));
    }
    done
}

fn write(queue: &mut dyn Queue, at: u64, slots: u32) {
    submit_write(queue, at, slots);
    collect(queue, 1).remove(0).result.unwrap();
}

fn run(queue: &mut dyn Queue, command: Command) -> Result<Option<Slot>, Fault> {
    queue.submit(Request { tag: 0, command, buffer: None });
    collect(queue, 1).remove(0).result
}

fn read(queue: &mut dyn Queue, at: u64, slots: u32) -> Result<Vec<u8>, Fault> {
    let buffer = Some(queue.allocate(slots).unwrap());
    queue.submit(Request { tag: 0, command: Command::Read { at: Slot(at), slots }, buffer });
    let Completion { buffer, result, .. } = collect(queue, 1).remove(0);
    result.map(|_| buffer.unwrap().to_vec())
}

fn fault_text(result: Result<impl Sized, Fault>) -> String {
    let Err(Fault::Other(why)) = result else { panic!("the command did not end in `Fault::Other`") };
    why
}
