//! A small NVMe/TCP host, written from the specification and sharing no code with the target.
//!
//! A broken connection is an `io::Error`, so that tests can kill the server under load. Anything that breaks the
//! protocol panics.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::process::PATIENCE;

pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
/// The most commands that a queue takes at once.
pub const DEPTH: usize = 127;
/// The most bytes in one command.
pub const MAX_TRANSFER: usize = 128 << 10;

const HOST_NQN: &str = "nqn.2026-12.test.example:host";
const IN_CAPSULE_BYTES: usize = 4096;
const FUA: u32 = 1 << 30;

/// The status code type in the upper byte, and the code in the lower.
pub mod status {
    pub const SUCCESS: u16 = 0x000;
    pub const INVALID_OPCODE: u16 = 0x001;
    pub const INVALID_DATA_LENGTH: u16 = 0x00f;
    pub const OUT_OF_RANGE: u16 = 0x080;
    pub const CAPACITY_EXCEEDED: u16 = 0x081;
}

mod pdu {
    pub const CONNECTION_REQUEST: u8 = 0;
    pub const CONNECTION_RESPONSE: u8 = 1;
    pub const COMMAND: u8 = 4;
    pub const RESPONSE: u8 = 5;
    pub const DATA_TO_CONTROLLER: u8 = 6;
    pub const DATA_TO_HOST: u8 = 7;
    pub const READY_TO_TRANSFER: u8 = 9;

    pub const LAST: u8 = 1 << 2;
    pub const IMPLIES_SUCCESS: u8 = 1 << 3;
}

/// A little-endian number of `width` bytes.
pub fn field(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[derive(Clone, Default)]
pub struct Command {
    dwords: [u32; 16],
    sends: Vec<u8>,
    receives: usize,
}

impl Command {
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self::default().with(0, opcode.into()).with(1, nsid)
    }

    /// Sets bits in a dword.
    pub fn with(mut self, dword: usize, bits: u32) -> Self {
        self.dwords[dword] |= bits;
        self
    }

    pub fn sending(self, sends: Vec<u8>) -> Self {
        Self { sends, ..self }
    }

    pub fn receiving(self, receives: usize) -> Self {
        Self { receives, ..self }
    }

    pub fn with_fua(self) -> Self {
        self.with(12, FUA)
    }

    fn fabrics(kind: u8) -> Self {
        Self::new(0x7f, kind.into())
    }
}

/// Makes the I/O commands of one namespace, from offsets and lengths in bytes.
#[derive(Clone, Copy)]
pub struct Namespace {
    pub nsid: u32,
    pub block_bytes: u64,
}

impl Namespace {
    fn on(self, opcode: u8, offset: u64, length: usize) -> Command {
        let (block, blocks) = (offset / self.block_bytes, length as u64 / self.block_bytes);
        Command::new(opcode, self.nsid)
            .with(10, block as u32)
            .with(11, (block >> 32) as u32)
            .with(12, blocks as u32 - 1)
    }

    pub fn read(self, offset: u64, length: usize) -> Command {
        self.on(0x02, offset, length).receiving(length)
    }

    pub fn write(self, offset: u64, data: &[u8]) -> Command {
        self.on(0x01, offset, data.len()).sending(data.to_vec())
    }

    pub fn write_zeroes(self, offset: u64, length: usize, deallocate: bool) -> Command {
        self.on(0x08, offset, length).with(12, u32::from(deallocate) << 25)
    }

    pub fn flush(self) -> Command {
        Command::new(0x00, self.nsid)
    }

    /// Each range is an offset and a length.
    pub fn deallocate(self, ranges: &[(u64, u64)]) -> Command {
        let entry = |(offset, length): &(u64, u64)| {
            (u128::from(offset / self.block_bytes) << 64 | u128::from(length / self.block_bytes) << 32).to_le_bytes()
        };
        let command = Command::new(0x09, self.nsid).with(10, ranges.len() as u32 - 1).with(11, 1 << 2);
        command.sending(ranges.iter().flat_map(entry).collect())
    }
}

pub struct Reply {
    /// What [`Queue::submit`] returned.
    pub id: u16,
    pub status: u16,
    pub do_not_retry: bool,
    pub value: u64,
    pub data: Vec<u8>,
}

/// One connection.
pub struct Queue {
    stream: BufReader<TcpStream>,
    /// The data of each command in flight: what is to be sent, or what has been received.
    in_flight: HashMap<u16, Vec<u8>>,
    next_id: u16,
}

