//! `wearless volume` and `wearless table`, and what connected hosts see of them and of the pool's health.

use std::io;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use wearless::{Client, Error};

use crate::common::appliance::{Appliance, VOLUME, nvme_device};
use crate::common::initiator::{
    Bulk, Command, Controller, DEPTH, FUA, MAX_TRANSFER, Namespace, event_after, field, options, status,
};
use crate::common::process::Process;
use crate::common::remote_drive::RemoteDrive;
use crate::common::{MIB, noise};

/// Runs a verb, waits for the host to be told, and returns the namespace that the controller's log names.
pub fn told_of(appliance: &Appliance, controller: &mut Controller, words: &[&str]) -> io::Result<u64> {
    const NAMESPACES_CHANGED: u64 = 0x04_00_02;
    assert_eq!(event_after(controller, || _ = appliance.succeed(words))?, NAMESPACES_CHANGED);
    Ok(field(&controller.log_page(0x04, 4096)?, 0, 8))
}

pub fn namespaces(appliance: &Appliance, kind: &str) -> Vec<String> {
    let list = appliance.json(&[kind, "list"])[format!("{kind}s")].take();
    list.as_array().unwrap().iter().map(|it| format!("{} {}", it["nsid"], it["name"].as_str().unwrap())).collect()
}

#[test]
fn hosts_are_told_of_each_change_and_every_change_outlasts_a_crash() -> io::Result<()> {
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    let (third, fourth) = (Namespace { nsid: 3, block_bytes: 4096 }, Namespace { nsid: 4, block_bytes: 512 });
    let data = noise(1, MAX_TRANSFER);

    assert_eq!(told_of(&appliance, &mut controller, &["volume", "create", "a", "--size", "1G"])?, 3);
    let create = ["volume", "create", "b", "--size", "1M", "--block-size", "512", "--no-write-cache"];
    assert_eq!(told_of(&appliance, &mut controller, &create)?, 4);
    assert_eq!(queue.run(fourth.write(1 << 20, &data))?.status, status::OUT_OF_RANGE);
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "grow", "b", "--size", "2M"])?, 4);
    assert_eq!(field(&controller.identify(0, 4)?, 0, 8), 4096);
    queue.write(fourth, 1 << 20, &data)?;

    // Deleting meets a queue that is full of the volume's writes, and of another's.
    for index in 0..DEPTH as u64 {
        queue.submit(if index % 2 == 0 { third } else { VOLUME }.write(index << 12, &data[..4096]))?;
    }
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "delete", "a", "--yes"])?, 3);
    while queue.in_flight() > 0 {
        assert!([status::SUCCESS, status::INVALID_NAMESPACE].contains(&queue.next_reply()?.status));
    }
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "create", "a", "--size", "1G"])?, 5);
    assert_eq!(queue.run(third.read(0, 4096))?.status, status::INVALID_NAMESPACE);
    assert_eq!(queue.read(Namespace { nsid: 5, ..third }, 0, 4096)?, [0; 4096]);
    assert_eq!(controller.namespaces()?, [1, 2, 4, 5]);
    drop(server);

    let _server = appliance.serve();
    assert_eq!(namespaces(&appliance, "volume"), ["1 vol0", "2 small-blocks", "4 b", "5 a"]);
    let (mut controller, mut queue) = appliance.connect();
    assert!(queue.read(fourth, 1 << 20, data.len())? == data);
    assert_ne!(controller.identify(8, 4)?[0] & 1 << 5, 0, "it still has no write cache");
    Ok(())
}

