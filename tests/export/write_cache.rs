//! What is durable when it is answered, and what hosts and operators are told of that.

use std::io;

use super::*;
use crate::common::initiator::{Namespace, disable_write_cache, has_write_cache_on, shut_down};

#[test]
fn each_way_of_making_a_write_durable_survives_sigkill() -> io::Result<()> {
    let appliance = Appliance::new();
    let ways = ["FUA", "Flush", "write cache off", "write cache off afterwards", "shutdown"];
    let place = |index: usize| (index * MIB) as u64;
    let data = |index: usize| noise(index as u64, MAX_TRANSFER);
    for (index, way) in ways.into_iter().enumerate() {
        let server = appliance.serve();
        let (mut controller, mut queue) = appliance.connect();
        let write = VOLUME.write(place(index), &data(index));
        if way == "write cache off" {
            disable_write_cache(&mut controller)?;
        }
        queue.succeed(if way == "FUA" { write.with(12, FUA) } else { write })?;
        match way {
            "Flush" => _ = queue.succeed(VOLUME.flush())?,
            "write cache off afterwards" => disable_write_cache(&mut controller)?,
            "shutdown" => assert!(shut_down(&mut controller)?),
            _ => {}
        }
        assert_eq!(has_write_cache_on(&mut controller)?, !way.contains("cache off"));
        // While the connection is still open, as closing it would flush.
        drop(server);
    }
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    for (index, way) in ways.into_iter().enumerate() {
        assert!(queue.read(VOLUME, place(index), MAX_TRANSFER)? == data(index), "{way}");
    }
    Ok(())
}

/// Whether the controller says that it has a write cache, whether that is on, and whether each namespace says so.
fn caches<const N: usize>(controller: &mut Controller, nsids: [u32; N]) -> ([bool; 2], [bool; N]) {
    let own =
        [controller.identify(IDENTIFY_CONTROLLER, 0).unwrap()[525] & 1 != 0, has_write_cache_on(controller).unwrap()];
    (own, nsids.map(|nsid| controller.identify(IDENTIFY_ANY_NAMESPACE, nsid).unwrap()[0] & 1 << 5 == 0))
}

fn connect_lines(output: &str) -> Vec<String> {
    let lines = output.lines().filter(|line| line.starts_with("nvme connect"));
    lines.map(|line| line.split_once(NQN).unwrap().1.to_owned()).collect()
}

#[test]
fn a_new_volume_has_no_write_cache_says_so_and_keeps_every_change() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.replace_in_config("write_cache = true", "");
    let server = appliance.serve();
    assert_eq!(connect_lines(&server.output()), [""]);
    assert_eq!(appliance.json(&["volume", "create", "later", "--size", "1M"])["write_cache"], false);
    let (mut controller, mut queue) = appliance.connect();
    assert_eq!(caches(&mut controller, [1, 2, 3]), ([false; 2], [false; 3]));
    let mut expected = noise(4, MAX_TRANSFER);
    queue.succeed(VOLUME.write(0, &expected))?;
    drop(server);

    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    queue.succeed(VOLUME.deallocate(&[(0, 8192)]))?;
    expected[..8192].fill(0);
    drop(server);

    let _server = appliance.serve();
    assert!(appliance.connect().1.read(VOLUME, 0, MAX_TRANSFER)? == expected);
    Ok(())
}

#[test]
fn a_volume_keeps_its_write_cache_until_the_config_says_otherwise_and_others_stay_durable() -> io::Result<()> {
    let appliance = Appliance::new();
    drop(appliance.serve());
    appliance.replace_in_config("write_cache = true", "# silent");
    let server = appliance.serve();
    assert_eq!(connect_lines(&server.output()), [" --ctrl-loss-tmo=0", ""]);
    assert!(server.output().contains(r#"a crash loses the unflushed writes to "vol0","#), "{}", server.output());
    let (mut controller, mut queue) = appliance.connect();
    assert_eq!(caches(&mut controller, [1, 2]), ([true; 2], [true, false]));
    queue.succeed(SMALL_BLOCKS.write(512, &noise(1, 512)))?;
    drop(server);

    appliance.replace_in_config("# silent", "write_cache = false");
    let server = appliance.serve();
    assert!(connect_lines(&server.output()) == [""] && !server.output().contains("a crash loses"));
    assert!(appliance.connect().1.read(SMALL_BLOCKS, 512, 512)? == noise(1, 512));
    Ok(())
}

#[test]
fn a_host_that_was_told_of_no_cache_gets_none_from_a_later_volume() -> io::Result<()> {
    let appliance = Appliance::new();
    appliance.replace_in_config("write_cache = true", "");
    let server = appliance.serve();
    let (mut earlier, mut queue) = appliance.connect();
    assert_eq!(appliance.json(&["volume", "create", "cached", "--size", "1M", "--write-cache"])["write_cache"], true);
    assert_eq!(caches(&mut earlier, [1, 3]), ([false; 2], [false; 2]));
    assert_eq!(caches(&mut appliance.connect().0, [1, 3]), ([true; 2], [false, true]));

    let cached = Namespace { nsid: 3, block_bytes: 4096 };
    queue.succeed(cached.write(0, &noise(2, 4096)))?;
    drop(server);
    let _server = appliance.serve();
    assert!(appliance.connect().1.read(cached, 0, 4096)? == noise(2, 4096));
    Ok(())
}
