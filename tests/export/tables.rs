//! Tables over the wire. Commands are built here from the specification's numbers, and not by the client's code.

use std::collections::BTreeMap;
use std::{fs, io, thread};

use serde_json::json;
use wearless::{Batch, Client, Error, RemoteScan, RemoteTable, Table};

use crate::common::appliance::{Appliance, NQN, TABLES_NQN};
use crate::common::initiator::{Command, MAX_TRANSFER, field, options, status};
use crate::common::noise;

const MUST_EXIST: u32 = 1 << 8;
const MUST_NOT_EXIST: u32 = 1 << 9;

pub fn with_table() -> Appliance {
    let appliance = Appliance::new();
    appliance.extend("", "[[table]]\nname = 't'");
    appliance
}

pub fn table(appliance: &Appliance) -> RemoteTable {
    Client::connect(&options(appliance.address)).unwrap().table("t").unwrap()
}

fn keyed(opcode: u8, key: &[u8]) -> Command {
    let padded = [key, &[0; 16]].concat();
    let command = Command::new(opcode, 1).with(11, key.len() as u32);
    (0..)
        .zip([2, 3, 14, 15])
        .fold(command, |command, (at, dword)| command.with(dword, field(&padded, 4 * at, 4) as u32))
}

pub fn store(key: &[u8], value: &[u8]) -> Command {
    keyed(0x01, key).with(10, value.len() as u32).sending(value.to_vec())
}

pub fn retrieve(key: &[u8], bytes: usize) -> Command {
    keyed(0x02, key).with(10, bytes as u32).receiving(bytes)
}

/// A piece, at `offset`, of a request of `length` bytes.
pub fn submit(piece: &[u8], offset: u32, length: u32) -> Command {
    Command::new(0x81, 1).with(10, piece.len() as u32).with(11, offset).with(12, length).sending(piece.to_vec())
}

pub fn fetch(bytes: usize) -> Command {
    Command::new(0x82, 1).with(10, bytes as u32).receiving(bytes)
}

#[test]
fn the_standard_commands_give_the_standard_statuses() -> io::Result<()> {
    let appliance = with_table();
    let _server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect_to(TABLES_NQN);
    let (key, long) = (b"sixteen byte key", noise(1, MAX_TRANSFER));
    let (delete, exist) = (|key| keyed(0x10, key), |key| keyed(0x14, key));
    for (step, (command, expected)) in [
        (retrieve(key, 64), status::NO_SUCH_KEY),
        (exist(key), status::NO_SUCH_KEY),
        (delete(key), status::SUCCESS),
        (store(key, b"a").with(11, MUST_EXIST), status::NO_SUCH_KEY),
        (store(key, b"b").with(11, MUST_NOT_EXIST), status::SUCCESS),
        (store(key, b"c").with(11, MUST_NOT_EXIST), status::KEY_EXISTS),
        (store(key, &long).with(11, MUST_EXIST), status::SUCCESS),
        (store(key, b"d").with(11, MUST_EXIST | MUST_NOT_EXIST), status::INVALID_FIELD),
        (exist(key), status::SUCCESS),
        (exist(&key[..15]), status::NO_SUCH_KEY),
        (store(b"empty", b""), status::SUCCESS),
        (store(b"", b"e"), status::INVALID_KEY_SIZE),
        (store(&[1; 17], b"f"), status::INVALID_KEY_SIZE),
        (store(key, b"g").with(10, 1 << 20), status::INVALID_VALUE_SIZE),
        (store(key, b"h").with(10, 64), status::INVALID_DATA_LENGTH),
        (retrieve(key, 64).with(10, 4096), status::INVALID_DATA_LENGTH),
        (Command::new(0x00, 1), status::SUCCESS),
        (Command::new(0x08, 1), status::INVALID_OPCODE),
        (Command::new(0x14, 2).with(11, 1), status::INVALID_NAMESPACE),
    ]
    .into_iter()
    .enumerate()
    {
        let reply = queue.run(command)?;
        assert_eq!((reply.status, reply.do_not_retry), (expected, expected != status::SUCCESS), "step {step}");
    }
    for (key, bytes, length, data) in [
        (&key[..], MAX_TRANSFER, MAX_TRANSFER, &long[..]),
        (key, 100, MAX_TRANSFER, &long[..100]),
        (key, 0, MAX_TRANSFER, &[]),
        (b"empty", MAX_TRANSFER, 0, &[0; MAX_TRANSFER]),
    ] {
        let reply = queue.succeed(retrieve(key, bytes))?;
        assert!((reply.value as usize, &reply.data[..]) == (length, data));
    }

    // List leaves out what no standard command could name, and returns only whole keys.
    table(&appliance).put("f".repeat(17), "").unwrap();
    let mut list = |from, bytes| queue.succeed(keyed(0x06, from).with(10, bytes as u32).receiving(bytes)).unwrap().data;
    assert_eq!(list(b"", 36), b"\x02\0\0\0\x05\0empty\0\x10\0sixteen byte key\0\0\0\0\0\0");
    assert_eq!(list(b"empty", 16), b"\x01\0\0\0\x05\0empty\0\0\0\0\0");
    assert_eq!(list(b"t", 8), [0; 8]);

    controller.admin.succeed(Command::new(0x09, 1).with(10, 0x20).with(11, 1))?;
    assert_eq!(controller.admin.succeed(Command::new(0x0a, 1).with(10, 0x20))?.value, 1);
    assert_eq!([queue.run(delete(key))?.status, queue.run(delete(key))?.status], [0, status::NO_SUCH_KEY]);
    Ok(())
}

