//! What a host sees on the wire.

#![cfg(feature = "spdk")]

mod access;
mod administration;
mod bad_input;
mod capabilities;
#[path = "../common/mod.rs"]
mod common;
mod compare;
mod crowds;
mod discovery;
mod live_changes;
mod mistakes;
mod monitoring;
mod page;
mod read_only;
mod reservations;
mod sharing;
mod tables;
mod write_cache;

use std::io;
use std::process::Command as Program;

use common::appliance::{Appliance, NQN, SMALL_BLOCKS, VOLUME, VOLUME_BYTES};
use common::initiator::status;
use common::initiator::{Bulk, Command, Controller, DEPTH, FUA, MAX_TRANSFER, field, options};
use common::process::{Process, spdk_tool};
use common::{MIB, noise};
use rustix::process::Signal;

const IDENTIFY_NAMESPACE: u32 = 0;
const IDENTIFY_CONTROLLER: u32 = 1;
const IDENTIFY_IDS: u32 = 3;
const IDENTIFY_ANY_NAMESPACE: u32 = 8;

#[test]
fn identifiers_are_distinct_and_survive_a_crash() -> io::Result<()> {
    let identifiers = |appliance: &Appliance| -> io::Result<Vec<Vec<u8>>> {
        let _server = appliance.serve();
        let (mut controller, _) = appliance.connect();
        let mut found = vec![controller.identify(IDENTIFY_CONTROLLER, 0)?[4..24].to_vec()];
        for nsid in [1, 2] {
            let list = controller.identify(IDENTIFY_IDS, nsid)?;
            // An EUI-64, an NGUID and a UUID, each after its type and length.
            assert_eq!([list[0], list[12], list[32]], [1, 2, 3]);
            found.extend([4..12, 16..32, 36..52].map(|range| list[range].to_vec()));
        }
        Ok(found)
    };
    let appliance = Appliance::new();
    let first = identifiers(&appliance)?;
    assert!(first.iter().all(|identifier| identifier.iter().any(|&byte| byte != 0)));
    assert!((1..4).all(|index| first[index] != first[index + 3]));
    assert_eq!(identifiers(&appliance)?, first);
    assert!(identifiers(&Appliance::new())?.iter().all(|other| !first.contains(other)));
    Ok(())
}

#[test]
fn identify_tells_of_thin_provisioning_and_atomic_writes() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    for namespace in [VOLUME, SMALL_BLOCKS] {
        let blocks = |bytes: usize| bytes as u64 / namespace.block_bytes;
        queue.write(namespace, 0, &noise(1, 3 * MIB))?;
        queue.succeed(namespace.deallocate(&[(0, MIB as u64)]))?;
        queue.succeed(namespace.flush())?;
        let data = controller.identify(IDENTIFY_NAMESPACE, namespace.nsid)?;
        assert_eq!((field(&data, 0, 8), field(&data, 16, 8)), (VOLUME_BYTES / namespace.block_bytes, blocks(2 * MIB)));
        assert_eq!((data[24] & 0b11, data[33]), (0b11, 0b1001));
        assert_eq!([34, 36, 40, 44].map(|at| field(&data, at, 2) + 1), [blocks(64 << 10); 4]);
        assert_eq!(field(&data, 68, 2) + 1, blocks(4096));
    }
    Ok(())
}

#[test]
fn deallocate_and_write_zeroes_clear_exactly_their_ranges() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    for namespace in [VOLUME, SMALL_BLOCKS] {
        let block = namespace.block_bytes;
        let mut expected = noise(block, 8 * MIB);
        queue.write(namespace, 0, &expected)?;
        // Eight full lists at once are more ranges than SPDK's block layer has room for.
        let mut cleared: Vec<_> =
            (0..2048).map(|index| (index * 2 * block, block)).filter(|range| range.0 < 7 << 20).collect();
        let mut commands: Vec<_> = cleared.chunks(256).map(|ranges| namespace.deallocate(ranges)).collect();
        for (offset, deallocate) in [((7 << 20) + block, false), ((15 << 19) + block, true)] {
            commands.push(namespace.write_zeroes(offset, 33 * block as usize, deallocate));
            cleared.push((offset, 33 * block));
        }
        assert!(queue.run_all(commands)?.iter().all(|reply| reply.status == status::SUCCESS));
        cleared.iter().for_each(|&(offset, length)| expected[offset as usize..][..length as usize].fill(0));
        assert!(queue.read(namespace, 0, expected.len())? == expected);
    }
    Ok(())
}