#[test]
fn a_deletion_that_waits_for_the_drive_holds_up_no_other_volume_and_no_keep_alive() -> io::Result<()> {
    let drive = RemoteDrive::start(256 << 20, 4096);
    let appliance = Appliance::on(&nvme_device(&drive.address()));
    let _server = appliance.serve();
    appliance.succeed(&["volume", "create", "slow", "--size", "1G"]);
    let (mut controller, mut queue) = appliance.connect();
    let (mut stuck, target) = (controller.io_queue()?, drive.process.as_ref().unwrap());
    target.signal(Signal::STOP);
    stuck.submit(Namespace { nsid: 3, ..VOLUME }.write(0, &[1; 4096]).with(12, FUA))?;
    let mut delete = appliance.command(&["volume", "delete", "slow", "--yes"]);
    let delete = Process::spawn(&mut delete, &appliance.folder().join("delete.log"));
    assert_eq!(controller.log_page(0x02, 512)?[0], 0, "the SMART log does not wait for the drive");
    // A new connection's write does not wait for one to another volume.
    controller.io_queue()?.succeed(VOLUME.write(4096, &[2; 4096]))?;
    for _ in 0..50 {
        controller.admin.succeed(Command::new(0x18, 0))?;
        assert_eq!(queue.read(VOLUME, 0, 4096)?, [0; 4096]);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(!delete.output().contains("deleted"));
    target.signal(Signal::CONT);
    delete.finish();
    assert!([status::SUCCESS, status::INVALID_NAMESPACE].contains(&stuck.next_reply()?.status));
    assert_eq!(controller.namespaces()?, [1, 2]);

    // A verb that cannot reach the server must not open the pool beside it.
    std::fs::remove_file(appliance.folder().join("admin.sock"))?;
    assert!(appliance.fail(&["volume", "create", "v", "--size", "1G"]).contains("in use by another process"));
    Ok(())
}

#[test]
fn the_verbs_work_alike_on_a_pool_that_is_not_served() {
    let appliance = Appliance::new();
    let created = appliance.json(&["table", "create", "first", "--shard-prefix", "4", "--engine", "lsm"]);
    assert_eq!(created["engine"], "lsm");
    assert_eq!((&created["nsid"], &created["kind"]), (&json!(1), &json!("table")));
    appliance.succeed(&["table", "create", "second"]);
    appliance.succeed(&["volume", "create", "v", "--size", "1G"]);
    assert_eq!(appliance.json(&["volume", "grow", "v", "--size", "3G"])["size"], 3u64 << 30);
    assert_eq!(appliance.json(&["table", "delete", "first", "--yes"]), json!({ "deleted": "first" }));

    let _server = appliance.serve();
    for (words, complaint) in [
        (&["volume", "create", "v", "--size", "1G"][..], "already exists"),
        (&["volume", "grow", "v", "--size", "1G"], "shrink"),
        (&["volume", "grow", "w", "--size", "1G"], "no volume named \"w\""),
        (&["volume", "delete", "v"], "--yes"),
        (&["volume", "delete", "vol0", "--yes"], "[[volume]]"),
        (&["table", "delete", "first", "--yes"], "no table named"),
    ] {
        let message = appliance.fail(words);
        assert!(message.contains(complaint), "{message}");
    }
    let list = appliance.succeed(&["volume", "list"]);
    assert!(list.lines().any(|line| line.split_whitespace().take(3).eq(["v", "3", "3GiB"])), "{list}");
    assert_eq!(namespaces(&appliance, "table"), ["2 second"]);

    // A client that holds a deleted table does not reach its successor.
    let client = Client::connect(&options(appliance.address)).unwrap();
    let old = client.table("second").unwrap();
    old.put("key", "value").unwrap();
    appliance.succeed(&["table", "delete", "second", "--yes"]);
    appliance.succeed(&["table", "create", "second"]);
    assert!(matches!(old.put("key", "late"), Err(Error::NotFound { .. })));
    assert_eq!(client.table("second").unwrap().get("key"), Ok(None));
}

#[test]
fn the_smart_log_counts_what_hosts_move_and_warns_of_a_full_pool() -> io::Result<()> {
    const SPARE_IS_LOW: u8 = 1 << 0;
    let appliance = Appliance::new();
    let mut server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &noise(1, 4 * MIB))?;
    queue.read(VOLUME, 0, MIB)?;
    let log = controller.log_page(0x02, 512)?;
    // Data is counted in thousands of 512 bytes, rounded up.
    assert_eq!([32, 48, 64, 80, 160].map(|at| field(&log, at, 8)), [3, 9, 8, 32, 0]);
    assert!(log[0] == 0 && log[3] > 90 && log[4] < log[3], "{:?}", &log[..6]);

    let filling = noise(2, 4 * MIB);
    for offset in (0..appliance.capacity() * 93 / 100).step_by(filling.len()).skip(1) {
        queue.write(VOLUME, offset, &filling)?;
    }
    queue.succeed(VOLUME.flush())?;
    server.wait_until(|_| controller.log_page(0x02, 512).unwrap()[0] == SPARE_IS_LOW);
    let log = controller.log_page(0x02, 512)?;
    assert!(log[3] < log[4]);

    // A table fills the rest, and deleting it makes room again.
    appliance.succeed(&["table", "create", "t"]);
    let table = crate::tables::table(&appliance);
    assert_eq!((0..=u8::MAX).find_map(|key| table.put([key], &filling[..MIB]).err()), Some(Error::Full));
    assert!(table.get([0]).unwrap().unwrap() == filling[..MIB]);
    appliance.succeed(&["table", "delete", "t", "--yes"]);
    queue.write(VOLUME, 1 << 30, &filling)?;
    Ok(())
}
