//! NVMe Copy, and snapshots through `wearless volume`.

use std::io;

use crate::common::appliance::{Appliance, SMALL_BLOCKS, VOLUME, VOLUME_BYTES};
use crate::common::initiator::{Bulk, FUA, Namespace, field, status};
use crate::common::{MIB, noise};

const SIZE_LIMIT: u16 = 0x183;
const OVERLAPPING: u16 = 0x187;

#[test]
fn a_copy_writes_no_data_and_both_sides_outlast_overwrites_cleaning_and_sigkill() -> io::Result<()> {
    const LEN: usize = 64 * MIB;
    // A stripe further on, so that each block's copy is in the other shard.
    const TARGET: u64 = (1 << 30) + (256 << 10);
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let written = |cause: &str| appliance.status()["written"][cause].as_u64().unwrap();
    let mut sides = [(0, noise(1, LEN)), (TARGET, noise(1, LEN))];
    queue.write(VOLUME, 0, &sides[0].1)?;
    queue.succeed(VOLUME.flush())?;
    let before = written("total");
    queue.succeed(VOLUME.copy(&[(0, LEN)], TARGET).with(12, FUA))?;
    let cost = written("total") - before;
    assert!(cost <= LEN as u64 / 50, "the copy wrote {cost} bytes");

    // Blocks of either side in turn, until zones with shared blocks in them have been cleaned.
    let mut rng = fastrand::Rng::with_seed(1);
    while written("cleaning") < 8 << 20 {
        let mut writes = std::collections::BTreeMap::new();
        for _ in 0..2000 {
            let ((offset, contents), at) = (&mut sides[rng.usize(..2)], rng.usize(..LEN / 8192) * 8192);
            rng.fill(&mut contents[at..][..4096]);
            writes.insert(*offset + at as u64, VOLUME.write(*offset + at as u64, &contents[at..][..4096]));
        }
        assert!(queue.run_all(writes.into_values())?.iter().all(|reply| reply.status == status::SUCCESS));
    }
    queue.succeed(VOLUME.flush())?;
    drop(server);

    appliance.succeed(&["check"]);
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    for (offset, contents) in sides {
        assert!(queue.read(VOLUME, offset, LEN)? == contents, "the side at {offset} has changed");
    }
    Ok(())
}

#[test]
fn copy_is_offered_gathers_its_ranges_and_refuses_bad_ones_whole() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    let (identity, namespace) = (controller.identify(1, 0)?, controller.identify(0, 1)?);
    assert_eq!((field(&identity, 520, 2) & 1 << 8, field(&identity, 534, 2)), (1 << 8, 1));
    assert_eq!([field(&namespace, 74, 2), field(&namespace, 76, 4), field(&namespace, 80, 1)], [65535, 1 << 20, 127]);

    let data = noise(1, 64 << 10);
    queue.write(SMALL_BLOCKS, 0, &data)?;
    queue.succeed(SMALL_BLOCKS.copy(&[(512, 20_480), (0, 1024), (4096, 8192)], (1 << 20) + 512))?;
    let expected = [&[0; 512], &data[512..][..20_480], &data[..1024], &data[4096..][..8192], &[0; 512]].concat();
    assert!(queue.read(SMALL_BLOCKS, 1 << 20, expected.len())? == expected);

    queue.write(VOLUME, 0, &data)?;
    let (good, target, last) = ((0, 4096), 1 << 20, VOLUME_BYTES - 4096);
    for (command, wanted) in [
        (VOLUME.copy(&[good, (target + 4096, 4096)], target), OVERLAPPING),
        (VOLUME.copy(&[(target - 4096, 8192)], target), OVERLAPPING),
        (VOLUME.copy(&[good, (last, 8192)], target), status::OUT_OF_RANGE),
        (VOLUME.copy(&[good, good], last), status::OUT_OF_RANGE),
        (VOLUME.copy(&[good], u64::MAX), status::OUT_OF_RANGE),
        (VOLUME.copy(&[good; 129], target), SIZE_LIMIT),
        (VOLUME.copy(&[(1 << 30, 256 * MIB)], target), SIZE_LIMIT),
        (VOLUME.copy(&[(0, 128 * MIB); 33], 1 << 30), SIZE_LIMIT),
        (VOLUME.copy(&[good], target).with(12, 1 << 8), status::INVALID_FIELD),
        (VOLUME.copy(&[good], target).with(12, 1), status::INVALID_DATA_LENGTH),
    ] {
        assert_eq!(queue.run(command)?.status, wanted);
    }
    assert!(queue.read(VOLUME, target, 4096)? == [0; 4096] && queue.read(VOLUME, last, 4096)? == [0; 4096]);
    Ok(())
}

#[test]
fn snapshots_are_taken_listed_cloned_rolled_back_and_deleted_while_serving() -> io::Result<()> {
    let appliance = Appliance::new();
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let (old, new) = (noise(1, 4 * MIB), noise(2, MIB));
    queue.write(VOLUME, 0, &old)?;
    appliance.succeed(&["volume", "snapshot", "vol0", "monday"]);
    queue.write(VOLUME, 0, &new)?;
    let listed = &appliance.json(&["volume", "list"])["volumes"][0];
    for it in [listed, &listed["snapshots"][0]] {
        assert_eq!((it["own"].as_u64(), it["shared"].as_u64()), (Some(1 << 20), Some(3 << 20)), "{it}");
    }
    let list = appliance.succeed(&["volume", "list"]);
    assert!(list.lines().any(|line| line.starts_with("vol0@monday ") && line.contains(" 20")), "{list}");
    assert!(appliance.fail(&["volume", "snapshot", "vol0", "monday"]).contains("already exists"));
    assert!(appliance.fail(&["volume", "rollback", "vol0", "monday"]).contains("--yes"));
    drop(server);

    let _server = appliance.serve();
    assert_eq!(appliance.json(&["volume", "clone", "vol0", "monday", "trial"])["nsid"], 3);
    let ((_controller, mut queue), clone) = (appliance.connect(), Namespace { nsid: 3, ..VOLUME });
    assert!(queue.read(clone, 0, old.len())? == old);
    assert!(appliance.succeed(&["status"]).contains("\"trial\": 4MiB of 8GiB in use: 4MiB in shared blocks"));
    queue.write(clone, MIB as u64, &new)?;
    queue.write(VOLUME, 2 * MIB as u64, &new)?;
    appliance.succeed(&["volume", "rollback", "vol0", "monday", "--yes"]);
    appliance.succeed(&["volume", "delete-snapshot", "vol0", "monday", "--yes"]);
    assert!(queue.read(VOLUME, 0, old.len())? == old);
    assert!(queue.read(clone, 0, old.len())? == [&old[..MIB], &new, &old[2 * MIB..]].concat());
    assert!(appliance.fail(&["volume", "rollback", "vol0", "monday", "--yes"]).contains("no snapshot named"));
    Ok(())
}
