//! Malformed commands, wrong lengths and oversized requests get an error, while another client works on undisturbed.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{panic, thread};

use crate::common::appliance::{Appliance, NQN, SMALL_BLOCKS, TABLES_NQN, VOLUME};
use crate::common::initiator::{Bulk, Command, DISCOVERY_NQN, MAX_TRANSFER, connect, status};
use crate::common::noise;
use crate::common::process::PATIENCE;
use crate::tables::{fetch, retrieve, store, submit, with_table};

/// What the other client writes, so that it fills the buffers that all hosts share.
const MARK: &[u8; 8] = b"not ours";

fn beside_another_client(work: impl FnOnce(&Appliance) -> io::Result<()>) -> io::Result<()> {
    let appliance = with_table();
    appliance.extend("", "[[table]]\nname = 'other'");
    let (_server, done) = (appliance.serve(), AtomicBool::new(false));
    let (_controller, mut queue) = appliance.connect();
    let table = wearless::Client::connect(&crate::options(appliance.address)).unwrap().table("other").unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0.. {
                let data = MARK.repeat(if round % 2 == 0 { 1024 } else { MAX_TRANSFER / 8 });
                let is_last = done.load(Ordering::Relaxed);
                queue.write(SMALL_BLOCKS, 0, &data).unwrap();
                table.put([7; 20], &*data).unwrap();
                assert!(
                    queue.read(SMALL_BLOCKS, 0, data.len()).unwrap() == data
                        && table.get([7; 20]).unwrap() == Some(data)
                );
                if is_last {
                    break;
                }
            }
        });
        let result = panic::catch_unwind(panic::AssertUnwindSafe(|| work(&appliance)));
        done.store(true, Ordering::Relaxed);
        result.unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

#[test]
fn every_opcode_with_random_fields_is_answered_and_shows_no_foreign_bytes() -> io::Result<()> {
    const ASYNCHRONOUS_EVENT: u8 = 0x0c;
    const FABRICS: u8 = 0x7f;
    beside_another_client(|appliance| {
        let (mut rng, mut replies_with_data) = (fastrand::Rng::with_seed(1), 0);
        for (nqn, on_admin) in [(NQN, false), (TABLES_NQN, false), (NQN, true), (TABLES_NQN, true)] {
            let (mut controller, mut queue) = appliance.connect_to(nqn);
            let queue = if on_admin { &mut controller.admin } else { &mut queue };
            for opcode in
                (0..=u8::MAX).filter(|&opcode| opcode != FABRICS && (opcode, on_admin) != (ASYNCHRONOUS_EVENT, true))
            {
                for _ in 0..if opcode < 0x20 || opcode & 0xfc == 0x80 { 60 } else { 2 } {
                    let mut command =
                        Command::new(opcode, *rng.choice(&[0, 1, 1, 1, 1, 1, 1024, 1025, u32::MAX]).unwrap());
                    for dword in [2, 3, 4, 5, 10, 11, 12, 13, 14, 15] {
                        let (small, any) = (rng.u32(..34), rng.u32(..));
                        command = command.with(dword, *rng.choice(&[0, 0, 0, small, small, small, any]).unwrap());
                    }
                    let length = *rng.choice(&[0, 1, 512, 4096, 8192, MAX_TRANSFER]).unwrap();
                    let reply = queue.run(match opcode & 3 {
                        1 => command.sending(noise(rng.u64(..), length)),
                        2 => command.receiving(length),
                        _ => command,
                    })?;
                    assert!(!reply.data.windows(MARK.len()).any(|bytes| bytes == MARK), "opcode {opcode:#x}");
                    replies_with_data += usize::from(!reply.data.is_empty());
                }
            }
        }
        assert!(replies_with_data > 20, "{replies_with_data}");
        Ok(())
    })
}

