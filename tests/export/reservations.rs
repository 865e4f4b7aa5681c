//! Persistent reservations: who is fenced from what, what a crash keeps, and what hosts are told.

use std::io;

use rustix::process::Signal;
use serde_json::json;

use crate::common::appliance::{Appliance, NQN, SMALL_BLOCKS as DISK, nvme_device};
use crate::common::initiator::status::{FAILED_FUSED, RESERVATION_CONFLICT as CONFLICT, SUCCESS};
use crate::common::initiator::{ANNA, BERT, Bulk, Command, Controller, Host, Queue, event_after, field};
use crate::common::remote_drive::RemoteDrive;

const CARL: &str = "nqn.2026-12.test.example:carl";

fn with_keys(opcode: u8, dword: u32, keys: &[u64]) -> Command {
    Command::new(opcode, DISK.nsid).with(10, dword).sending(keys.iter().flat_map(|key| key.to_le_bytes()).collect())
}

fn register(key: u64) -> Command {
    with_keys(0x0d, 0, &[0, key])
}

fn acquire(key: u64, kind: u8) -> Command {
    with_keys(0x11, u32::from(kind) << 8, &[key, 0])
}

fn preempt(key: u64, kind: u8, victim: u64) -> Command {
    with_keys(0x11, u32::from(kind) << 8 | 1, &[key, victim])
}

fn clear(key: u64) -> Command {
    with_keys(0x15, 1, &[key])
}

fn report_command() -> Command {
    Command::new(0x0e, DISK.nsid).with(10, 1023).with(11, 1).receiving(4096)
}

/// The reservation's type, and each registrant's key with whether it is a holder.
fn report(queue: &mut Queue) -> (u8, Vec<(u64, bool)>) {
    let data = queue.succeed(report_command()).unwrap().data;
    let entries = data[64..].chunks(64).take(field(&data, 5, 2) as usize);
    (data[4], entries.map(|entry| (field(entry, 8, 8), entry[2] & 1 == 1)).collect())
}

/// Each host keeps its Host Identifier from one connection to the next.
fn hosts<const N: usize>(appliance: &Appliance, names: [&str; N]) -> [Host; N] {
    names.map(|name| Host::new(&appliance.as_host(name)).unwrap())
}

fn connect(appliance: &Appliance, host: &Host) -> (Controller, Queue) {
    let mut controller = Controller::connect(host, appliance.address, NQN).unwrap();
    let queue = controller.io_queue().unwrap();
    (controller, queue)
}

/// Whether the host may read, and whether it may write. All commands of each kind must agree.
fn rights(queue: &mut Queue) -> (bool, bool) {
    let is_allowed = |statuses: &[u16]| {
        assert!(statuses.iter().all(|&status| status == statuses[0] && [SUCCESS, CONFLICT].contains(&status)));
        statuses[0] == SUCCESS
    };
    let reads = queue.statuses([DISK.read(0, 512), DISK.compare(1 << 20, &[0; 512])]);
    let [compared, written] = queue.statuses(DISK.compare_and_write(1 << 20, &[0; 512], &[0; 512]));
    assert_eq!(written, if compared == SUCCESS { SUCCESS } else { FAILED_FUSED });
    let writes = [&queue.statuses(DISK.changes())[..], &queue.statuses([DISK.flush()]), &[compared]].concat();
    (is_allowed(&reads), is_allowed(&writes))
}

#[test]
fn each_of_the_six_types_fences_whom_it_should_before_and_after_a_crash() -> io::Result<()> {
    const ALL: (bool, bool) = (true, true);
    const READS: (bool, bool) = (true, false);
    const NOTHING: (bool, bool) = (false, false);
    let appliance = Appliance::new();
    let (all, mut server) = (hosts(&appliance, [ANNA, BERT, CARL]), appliance.serve());
    let connect_all = || all.each_ref().map(|host| connect(&appliance, host));
    // The rights of a registrant that has not acquired it, and of a host that has not registered.
    let types = [[READS, READS], [NOTHING, NOTHING], [ALL, READS], [ALL, NOTHING], [ALL, READS], [ALL, NOTHING]];
    for (kind, [registrant, stranger]) in (1..).zip(types) {
        let mut connected = connect_all();
        assert_eq!(connected.each_mut().map(|(_, queue)| rights(queue)), [ALL; 3]);
        connected[1].1.succeed(register(20))?;
        connected[0].1.succeed(register(10))?;
        connected[0].1.succeed(acquire(10, kind))?;
        assert_eq!(connected.each_mut().map(|(_, queue)| rights(queue)), [ALL, registrant, stranger], "type {kind}");
        drop(server);

        server = appliance.serve();
        let mut connected = connect_all();
        assert_eq!(connected.each_mut().map(|(_, queue)| rights(queue)), [ALL, registrant, stranger], "type {kind}");
        assert_eq!(report(&mut connected[2].1), (kind, vec![(20, kind >= 5), (10, true)]));
        assert_eq!(connected[2].1.statuses([acquire(0, kind), preempt(0, kind, 10), clear(0)]), [CONFLICT; 3]);
        connected[1].1.succeed(clear(20))?;
    }
    Ok(())
}