#[test]
fn identify_tells_of_a_key_value_namespace() -> io::Result<()> {
    const OF_TABLES: u32 = 1 << 24;
    let appliance = with_table();
    let mut server = appliance.serve();
    let (mut controller, _) = appliance.connect_to(TABLES_NQN);
    assert_eq!(controller.configuration >> 4 & 7, 6, "the controller offers other command sets");
    assert_eq!(controller.identify(0x1c, 0)?[0], 0b10);
    assert_eq!(controller.identify(7 | OF_TABLES, 0)?[..8], [1, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(controller.identify(3, 1)?[52..58], [4, 1, 0, 0, 1, 0]);
    assert!(controller.identify(0, 1).unwrap_err().to_string().contains("0x12c"));
    let data = controller.identify(1, 0)?;
    assert_eq!((field(&data, 520, 2), data[525] & 1), (0, 0), "no block commands and no write cache");
    let effects = controller.log_page(0x05, 4096)?;
    let supported: Vec<_> = (0..256).filter(|opcode| effects[1024 + 4 * opcode] & 1 != 0).collect();
    assert_eq!(supported, [0x00, 0x01, 0x02, 0x06, 0x10, 0x14, 0x81, 0x82]);

    table(&appliance).put("large", noise(1, 1 << 20)).unwrap();
    server.wait_until(|_| field(&controller.identify(5 | OF_TABLES, 1).unwrap(), 16, 8) >= 1 << 20);
    let data = controller.identify(5 | OF_TABLES, 1)?;
    assert!((100 << 20..=appliance.capacity()).contains(&field(&data, 0, 8)));
    assert_eq!((field(&data, 72, 2), field(&data, 76, 4), &data[3840..3843]), (16, 128 << 10, &b"\x01t\0"[..]));
    assert_eq!(data[48..64], controller.identify(3, 1)?[16..32]);
    Ok(())
}

#[test]
fn the_client_agrees_with_a_map_and_loses_nothing_to_sigkill() -> wearless::Result<()> {
    let appliance = with_table();
    let server = appliance.serve();
    let (remote, mut model, mut rng) = (table(&appliance), BTreeMap::new(), fastrand::Rng::with_seed(1));
    for round in 0..300 {
        let mut key = || noise(rng.u64(..12), *rng.choice(&[0, 1, 16, 17, Table::MAX_KEY_BYTES]).unwrap());
        let (key, other) = (key(), key());
        let value = noise(round, *rng.choice(&[0, 9, 9, 4096, 4097, MAX_TRANSFER, MAX_TRANSFER + 1]).unwrap());
        assert!(remote.get(&*key)?.as_ref() == model.get(&key));
        assert_eq!(remote.contains(&*other)?, model.contains_key(&other));
        let is_there = model.contains_key(&key);
        let is_stored = match rng.u8(..5) {
            0 => remote.insert(&*key, &*value).inspect(|&done| assert_eq!(done, !is_there))?,
            1 => remote.replace(&*key, &*value).inspect(|&done| assert_eq!(done, is_there))?,
            2 => remote.put(&*key, &*value).map(|()| true)?,
            3 => remote.delete(&*other).map(|()| model.remove(&other)).map(|_| false)?,
            _ => {
                let mut batch = Batch::new();
                batch.delete(&*other).put(&*key, "first").put(&*key, &*value);
                remote.write(batch).map(|()| model.remove(&other)).map(|_| true)?
            }
        };
        if is_stored {
            model.insert(key, value);
        }
    }
    let (mut batch, largest) = (Batch::new(), noise(0, Table::MAX_VALUE_BYTES));
    for (key, value) in
        (1..Batch::MAX_UPDATES).map(|row| (format!("row{row:04}"), vec![7; 200])).chain([("z".into(), largest)])
    {
        batch.put(&*key, &*value);
        model.insert(key.into(), value);
    }
    remote.write(batch)?;
    assert!(matches!(remote.put("z", vec![0; Table::MAX_VALUE_BYTES + 1]), Err(Error::Limit { .. })));
    assert!(matches!(remote.get(vec![0; Table::MAX_KEY_BYTES + 1]), Err(Error::Limit { .. })));
    drop(server);
    assert!(matches!(remote.get("z"), Err(Error::Connection { .. })));

    let _server = appliance.serve();
    let (remote, rows) = (table(&appliance), Vec::from_iter(model));
    let all = |scan: RemoteScan| scan.collect::<wearless::Result<Vec<_>>>();
    assert!(all(remote.scan_prefix(""))? == rows);
    assert!(
        all(remote.scan_prefix("row").reverse())?.iter().eq(rows.iter().rev().filter(|row| row.0.starts_with(b"row")))
    );
    let keys = |scan| all(scan).map(|rows| rows.into_iter().map(|(key, _)| key).collect::<Vec<_>>());
    assert_eq!(keys(remote.scan("row0007"..="row0008"))?, [b"row0007", b"row0008"]);
    assert_eq!(keys(remote.scan(.."row0008").reverse().limit(2))?, [b"row0007", b"row0006"]);
    Ok(())
}

#[test]
fn conditions_are_atomic_among_hosts_and_within_a_batch() -> io::Result<()> {
    let appliance = with_table();
    let _server = appliance.serve();
    let race = |host: u8| {
        let remote = table(&appliance);
        (0..100u8).filter(|&key| remote.insert([key], [host]).unwrap()).map(|key| (vec![key], vec![host])).collect()
    };
    let won: [Vec<_>; 4] = thread::scope(|scope| {
        [0, 1, 2, 3].map(|host| scope.spawn(move || race(host))).map(|host| host.join().unwrap())
    });
    let mut won = won.concat();
    won.sort();
    let remote = table(&appliance);
    assert_eq!(remote.scan_prefix("").map(Result::unwrap).collect::<Vec<_>>(), won);

    // Deletes every key, and ends with a put of key 200, which must exist and does not.
    let deletes = (0..100).flat_map(|key| [0, 1, 0, 0, 0, key, 0]);
    let batch: Vec<u8> =
        [3, 101, 0, 0, 0].into_iter().chain(deletes).chain([1, 1, 0, 0, 0, 200, 1, 0, 0, 0, 0]).collect();
    let (_controller, mut queue) = appliance.connect_to(TABLES_NQN);
    assert_eq!(queue.run(submit(&batch, 0, batch.len() as u32))?.status, status::NO_SUCH_KEY);
    assert_eq!(remote.scan_prefix("").count(), 100);
    remote.put([200], "old").unwrap();
    queue.succeed(submit(&batch, 0, batch.len() as u32))?;
    assert_eq!(remote.scan_prefix("").collect::<Vec<_>>(), [Ok((vec![200], Vec::new()))]);
    Ok(())
}

#[test]
fn the_kv_verbs_keep_every_byte() {
    let appliance = with_table();
    // With the default NQN, which nothing may follow.
    let config = fs::read_to_string(appliance.folder().join("wearless.toml")).unwrap();
    appliance.configure(&config.replace(&format!("nqn = {NQN:?}"), ""));
    assert!(appliance.fail(&["kv", "get", "sky"]).contains("no server is running"));
    let _server = appliance.serve();
    let kv = |words: &[&str]| appliance.succeed(&[&["kv"], words].concat());

    assert_eq!(kv(&["put", "sky", "blü\te\n"]), "");
    assert_eq!(kv(&["get", "sky"]), "blü\te\n");
    assert!(appliance.fail(&["kv", "put", "sky", "red", "--must-not-exist"]).contains("already has the key \"sky\""));
    assert!(appliance.fail(&["kv", "put", "sea", "red", "--must-exist"]).contains("has no key \"sea\""));
    kv(&["put", "--hex", "73ff", "00"]);
    assert_eq!(kv(&["scan", "--prefix", "s"]), "sky\tblü\\te\\n\ns\\xff\t\\x00\n");
    let rows = appliance.json(&["kv", "scan", "--reverse", "--limit", "1"]);
    assert_eq!(rows, json!({ "rows": [{ "key_hex": "73ff", "value": "\0" }] }));

    let (file, bytes) = (appliance.folder().join("value"), noise(1, 300_000));
    fs::write(&file, &bytes).unwrap();
    assert!(appliance.command(&["kv", "put", "file"]).stdin(fs::File::open(file).unwrap()).status().unwrap().success());
    let mut elsewhere = std::process::Command::new(crate::common::appliance::BINARY);
    elsewhere.args(["kv", "get", "file", "--address", &appliance.address.to_string()]);
    assert!(elsewhere.output().unwrap().stdout == bytes);

    kv(&["delete", "sky"]);
    assert!(appliance.fail(&["kv", "get", "sky"]).contains("has no key"));
    appliance.succeed(&["table", "create", "second"]);
    assert!(appliance.fail(&["kv", "scan"]).contains("--table"));
    assert_eq!(kv(&["scan", "--table", "second"]), "");
}

#[test]
fn list_finds_short_keys_among_pages_of_long_ones() -> io::Result<()> {
    let appliance = with_table();
    let _server = appliance.serve();
    let mut batch = Batch::new();
    for number in 0..1000u32 {
        batch.put([&number.to_be_bytes()[..], &[0; 16][..if number % 333 == 0 { 0 } else { 16 }]].concat(), "value");
    }
    table(&appliance).write(batch).unwrap();
    let list = appliance.connect_to(TABLES_NQN).1.succeed(keyed(0x06, b"").with(10, 512).receiving(512))?.data;
    let keys = list[4..].chunks(8).take(field(&list, 0, 4) as usize).map(|entry| entry[2..6].to_vec());
    assert_eq!(keys.collect::<Vec<_>>(), [0u32, 333, 666, 999].map(u32::to_be_bytes));
    Ok(())
}