#[test]
fn a_wrong_exchange_fails_alone() -> io::Result<()> {
    beside_another_client(|appliance| {
        let (mut controller, mut queue) = appliance.connect_to(TABLES_NQN);
        queue.succeed(store(b"k", b"value"))?;
        let whole = |request: &[u8]| submit(request, 0, request.len() as u32);
        let get = b"\x01\x01\0\0\0k";
        for (step, (command, expected)) in [
            (whole(b""), status::INVALID_FIELD),
            (whole(b"\x09"), status::INVALID_FIELD),
            (whole(b"\x01\xff\xff\xff\xffk"), status::INVALID_FIELD),
            (whole(b"\x03\xff\xff\xff\xff"), status::INVALID_FIELD),
            (whole(&[&b"\x01\x01\x04\0\0"[..], &[0; 1025]].concat()), status::INVALID_KEY_SIZE),
            (submit(get, 0, u32::MAX), status::INVALID_VALUE_SIZE),
            (submit(get, 0, 5), status::INVALID_FIELD),
            (whole(get).with(10, 64), status::INVALID_DATA_LENGTH),
            (submit(&get[2..], 2, 6), status::SEQUENCE_ERROR),
            (fetch(8), status::SEQUENCE_ERROR),
            (submit(&get[..2], 0, 6), status::SUCCESS),
            (submit(&get[3..], 3, 6), status::SEQUENCE_ERROR),
            (whole(get), status::SUCCESS),
            (fetch(8).with(11, 6), status::INVALID_FIELD),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(queue.run(command)?.status, expected, "step {step}");
        }

        // An answer is for any queue of its controller, under its tag, once.
        let (stranger, mut strangers_queue) = appliance.connect_to(TABLES_NQN);
        assert_eq!(queue.succeed(whole(get))?.value, 5);
        assert_eq!(strangers_queue.run(fetch(8))?.status, status::SEQUENCE_ERROR);
        assert_eq!(queue.run(fetch(8).with(14, 1))?.status, status::SEQUENCE_ERROR);
        let mut second_queue = controller.io_queue()?;
        assert_eq!(second_queue.succeed(fetch(8))?.data, b"value\0\0\0");
        assert_eq!(queue.run(fetch(8))?.status, status::SEQUENCE_ERROR);

        // A host that begins long requests and never ends them keeps only other long ones out, and only while it stays.
        for tag in 0..2 {
            strangers_queue.succeed(submit(b"\x03", 0, 32 << 20).with(14, tag))?;
        }
        let reply = queue.run(submit(b"\x03", 0, 1 << 20))?;
        assert_eq!((reply.status, reply.do_not_retry), (status::INTERRUPTED, false));
        assert_eq!(queue.succeed(whole(get))?.value, 5);
        drop((stranger, strangers_queue));
        crate::tables::table(appliance).put("long", vec![0; 1 << 20]).unwrap();
        Ok(())
    })
}