#[test]
fn a_host_that_is_preempted_is_told_and_is_fenced_on_all_its_paths() -> io::Result<()> {
    const LOG_AVAILABLE: u64 = 0x80_00_06;
    let appliance = Appliance::new();
    let (_server, [anna, bert]) = (appliance.serve(), hosts(&appliance, [ANNA, BERT]));
    let [(mut annas, mut one), (_second, mut other), (_berts, mut bert)] =
        [&anna, &anna, &bert].map(|host| connect(&appliance, host));
    for round in 1..=2 {
        one.succeed(register(10))?;
        other.succeed(acquire(10, 1))?;
        assert_eq!([&mut one, &mut other, &mut bert].map(|queue| rights(queue).1), [true, true, false]);
        bert.succeed(register(20))?;
        assert_eq!(event_after(&mut annas, || _ = bert.succeed(preempt(20, 1, 10)).unwrap())?, LOG_AVAILABLE);
        assert_eq!([&mut one, &mut other, &mut bert].map(|queue| rights(queue).1), [false, false, true]);
        // The notice's number, its type (Registration Preempted), the further ones, and the namespace.
        let notice = annas.log_page(0x80, 64)?;
        assert_eq!((field(&notice, 0, 8), notice[8], notice[9], field(&notice, 12, 4)), (round, 1, 0, 2));
        assert_eq!(annas.log_page(0x80, 64)?, [0; 64]);
        let export = appliance.status()["exports"][1].take();
        assert_eq!((&export["reservation"], &export["reservation_holders"]), (&json!(1), &json!([BERT])));
        bert.succeed(clear(20))?;
    }
    Ok(())
}

#[test]
fn a_write_that_waits_for_a_limit_does_not_land_once_its_host_is_preempted() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let ((_annas, mut anna), (_berts, mut bert)) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    anna.succeed(register(10))?;
    bert.succeed(register(20))?;
    appliance.succeed(&["volume", "set", "small-blocks", "--max-iops", "1"]);
    for block in 0..100 {
        anna.submit(DISK.write(block * 512, &[1; 512]))?;
    }
    // The report's answer shows that all writes have arrived.
    let (marker, mut landed) = (anna.submit(report_command())?, 0);
    while anna.next_reply()?.id != marker {
        landed += 1;
    }
    // No reservation is held, so only the preemption stands in their way.
    bert.succeed(preempt(20, 1, 10))?;
    appliance.succeed(&["volume", "set", "small-blocks", "--max-iops", "off"]);
    let fenced = bert.read(DISK, 0, 100 * 512)?;
    landed += (landed..100).filter(|_| anna.next_reply().unwrap().status == SUCCESS).count();
    assert!(landed < 100 && fenced.iter().filter(|&&byte| byte == 1).count() == landed * 512);
    assert!(bert.read(DISK, 0, 100 * 512)? == fenced);
    anna.write(DISK, 0, &[2; 512])
}

#[test]
fn a_reservation_is_answered_only_after_the_writes_that_had_begun() -> io::Result<()> {
    let drive = RemoteDrive::start(256 << 20, 4096);
    let appliance = Appliance::on(&nvme_device(&drive.address()));
    let (_server, target) = (appliance.serve(), drive.process.as_ref().unwrap());
    let ((_annas, mut anna), (_berts, mut bert)) = (appliance.connect_as(ANNA), appliance.connect_as(BERT));
    bert.succeed(register(20))?;
    for round in 0..20 {
        // A write of one sector must first read its block, for which it waits on the drive.
        anna.write(DISK, 0, &crate::common::noise(round, 4096))?;
        target.signal(Signal::STOP);
        anna.submit(DISK.write(512, &[1; 512]))?;
        bert.submit(acquire(20, 2))?;
        target.signal(Signal::CONT);
        assert_eq!(bert.next_reply()?.status, SUCCESS);
        let has_landed = bert.read(DISK, 512, 512)? == [1; 512];
        assert_eq!(anna.next_reply()?.status, if has_landed { SUCCESS } else { CONFLICT });
        bert.succeed(with_keys(0x15, 2 << 8, &[20]))?;
    }
    Ok(())
}

#[test]
fn a_reservation_ends_with_the_server_if_a_host_asks_and_never_passes_to_another_volume() -> io::Result<()> {
    const NOT_PERSISTENT: u32 = 2 << 30;
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    queue.succeed(register(10).with(10, NOT_PERSISTENT))?;
    queue.succeed(acquire(10, 2))?;
    appliance.succeed(&["volume", "snapshot", "small-blocks@held"]);
    appliance.succeed(&["volume", "clone", "small-blocks@held", "clone"]);
    let (_other, mut other) = appliance.connect_as(BERT);
    let clone = crate::common::initiator::Namespace { nsid: 3, ..DISK };
    assert_eq!(other.statuses([DISK.read(0, 512), clone.read(0, 512)]), [CONFLICT, SUCCESS]);
    drop(server);

    let _server = appliance.serve();
    assert_eq!(report(&mut appliance.connect().1), (0, Vec::new()));
    Ok(())
}
