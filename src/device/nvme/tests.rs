//! The driver against SPDK's `nvmf_tgt`, which is killed, restarted and frozen under it.

#[allow(dead_code)]
#[path = "../../../tests/common/process.rs"]
mod process;
#[path = "../../../tests/common/remote_drive.rs"]
mod remote_drive;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::Instant;

use remote_drive::RemoteDrive;
use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::unflushed::FLUSH_AT_BYTES;
use super::*;
use crate::device::{Command, Completion, Fault, Request};
use crate::format::{SLOT_BYTES, Slot};
use crate::host::HostOptions;
use crate::reactor::Host;

/// The driver needs SPDK set up, but no reactor.
static HOST: LazyLock<SpdkHost> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).unwrap();
    let cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(1).collect();
    let host = SpdkHost::start(&HostOptions { cores, ..Default::default() }).unwrap();
    host.stop();
    host
});

fn open(drive: &RemoteDrive, timeouts: NvmeTimeouts) -> NvmeDevice {
    NvmeDevice::open(&HOST, &drive.address(), 1, timeouts).unwrap()
}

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
    let Err(Fault::Other(why)) = result else { panic!("it did not fail as a drive does") };
    why
}

#[test]
fn writes_that_a_restarted_target_dropped_are_made_again() {
    let mut drive = RemoteDrive::start(64 << 20, 512);
    let device = open(&drive, NvmeTimeouts::default());
    assert_eq!(device.geometry(), Geometry { slots: 16384, max_write: 32, kind: Kind::Conventional });
    let (mut idle, mut busy) = (device.queue().unwrap(), device.queue().unwrap());
    write(&mut *idle, 0, 100);
    run(&mut *busy, Command::Flush).unwrap();
    write(&mut *idle, 100, 100);

    drive.kill();
    let image = File::options().read(true).write(true).open(drive.image()).unwrap();
    image.write_all_at(&vec![0; 100 * SLOT_BYTES], 100 * SLOT_BYTES as u64).unwrap();
    (0..QUEUE_DEPTH as u64).for_each(|index| submit_write(&mut *busy, 200 + index, 1));
    busy.poll(&mut Vec::new());
    drive.restart();

    collect(&mut *busy, QUEUE_DEPTH).iter().for_each(|completion| assert_eq!(completion.result, Ok(None)));
    for (at, slots) in [(0, 100), (100, 100), (200, 1), (455, 1)] {
        assert!(read(&mut *busy, at, slots).unwrap() == contents(at, slots), "slot {at}");
    }
    run(&mut *idle, Command::Discard { at: Slot(0), slots: 16384 }).unwrap();
    assert!(fault_text(read(&mut *idle, 16384, 1)).contains("out of range"));

    // With no flush from above, the copies stay bounded.
    let before = device.drive.flushed.load(std::sync::atomic::Ordering::Relaxed);
    (0..(FLUSH_AT_BYTES / SLOT_BYTES / 32) as u64).for_each(|index| write(&mut *idle, index * 32, 32));
    assert!(device.drive.flushed.load(std::sync::atomic::Ordering::Relaxed) > before);
}

#[test]
fn a_frozen_target_times_out_and_then_fails_every_command() {
    let drive = RemoteDrive::start(16 << 20, 4096);
    let device = open(&drive, NvmeTimeouts { command: Duration::from_secs(3), reconnect: Duration::from_secs(1) });
    let mut queue = device.queue().unwrap();
    write(&mut *queue, 0, 1);
    drive.process.as_ref().unwrap().signal(Signal::STOP);
    assert!(fault_text(read(&mut *queue, 0, 1)).contains("stayed away"));
    assert!(fault_text(run(&mut *queue, Command::Flush)).contains("stayed away"));
    assert!(device.wear().unwrap_err().to_string().contains("stayed away"));
}

#[test]
fn another_drive_at_the_same_address_is_not_written_to() {
    let mut drive = RemoteDrive::start(16 << 20, 4096);
    let missing = NvmeDevice::open(&HOST, &drive.address(), 2, NvmeTimeouts::default()).err().unwrap();
    assert!(missing.to_string().contains("no namespace 2"), "{missing}");
    let device = open(&drive, NvmeTimeouts::default());
    let mut queue = device.queue().unwrap();
    drive.serial = "second";
    drive.restart();
    submit_write(&mut *queue, 0, 1);
    assert!(fault_text(collect(&mut *queue, 1).remove(0).result).contains("another serial number"));
    assert!(std::fs::read(drive.image()).unwrap().iter().all(|&byte| byte == 0));
}

#[test]
fn an_absent_target_and_a_second_host_are_refused() {
    let address = format!("tcp://{}/nqn.2026-12.test.example:none", process::free_address());
    let absent = NvmeDevice::open(&HOST, &address, 1, NvmeTimeouts::default()).err().unwrap();
    assert!(matches!(&absent, Error::Setup(why) if why.contains("target is running")), "{absent}");
    let second = SpdkHost::start(HOST.options()).err().unwrap();
    assert!(matches!(&second, Error::Setup(why) if why.contains("only once")), "{second}");
}