#[test]
fn a_broken_connection_or_admin_request_fails_alone() -> io::Result<()> {
    beside_another_client(|appliance| {
        for nqn in [NQN, TABLES_NQN] {
            let (_controller, mut queue) = appliance.connect_to(nqn);
            let error = queue.run(retrieve(b"k", 2 * MAX_TRANSFER)).err().unwrap();
            assert!(error.to_string().contains("ended the connection"), "{error}");
        }
        for seed in 0..20 {
            let mut stream = TcpStream::connect(appliance.address)?;
            stream.write_all(&noise(seed, 200))?;
            let mut kind = [0];
            stream.read_exact(&mut kind)?;
            assert_eq!(kind, [3], "a request to terminate");
        }

        let create = |fields: &str| format!(r#"{{"command":"create_volume",{fields}}}"#);
        for (request, complaint) in [
            (create(r#""name":"v""#), "size"),
            (create(r#""name":"v","size":-1"#), "bad request"),
            (create(r#""name":"v","size":4097"#), "multiple"),
            (create(r#""name":"v","size":18446744073709551615"#), "too large"),
            (create(r#""name":"v","size":4096,"block_size":0"#), "block size"),
            (create(r#""name":"v","size":4096,"host":["nqn.2026-12.test.example:a"]"#), "unknown field"),
            (create(r#""name":"v","size":4096,"hosts":["a\u0000"]"#), "control character"),
            (create(r#""name":"a\nb","size":4096"#), "control"),
            (create(&format!(r#""name":"{}","size":4096"#, "v".repeat(5000))), "5000 bytes"),
            (create(&format!(r#""name":"{}","size":4096"#, "v".repeat(66_000))), "longer than"),
            (format!(r#"{{"command":"delete_table","name":"{}"}}"#, "v".repeat(5000)), "error"),
            (r#"{"command":"grow_volume","name":"vol0","size":0}"#.into(), "error"),
            (r#"{"command":"grow_volume","name":"vol0","size":18446744073709551615,"relative":true}"#.into(), "large"),
            (r#"{"command":"set_volume","name":"vol0","max_bandwidth":1}"#.into(), "128KiB"),
            (r#"{"command":"set_volume","name":"vol0","max_ops":1}"#.into(), "unknown field"),
            (r#"{"command":"set_table","name":"t","read_only":true}"#.into(), "has no `read_only`"),
            (r#"{"command":"rename_volume","name":"vol0","new_name":""}"#.into(), "name"),
            (r#"{"command":"rename_volume","name":"vol0","new_name":"small-blocks"}"#.into(), "already exists"),
            (r#"{"command":"add_host","nqn":""}"#.into(), "1 to 223 bytes"),
            (r#"{"command":"add_host","nqn":"a","secret_file":"missing.key"}"#.into(), "cannot read the secret"),
        ] {
            let reply = appliance.ask(request).to_string();
            assert!(reply.starts_with(r#"{"error""#) && reply.contains(complaint), "{reply}");
        }
        assert_eq!(appliance.json(&["volume", "list"])["volumes"].as_array().unwrap().len(), 2);
        Ok(())
    })
}

#[test]
fn commands_that_end_or_abort_others_harm_only_their_own_host() -> io::Result<()> {
    beside_another_client(|appliance| {
        for _ in 0..30 {
            // The first command ends the connection, while the second has been given its buffer too.
            let mut discovery = connect(&crate::options(appliance.address), DISCOVERY_NQN)?;
            let authentication = Command::fabrics(0x06).with(10, 0xe9_01_01_00).with(11, 4).receiving(4);
            for command in [authentication, Command::new(0x06, 0).with(10, 1).receiving(4096)] {
                discovery.admin.submit(command)?;
            }
            // Whether it is still answered does not matter.
            _ = discovery.admin.next_reply();

            // Writes that wait for their data are cancelled and aborted, and then their connection goes.
            let (mut controller, mut queue) = appliance.connect();
            for _ in 0..100 {
                queue.submit(VOLUME.write(0, &[1; MAX_TRANSFER]))?;
            }
            let cancel = controller.io_queue()?.run(Command::new(0x18, u32::MAX).with(10, 1).with(11, 1))?;
            assert_eq!(cancel.status, status::INVALID_OPCODE);
            for id in [1, 2, 99, 100] {
                controller.admin.submit(Command::new(0x08, 0).with(10, id << 16 | 1))?;
            }
            drop(queue);
            (0..4).try_for_each(|_| controller.admin.next_reply().map(drop))?;
        }
        Ok(())
    })
}

const TERMINATION: u8 = 3;
const DATA_TO_CONTROLLER: u8 = 6;

/// A peer that has exchanged greetings, and sent no Connect.
pub struct Stranger(TcpStream);

impl Stranger {
    pub fn new(appliance: &Appliance) -> io::Result<Self> {
        let mut stranger = Self(TcpStream::connect(appliance.address)?);
        stranger.0.set_read_timeout(Some(PATIENCE))?;
        stranger.send(0, &[0; 30], &[])?;
        stranger.0.read_exact(&mut [0; 128]).map(|()| stranger)
    }

    fn send(&mut self, kind: u8, dwords: &[u32], data: &[u8]) -> io::Result<()> {
        let header = 8 + 4 * dwords.len() as u8;
        let common = u32::from_le_bytes([kind, 0, header, if data.is_empty() { 0 } else { header }]);
        let dwords = [&[common, u32::from(header) + data.len() as u32], dwords].concat();
        self.0.write_all(&dwords.iter().flat_map(|dword| dword.to_le_bytes()).chain(data.to_vec()).collect::<Vec<_>>())
    }

    pub fn wait_until_dropped(&mut self) -> io::Result<()> {
        self.0.read(&mut [0]).map(|bytes| assert_eq!(bytes, 0))
    }

    /// Starts a long write, and returns the tag under which its data is asked for.
    fn begin_write(&mut self) -> io::Result<u32> {
        let (mut command, mut ready) = ([0; 16], [0; 24]);
        (command[0], command[8], command[9]) = (0x4001, MAX_TRANSFER as u32, 0x5a << 24);
        self.send(4, &command, &[])?;
        self.0.read_exact(&mut ready).map(|()| u16::from_le_bytes([ready[10], ready[11]]).into())
    }
}

#[test]
fn data_that_does_not_fit_its_command_ends_the_connection() -> io::Result<()> {
    beside_another_client(|appliance| {
        // The first length wraps around to just inside the buffer.
        for (has_tag, length) in [(true, u32::MAX - 2047), (true, MAX_TRANSFER as u32), (true, 0), (false, 4096)] {
            let mut stranger = Stranger::new(appliance)?;
            let tag = stranger.begin_write()? << 16;
            stranger.send(DATA_TO_CONTROLLER, &[tag, 0, 4096, 0], &[1; 4096])?;
            stranger.send(DATA_TO_CONTROLLER, &[if has_tag { tag } else { 0 }, 4096, length, 0], &[])?;
            let mut kind = [0];
            stranger.0.read_exact(&mut kind).expect("the server is waiting for that much data");
            assert_eq!(kind, [TERMINATION]);
        }
        Ok(())
    })
}

#[test]
fn peers_that_never_connect_lose_their_place_and_their_buffers() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let mut idle = (0..400).map(|_| Stranger::new(&appliance)).collect::<io::Result<Vec<_>>>()?;
    idle[0].wait_until_dropped()?;
    appliance.connect().1.write(SMALL_BLOCKS, 0, &noise(1, MAX_TRANSFER))?;

    let mut stalled = Stranger::new(&appliance)?;
    stalled.begin_write()?;
    stalled.wait_until_dropped()?;
    assert!(queue.read(SMALL_BLOCKS, 0, MAX_TRANSFER)? == noise(1, MAX_TRANSFER), "an idle host stays connected");
    Ok(())
}