impl Queue {
    /// Returns the queue with the id of its controller.
    fn connect(address: SocketAddr, nqn: &str, queue_id: u16, controller_id: u16) -> io::Result<(Self, u16)> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut queue = Self { stream: BufReader::new(stream), in_flight: HashMap::new(), next_id: 0 };
        queue.send(pdu::CONNECTION_REQUEST, 0, &[0; 120], &[])?;
        assert_eq!(queue.receive()?[0], pdu::CONNECTION_RESPONSE);

        let mut data = vec![0; 1024];
        data[..16].fill(1);
        data[16..18].copy_from_slice(&controller_id.to_le_bytes());
        data[256..][..nqn.len()].copy_from_slice(nqn.as_bytes());
        data[512..][..HOST_NQN.len()].copy_from_slice(HOST_NQN.as_bytes());
        let depth = if queue_id == 0 { 31 } else { DEPTH as u32 };
        let connect = Command::fabrics(1).with(10, u32::from(queue_id) << 16).with(11, depth).sending(data);
        let controller_id = queue.succeed(connect)?.value as u16;
        Ok((queue, controller_id))
    }

    fn send(&mut self, kind: u8, flags: u8, header: &[u8], data: &[u8]) -> io::Result<()> {
        let header_bytes = 8 + header.len() as u8;
        let common = [kind, flags, header_bytes, if data.is_empty() { 0 } else { header_bytes }];
        let length = (u32::from(header_bytes) + data.len() as u32).to_le_bytes();
        self.stream.get_mut().write_all(&[&common, &length, header, data].concat())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let mut pdu = vec![0; 8];
        self.stream.read_exact(&mut pdu)?;
        pdu.resize(field(&pdu, 4, 4) as usize, 0);
        self.stream.read_exact(&mut pdu[8..])?;
        Ok(pdu)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Starts a command and returns its id. Data beyond 4 KiB is sent when asked for, by [`Queue::next_reply`].
    pub fn submit(&mut self, command: Command) -> io::Result<u16> {
        assert!(self.in_flight.len() < DEPTH);
        while self.in_flight.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        const USES_SGL: u32 = 1 << 14;
        let in_capsule = (1..=IN_CAPSULE_BYTES).contains(&command.sends.len());
        let length = (command.sends.len() + command.receives) as u32;
        let descriptor = if in_capsule { 0x01 } else { 0x5a };
        let command = command.with(0, u32::from(id) << 16 | USES_SGL).with(8, length).with(9, descriptor << 24);
        let entry: Vec<u8> = command.dwords.iter().flat_map(|dword| dword.to_le_bytes()).collect();
        self.send(pdu::COMMAND, 0, &entry, if in_capsule { &command.sends } else { &[] })?;
        self.in_flight.insert(id, if in_capsule { Vec::new() } else { command.sends });
        Ok(id)
    }

    /// Waits for any command to complete.
    pub fn next_reply(&mut self) -> io::Result<Reply> {
        loop {
            let pdu = self.receive()?;
            let id = field(&pdu, if pdu[0] == pdu::RESPONSE { 20 } else { 8 }, 2) as u16;
            let (status, value) = match pdu[0] {
                pdu::RESPONSE => (field(&pdu, 22, 2) as u16, field(&pdu, 8, 8)),
                pdu::DATA_TO_HOST => {
                    let data = self.in_flight.get_mut(&id).unwrap();
                    assert_eq!(field(&pdu, 12, 4) as usize, data.len());
                    data.extend(&pdu[usize::from(pdu[3])..]);
                    if pdu[1] & pdu::IMPLIES_SUCCESS == 0 {
                        continue;
                    }
                    (0, 0)
                }
                pdu::READY_TO_TRANSFER => {
                    let data = std::mem::take(self.in_flight.get_mut(&id).unwrap());
                    assert_eq!((field(&pdu, 12, 4), field(&pdu, 16, 4) as usize), (0, data.len()));
                    // The request's header has the layout of the answer's.
                    self.send(pdu::DATA_TO_CONTROLLER, pdu::LAST, &pdu[8..24], &data)?;
                    continue;
                }
                other => panic!("the target sent a PDU of type {other}"),
            };
            let data = self.in_flight.remove(&id).unwrap();
            return Ok(Reply { id, status: status >> 1 & 0x7ff, do_not_retry: status >> 15 == 1, value, data });
        }
    }

    /// Runs one command on an idle queue.
    pub fn run(&mut self, command: Command) -> io::Result<Reply> {
        assert!(self.in_flight.is_empty());
        self.submit(command)?;
        self.next_reply()
    }

    pub fn succeed(&mut self, command: Command) -> io::Result<Reply> {
        let opcode = command.dwords[0];
        let reply = self.run(command)?;
        assert_eq!(reply.status, status::SUCCESS, "opcode {opcode:#x} failed with status {:#x}", reply.status);
        Ok(reply)
    }

    /// Runs the commands 32 at a time, and returns their replies in the order of the commands.
    pub fn run_all(&mut self, commands: impl IntoIterator<Item = Command>) -> io::Result<Vec<Reply>> {
        let (mut commands, mut places, mut replies) = (commands.into_iter().enumerate(), HashMap::new(), Vec::new());
        loop {
            for (place, command) in commands.by_ref().take(32 - self.in_flight()) {
                places.insert(self.submit(command)?, place);
            }
            if self.in_flight.is_empty() {
                replies.sort_by_key(|(place, _)| *place);
                return Ok(replies.into_iter().map(|(_, reply)| reply).collect());
            }
            let reply = self.next_reply()?;
            replies.push((places[&reply.id], reply));
        }
    }

    /// Writes any amount, and panics unless all of it succeeds.
    pub fn write(&mut self, namespace: Namespace, offset: u64, data: &[u8]) -> io::Result<()> {
        let pieces = (offset..).step_by(MAX_TRANSFER).zip(data.chunks(MAX_TRANSFER));
        let replies = self.run_all(pieces.map(|(offset, piece)| namespace.write(offset, piece)))?;
        replies.iter().for_each(|reply| assert_eq!(reply.status, status::SUCCESS));
        Ok(())
    }

    /// Reads any amount, and panics unless all of it succeeds.
    pub fn read(&mut self, namespace: Namespace, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let piece = |at: usize| namespace.read(offset + at as u64, MAX_TRANSFER.min(length - at));
        let replies = self.run_all((0..length).step_by(MAX_TRANSFER).map(piece))?;
        replies.iter().for_each(|reply| assert_eq!(reply.status, status::SUCCESS));
        Ok(replies.into_iter().flat_map(|reply| reply.data).collect())
    }
}

