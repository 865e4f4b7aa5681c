//! A target that is killed, restarted and frozen under the driver.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::remote_drive::RemoteDrive;
use super::*;
use crate::device::nvme::unflushed::FLUSH_AT_BYTES;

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
    let before = device.drive.flushed.load(Ordering::Relaxed);
    (0..(FLUSH_AT_BYTES / SLOT_BYTES / 32) as u64).for_each(|index| write(&mut *idle, index * 32, 32));
    assert!(device.drive.flushed.load(Ordering::Relaxed) > before);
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
fn a_write_that_times_out_is_not_sent_again() {
    let drive = RemoteDrive::start(16 << 20, 4096);
    let device = open(&drive, NvmeTimeouts { command: Duration::from_secs(3), ..Default::default() });
    let mut queue = device.queue().unwrap();
    let target = drive.process.as_ref().unwrap();
    target.signal(Signal::STOP);
    submit_write(&mut *queue, 0, 1);
    let mut done = Vec::new();
    while !device.drive.controller.is_lost() {
        queue.poll(&mut done);
        thread::sleep(Duration::from_millis(1));
    }
    target.signal(Signal::CONT);
    done.extend(collect(&mut *queue, 1 - done.len()));
    assert!(fault_text(done.remove(0).result).contains("a change in flight"));
}

#[test]
fn no_flush_succeeds_after_one_has_failed() {
    let mut drive = RemoteDrive::start(16 << 20, 4096);
    drive.failing_flushes = 1;
    drive.restart();
    let device = open(&drive, NvmeTimeouts::default());
    let (mut first, mut second) = (device.queue().unwrap(), device.queue().unwrap());
    // The write is long enough for the queue to flush by itself.
    submit_write(&mut *first, 0, (FLUSH_AT_BYTES / SLOT_BYTES) as u32);
    fault_text(collect(&mut *first, 1).remove(0).result);
    for queue in [&mut second, &mut first] {
        assert!(fault_text(run(&mut **queue, Command::Flush)).contains("an earlier flush failed"));
    }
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
