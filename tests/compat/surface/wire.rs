//! The numbers of `docs/kv.md` that `tests/export/tables.rs` and `tests/export/bad_input.rs` do not spell out.

use std::{fs, io};

use rustix::process::Signal;
use wearless::Client;

use crate::common::appliance::{Appliance, TABLES_NQN, VOLUME};
use crate::common::initiator::{Bulk, Command, Queue, options};
use crate::common::noise;

fn with_table() -> Appliance {
    let appliance = Appliance::on("kind = 'file'\npath = 'pool.img'\nsize = '32MiB'");
    appliance.extend("", "[[table]]\nname = 't'");
    appliance
}

/// A stopped pool in which the first block of a volume is damaged, and the value of the key `a` too.
pub fn damaged() -> Appliance {
    let (appliance, bytes) = (with_table(), noise(1, 4096));
    let mut server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    queue.write(VOLUME, 0, &bytes).unwrap();
    Client::connect(&options(appliance.address)).unwrap().table("t").unwrap().put("a", &*bytes).unwrap();
    server.signal(Signal::TERM);
    assert!(server.wait().success());

    let path = appliance.folder().join("pool.img");
    let mut pool = fs::read(&path).unwrap();
    assert_eq!(pool.chunks_mut(4096).filter(|slot| **slot == bytes).map(|slot| slot[0] ^= 1).count(), 2);
    fs::write(path, pool).unwrap();
    appliance
}

/// Submits a request in one piece, and returns its status and its answer.
fn exchange(queue: &mut Queue, request: &[u8]) -> io::Result<(u16, Vec<u8>)> {
    let len = request.len() as u32;
    let reply = queue.run(Command::new(0x81, 1).with(10, len).with(12, len).sending(request.to_vec()))?;
    if reply.status != 0 || reply.value == 0 {
        return Ok((reply.status, Vec::new()));
    }
    let fetched = queue.succeed(Command::new(0x82, 1).with(10, 4096).receiving(4096))?;
    assert_eq!(fetched.value, reply.value);
    Ok((0, fetched.data[..reply.value as usize].to_vec()))
}

#[test]
fn the_vendor_requests_and_answers_keep_their_bytes() -> io::Result<()> {
    let appliance = with_table();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect_to(TABLES_NQN);
    let exchanges: [(&[u8], u16, &[u8]); 8] = [
        // Write: put `a` with no condition, and `b` if it does not exist. The second time, `b` exists.
        (b"\x03\x02\0\0\0\0\x01\0\0\0a\x01\x01\0\0\0A\x02\x01\0\0\0b\x01\x02\0\0\0BB", 0, b""),
        (b"\x03\x01\0\0\0\x02\x01\0\0\0b\0", 0x89, b""),
        // Get.
        (b"\x01\x01\0\0\0b", 0, b"BB"),
        // Exist.
        (b"\x02\x01\0\0\0a", 0, b""),
        (b"\x02\x01\0\0\0c", 0x87, b""),
        // Scan: all rows, those from `a` and below `b`, and the last one.
        (b"\x04\0\x09\0\0\0\0\0\0\0\0", 0, b"\x01\x02\0\0\0\x01\0\0\0a\x01\0\0\0A\x01\0\0\0b\x02\0\0\0BB"),
        (b"\x04\0\x09\0\0\0\x01\0\0\0a\x01\x01\0\0\0b", 0, b"\x01\x01\0\0\0\x01\0\0\0a\x01\0\0\0A"),
        (b"\x04\x01\x01\0\0\0\0\0\0\0\0", 0, b"\0\x01\0\0\0\x01\0\0\0b\x02\0\0\0BB"),
    ];
    for (request, status, answer) in exchanges {
        assert_eq!(exchange(&mut queue, request)?, (status, answer.to_vec()), "{}", request.escape_ascii());
    }
    Ok(())
}

#[test]
fn damage_and_a_full_pool_keep_their_statuses() -> io::Result<()> {
    let appliance = damaged();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect_to(TABLES_NQN);
    let retrieve = Command::new(0x02, 1).with(2, b'a'.into()).with(11, 1).with(10, 4096).receiving(4096);
    assert_eq!(queue.run(retrieve)?.status, 0x88);

    // These stores set bit 10 too, which forbids compression and is ignored.
    let value = noise(2, 128 << 10);
    let store =
        |key| Command::new(0x01, 1).with(2, key).with(11, 4 | 1 << 10).with(10, 128 << 10).sending(value.clone());
    let mut statuses = (0..256).map(|key| queue.run(store(key)).unwrap().status);
    assert_eq!((statuses.next(), statuses.find(|&status| status != 0)), (Some(0), Some(0x81)));
    Ok(())
}
