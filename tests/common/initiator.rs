//! Block commands and bulk transfers, on top of the client's own NVMe/TCP host.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use wearless::ClientOptions;
pub use wearless::initiator::*;

pub const HOST_NQN: &str = "nqn.2026-12.test.example:host";
pub const ANNA: &str = "nqn.2026-12.test.example:anna";
pub const BERT: &str = "nqn.2026-12.test.example:bert";
/// In dword 12.
pub const FUA: u32 = 1 << 30;

/// The status code type in the upper byte, and the code in the lower.
pub mod status {
    pub const SUCCESS: u16 = 0x000;
    pub const INVALID_OPCODE: u16 = 0x001;
    pub const INVALID_FIELD: u16 = 0x002;
    pub const FAILED_FUSED: u16 = 0x009;
    pub const MISSING_FUSED: u16 = 0x00a;
    pub const INVALID_NAMESPACE: u16 = 0x00b;
    pub const SEQUENCE_ERROR: u16 = 0x00c;
    pub const INVALID_DATA_LENGTH: u16 = 0x00f;
    pub const ATOMIC_UNIT_EXCEEDED: u16 = 0x014;
    pub const WRITE_PROTECTED: u16 = 0x020;
    pub const INTERRUPTED: u16 = 0x021;
    pub const OUT_OF_RANGE: u16 = 0x080;
    pub const CAPACITY_EXCEEDED: u16 = 0x081;
    pub const RESERVATION_CONFLICT: u16 = 0x083;
    pub const INVALID_VALUE_SIZE: u16 = 0x085;
    pub const INVALID_KEY_SIZE: u16 = 0x086;
    pub const NO_SUCH_KEY: u16 = 0x087;
    pub const KEY_EXISTS: u16 = 0x089;
    pub const COMPARE_FAILURE: u16 = 0x285;
}

/// For a host that has no secrets and waits patiently.
pub fn options(address: SocketAddr) -> ClientOptions {
    let mut options = ClientOptions::new(address);
    (options.host_nqn, options.timeout) = (Some(HOST_NQN.into()), super::process::PATIENCE);
    options
}

pub fn connect(options: &ClientOptions, nqn: &str) -> io::Result<Controller> {
    Controller::connect(&Host::new(options).unwrap(), options.address.parse().unwrap(), nqn)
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

    pub fn compare(self, offset: u64, data: &[u8]) -> Command {
        self.on(0x05, offset, data.len()).sending(data.to_vec())
    }

    /// The two commands of a fused pair.
    pub fn compare_and_write(self, offset: u64, old: &[u8], new: &[u8]) -> [Command; 2] {
        [self.compare(offset, old).with(0, 1 << 8), self.write(offset, new).with(0, 2 << 8)]
    }

    /// Each source is an offset and a length.
    pub fn copy(self, sources: &[(u64, usize)], to: u64) -> Command {
        let entry = |&(offset, length): &(u64, usize)| {
            [0, offset / self.block_bytes, length as u64 / self.block_bytes - 1, 0].map(u64::to_le_bytes).concat()
        };
        let command = self.on(0x19, to, self.block_bytes as usize).with(12, sources.len() as u32 - 1);
        command.sending(sources.iter().flat_map(entry).collect())
    }

    /// One command of each kind that changes blocks.
    pub fn changes(self) -> [Command; 4] {
        [
            self.write(0, &[9; 4096]),
            self.write_zeroes(0, 4096, false),
            self.deallocate(&[(0, 4096)]),
            self.copy(&[(8192, 4096)], 0),
        ]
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

pub trait Bulk {
    /// Runs the commands 32 at a time, and returns their replies in the order of the commands.
    fn run_all(&mut self, commands: impl IntoIterator<Item = Command>) -> io::Result<Vec<Reply>>;

    /// Runs the commands as [`Bulk::run_all`] does, and returns their statuses.
    fn statuses<const N: usize>(&mut self, commands: [Command; N]) -> [u16; N] {
        let replies = self.run_all(commands).unwrap();
        std::array::from_fn(|index| replies[index].status)
    }

    /// Writes any amount, and panics unless all of it succeeds.
    fn write(&mut self, namespace: Namespace, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Reads any amount, and panics unless all of it succeeds.
    fn read(&mut self, namespace: Namespace, offset: u64, length: usize) -> io::Result<Vec<u8>>;
}

impl Bulk for Queue {
    fn run_all(&mut self, commands: impl IntoIterator<Item = Command>) -> io::Result<Vec<Reply>> {
        let (mut commands, mut places, mut replies) = (commands.into_iter().enumerate(), HashMap::new(), Vec::new());
        loop {
            for (place, command) in commands.by_ref().take(32 - self.in_flight()) {
                places.insert(self.submit(command)?, place);
            }
            if self.in_flight() == 0 {
                replies.sort_by_key(|(place, _)| *place);
                return Ok(replies.into_iter().map(|(_, reply)| reply).collect());
            }
            let reply = self.next_reply()?;
            replies.push((places[&reply.id], reply));
        }
    }

    fn write(&mut self, namespace: Namespace, offset: u64, data: &[u8]) -> io::Result<()> {
        let pieces = (offset..).step_by(MAX_TRANSFER).zip(data.chunks(MAX_TRANSFER));
        let replies = self.run_all(pieces.map(|(offset, piece)| namespace.write(offset, piece)))?;
        replies.iter().for_each(|reply| assert_eq!(reply.status, status::SUCCESS));
        Ok(())
    }

    fn read(&mut self, namespace: Namespace, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let piece = |at: usize| namespace.read(offset + at as u64, MAX_TRANSFER.min(length - at));
        let replies = self.run_all((0..length).step_by(MAX_TRANSFER).map(piece))?;
        replies.iter().for_each(|reply| assert_eq!(reply.status, status::SUCCESS));
        Ok(replies.into_iter().flat_map(|reply| reply.data).collect())
    }
}

/// Waits for the asynchronous event that `cause` brings about, or has been brought about, and returns its dword.
pub fn event_after(controller: &mut Controller, cause: impl FnOnce()) -> io::Result<u64> {
    controller.admin.submit(Command::new(0x0c, 0))?;
    cause();
    Ok(controller.admin.next_reply()?.value)
}

pub fn disable_write_cache(controller: &mut Controller) -> io::Result<()> {
    controller.admin.succeed(Command::new(0x09, 0).with(10, 0x06)).map(drop)
}

pub fn has_write_cache_on(controller: &mut Controller) -> io::Result<bool> {
    Ok(controller.admin.succeed(Command::new(0x0a, 0).with(10, 0x06))?.value & 1 != 0)
}

/// Asks for a normal shutdown. Returns true when the controller reports it complete, and false for a fatal error.
pub fn shut_down(controller: &mut Controller) -> io::Result<bool> {
    controller.admin.succeed(Command::fabrics(0).with(11, 0x14).with(12, controller.configuration | 1 << 14))?;
    loop {
        let status = controller.admin.succeed(Command::fabrics(4).with(11, 0x1c))?.value;
        let is_fatal = status & 2 != 0;
        if is_fatal || status >> 2 & 3 == 2 {
            return Ok(!is_fatal);
        }
    }
}