#[test]
fn wrong_commands_fail_and_no_reply_carries_old_bytes() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let data = noise(2, 8 * MIB);
    queue.write(VOLUME, 0, &data)?;
    for (command, expected) in [
        (VOLUME.read(VOLUME_BYTES, 4096), status::OUT_OF_RANGE),
        (VOLUME.write_zeroes(VOLUME_BYTES - 4096, 8192, true), status::OUT_OF_RANGE),
        (VOLUME.deallocate(&[(0, 4096), (u64::MAX - 4095, 4096)]), status::OUT_OF_RANGE),
        (VOLUME.deallocate(&[(0, 4096)]).with(10, 7), status::INVALID_DATA_LENGTH),
        (VOLUME.read(0, 8192).receiving(4096), status::INVALID_DATA_LENGTH),
        (Command::new(0x82, 1).receiving(4096), status::INVALID_OPCODE),
        (Command::new(0xfd, 1), status::INVALID_OPCODE),
    ] {
        let reply = queue.run(command)?;
        assert_eq!((reply.status, reply.do_not_retry, reply.data.len()), (expected, true, 0));
    }
    // The buffers have just carried the writes above, and these reads fill only their start.
    for reply in queue.run_all(vec![VOLUME.read(0, 4096).receiving(MAX_TRANSFER); 64])? {
        assert!(reply.data[..4096] == data[..4096] && reply.data[4096..] == [0; MAX_TRANSFER - 4096]);
    }
    Ok(())
}

#[test]
fn a_full_pool_says_capacity_exceeded_and_loses_nothing() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let place = |index: u64| index * MAX_TRANSFER as u64;
    let mut written = 0;
    let refusal = loop {
        let reply = queue.run(VOLUME.write(place(written), &noise(written, MAX_TRANSFER)))?;
        if reply.status != status::SUCCESS {
            break reply;
        }
        written += 1;
    };
    assert_eq!((refusal.status, refusal.do_not_retry), (status::CAPACITY_EXCEEDED, true));
    assert!(place(written) > 128 << 20, "only {} bytes fit in 256 MiB", place(written));
    queue.succeed(VOLUME.flush())?;
    for index in 0..written {
        assert!(queue.read(VOLUME, place(index), MAX_TRANSFER)? == noise(index, MAX_TRANSFER));
    }
    queue.succeed(VOLUME.deallocate(&[(0, 64 << 20)]))?;
    queue.write(VOLUME, 1 << 30, &noise(0, 16 * MIB))
}

#[test]
fn connections_dropped_at_full_depth_leave_nothing_behind() -> io::Result<()> {
    let appliance = Appliance::new();
    let mut server = appliance.serve();
    let open_files = |server: &Process| std::fs::read_dir(format!("/proc/{}/fd", server.id())).unwrap().count();
    let at_rest = open_files(&server);

    // More connections than SPDK's heap could hold if they leaked.
    for round in 0..200 {
        let (controller, mut queue) = appliance.connect();
        let length = if round % 4 == 0 { 64 << 10 } else { 4096 };
        let stale = noise(round, length);
        for index in 0..DEPTH as u64 {
            queue.submit(if index % 4 == 3 { VOLUME.read(0, length) } else { VOLUME.write(0, &stale) })?;
        }
        queue.next_reply()?;
        drop((controller, queue));
        if round % 10 == 1 {
            let (_controller, mut queue) = appliance.connect();
            let fresh = noise(!round, 4096);
            queue.succeed(VOLUME.write(0, &fresh))?;
            queue.succeed(VOLUME.flush())?;
            assert!(queue.read(VOLUME, 0, 4096)? == fresh, "a dropped connection's write came last");
        }
    }

    let target =
        format!("trtype:TCP adrfam:IPv4 traddr:127.0.0.1 trsvcid:{} subnqn:{NQN} ns:1", appliance.address.port());
    let mut load = Program::new(spdk_tool("spdk_nvme_perf"));
    load.env("RUNTIME_DIRECTORY", appliance.folder()).args(["-r", &target]);
    load.args("--no-huge -s 512 -q 128 -o 65536 -w randwrite -t 300 -H -I".split(' '));
    let mut load = Process::spawn(&mut load, &appliance.folder().join("load.log"));
    let (mut controller, _) = appliance.connect();
    load.wait_until(|_| field(&controller.identify(IDENTIFY_NAMESPACE, 1).unwrap(), 16, 8) > 4096);
    drop((load, controller));

    server.wait_until(|server| open_files(server) <= at_rest);
    server.signal(Signal::TERM);
    server.finish();
    Ok(())
}