/// An enabled controller, which asks for no keep-alives. Dropping it drops the connection without a shutdown.
pub struct Controller {
    pub admin: Queue,
    address: SocketAddr,
    nqn: String,
    id: u16,
    queues: u16,
}

impl Controller {
    /// Enabled, with the standard sizes of queue entries.
    const CONFIGURATION: u32 = 1 | 6 << 16 | 4 << 20;

    pub fn connect(address: SocketAddr, nqn: &str) -> io::Result<Self> {
        let (admin, id) = Queue::connect(address, nqn, 0, u16::MAX)?;
        let mut controller = Self { admin, address, nqn: nqn.into(), id, queues: 0 };
        controller.configure(Self::CONFIGURATION)?;
        Ok(controller)
    }

    fn configure(&mut self, value: u32) -> io::Result<()> {
        self.admin.succeed(Command::fabrics(0).with(11, 0x14).with(12, value)).map(drop)
    }

    pub fn io_queue(&mut self) -> io::Result<Queue> {
        self.queues += 1;
        Ok(Queue::connect(self.address, &self.nqn, self.queues, self.id)?.0)
    }

    pub fn identify(&mut self, subject: u32, nsid: u32) -> io::Result<Vec<u8>> {
        Ok(self.admin.succeed(Command::new(0x06, nsid).with(10, subject).receiving(4096))?.data)
    }

    pub fn log_page(&mut self, id: u8, length: usize) -> io::Result<Vec<u8>> {
        let command = Command::new(0x02, 0).with(10, (length as u32 / 4 - 1) << 16 | u32::from(id));
        Ok(self.admin.succeed(command.receiving(length))?.data)
    }

    pub fn disable_write_cache(&mut self) -> io::Result<()> {
        self.admin.succeed(Command::new(0x09, 0).with(10, 0x06)).map(drop)
    }

    pub fn has_write_cache_on(&mut self) -> io::Result<bool> {
        Ok(self.admin.succeed(Command::new(0x0a, 0).with(10, 0x06))?.value & 1 != 0)
    }

    /// Asks for a normal shutdown. Returns true when the controller reports it complete, and false for a fatal error.
    pub fn shut_down(&mut self) -> io::Result<bool> {
        self.configure(Self::CONFIGURATION | 1 << 14)?;
        loop {
            let status = self.admin.succeed(Command::fabrics(4).with(11, 0x1c))?.value;
            let is_fatal = status & 2 != 0;
            if is_fatal || status >> 2 & 3 == 2 {
                return Ok(!is_fatal);
            }
        }
    }
}
