//! Volumes that hosts may only read, and snapshots as namespaces.

use std::io;

use crate::administration::told_of;
use crate::common::appliance::{Appliance, VOLUME};
use crate::common::initiator::status::{FAILED_FUSED, INVALID_NAMESPACE, WRITE_PROTECTED};
use crate::common::initiator::{ANNA, BERT, Bulk, Controller, Namespace, Queue};
use crate::common::{MIB, noise};

fn assert_protected(controller: &mut Controller, queue: &mut Queue, namespace: Namespace, data: &[u8]) {
    let attributes = [(0, 99), (8, 8)].map(|(subject, at)| controller.identify(subject, namespace.nsid).unwrap()[at]);
    assert_eq!(attributes, [1, 1], "NSATTR, in both of its places");
    assert_eq!(queue.statuses(namespace.changes()), [WRITE_PROTECTED; 4]);
    let pair = namespace.compare_and_write(0, &data[..4096], &[0; 4096]);
    assert_eq!(queue.statuses(pair), [WRITE_PROTECTED, FAILED_FUSED]);
    queue.succeed(namespace.flush()).unwrap();
    queue.succeed(namespace.compare(0, &data[..4096])).unwrap();
    assert!(queue.read(namespace, 0, data.len()).unwrap() == data);
}

#[test]
fn a_volume_that_is_made_read_only_keeps_its_cached_writes_and_takes_no_more() -> io::Result<()> {
    let (appliance, data) = (Appliance::new(), noise(1, 64 << 10));
    let server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &data)?;
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "set", "vol0", "--read-only", "on"])?, 1);
    assert_protected(&mut controller, &mut queue, VOLUME, &data);
    drop(server);

    let _server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    assert_protected(&mut controller, &mut queue, VOLUME, &data);
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "set", "vol0", "--read-only", "off"])?, 1);
    assert_eq!(controller.identify(0, 1)?[99], 0);
    queue.write(VOLUME, 0, &data)
}

#[test]
fn an_exported_snapshot_stays_as_it_was_whatever_befalls_its_volume() -> io::Result<()> {
    const SNAPSHOT: Namespace = Namespace { nsid: 3, ..VOLUME };
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect_as(ANNA);
    let mut kept = noise(1, 2 * MIB);
    queue.write(VOLUME, 0, &kept[..MIB])?;
    appliance.succeed(&["volume", "snapshot", "vol0@older"]);
    kept[MIB..].fill(0);
    appliance.succeed(&["volume", "snapshot", "vol0@kept"]);
    assert!(appliance.fail(&["volume", "set", "vol0@kept", "--max-iops", "5"]).contains("--exported on"));
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "set", "vol0@kept", "--exported", "on"])?, 3);
    assert_ne!(controller.identify(3, 3)?, controller.identify(3, 1)?, "it has identifiers of its own");

    for verb in ["snapshot vol0@newer", "rm vol0@older -y", "rollback vol0@newer -y", "rm vol0@newer -y"] {
        queue.write(VOLUME, 0, &noise(verb.len() as u64, 2 * MIB))?;
        assert_protected(&mut controller, &mut queue, SNAPSHOT, &kept);
        appliance.succeed(&[&["volume"], &verb.split(' ').collect::<Vec<_>>()[..]].concat());
    }
    let listed = appliance.json(&["volume", "set", "vol0", "--host", ANNA]);
    assert_eq!(listed["exported_snapshots"]["kept"]["hosts"][0], ANNA);
    drop(server);

    let _server = appliance.serve();
    assert_eq!(appliance.connect_as(BERT).0.namespaces()?, [2], "the snapshot has its volume's hosts");
    let (mut controller, mut queue) = appliance.connect_as(ANNA);
    assert_protected(&mut controller, &mut queue, SNAPSHOT, &kept);
    assert!(appliance.fail(&["volume", "delete", "vol0@kept"]).contains(ANNA));
    assert_eq!(told_of(&appliance, &mut controller, &["volume", "delete", "vol0@kept", "-y"])?, 3);
    appliance.succeed(&["volume", "snapshot", "vol0@kept"]);
    assert_eq!(queue.statuses([SNAPSHOT.read(0, 4096)]), [INVALID_NAMESPACE]);
    Ok(())
}
