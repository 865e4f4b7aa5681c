//! An NVMe/TCP connection that is made for load: it polls, and one system call carries many commands.
//!
//! The library's own host makes a call and several allocations for each command, and would be the limit.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use wearless::initiator::field;

use crate::Result;
use crate::process::PATIENCE;

pub const NQN: &str = "nqn.2026-12.test.example:perf";
const HOST_NQN: &str = "nqn.2026-12.test.example:load";
pub const MOST_DEPTH: usize = 127;
const INPUT_BYTES: usize = 1 << 20;

/// The kinds of PDU.
const GREETING: u8 = 0;
const GREETING_BACK: u8 = 1;
const COMMAND: u8 = 4;
const RESPONSE: u8 = 5;
const DATA: u8 = 7;
/// A flag of data, which then has no response.
const IMPLIES_SUCCESS: u8 = 1 << 3;
const COMMAND_BYTES: u8 = 72;
const FABRICS: u32 = 0x7f;

/// What a command carries or asks for, in bytes.
pub enum Transfer {
    Out(usize),
    In(usize),
}

pub enum Event<'a> {
    Data { id: u16, bytes: &'a [u8] },
    Done { id: u16, value: u64 },
}

pub struct Link {
    socket: TcpStream,
    /// What has not been sent. The data of a command follows it here.
    pub output: Vec<u8>,
    input: Vec<u8>,
    received: usize,
    last_heard: Instant,
}

impl Link {
    /// Returns a controller's admin queue, which must be kept, and an I/O queue.
    pub fn connect(address: SocketAddr) -> Result<(Self, Self)> {
        const ENABLED_WITH_STANDARD_ENTRIES: u32 = 1 | 6 << 16 | 4 << 20;
        let (mut admin, controller) = Self::queue(address, 0, u16::MAX, 31)?;
        admin.command(0, FABRICS, 0, [0, 0x14, ENABLED_WITH_STANDARD_ENTRIES], Transfer::In(0));
        admin.finish()?;
        Ok((admin, Self::queue(address, 1, controller, MOST_DEPTH as u32)?.0))
    }

    fn queue(address: SocketAddr, queue: u32, controller: u16, depth: u32) -> Result<(Self, u16)> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut greeting = [0; 128];
        greeting[..5].copy_from_slice(&[GREETING, 0, 128, 0, 128]);
        socket.write_all(&greeting)?;
        socket.read_exact(&mut greeting)?;
        if greeting[0] != GREETING_BACK {
            return Err("the target does not answer the greeting".into());
        }
        socket.set_nonblocking(true)?;
        let mut link =
            Self { socket, output: Vec::new(), input: vec![0; INPUT_BYTES], received: 0, last_heard: Instant::now() };

        let mut names = [0; 1024];
        names[0] = 1;
        names[16..18].copy_from_slice(&controller.to_le_bytes());
        for (at, name) in [(256, NQN), (512, HOST_NQN)] {
            names[at..][..name.len()].copy_from_slice(name.as_bytes());
        }
        // Without a keep-alive timeout, as the target is stopped between its turns.
        link.command(0, FABRICS, 1, [queue << 16, depth, 0], Transfer::Out(names.len()));
        link.output.extend_from_slice(&names);
        let controller = link.finish()? as u16;
        Ok((link, controller))
    }

    /// `subject` is dword 1, and `operands` are dwords 10 to 12.
    pub fn command(&mut self, id: u16, opcode: u32, subject: u32, operands: [u32; 3], transfer: Transfer) {
        const USES_SGL: u32 = 1 << 14;
        let (descriptor, length, carried) = match transfer {
            Transfer::Out(bytes) => (0x01, bytes as u32, bytes as u32),
            Transfer::In(bytes) => (0x5a, bytes as u32, 0),
        };
        let mut dwords = [0; COMMAND_BYTES as usize / 4];
        dwords[0] = u32::from_le_bytes([COMMAND, 0, COMMAND_BYTES, if carried > 0 { COMMAND_BYTES } else { 0 }]);
        dwords[1] = u32::from(COMMAND_BYTES) + carried;
        let entry = &mut dwords[2..];
        (entry[0], entry[1], entry[8], entry[9]) =
            (opcode | USES_SGL | u32::from(id) << 16, subject, length, descriptor << 24);
        entry[10..13].copy_from_slice(&operands);
        self.output.extend_from_slice(dwords.map(u32::to_le_bytes).as_flattened());
        self.last_heard = Instant::now();
    }

    /// Waits for the only command, and returns its value.
    fn finish(&mut self) -> Result<u64> {
        let mut result = None;
        loop {
            self.poll(|event| {
                if let Event::Done { value, .. } = event {
                    result = Some(value);
                }
                Ok(())
            })?;
            match result {
                Some(value) => return Ok(value),
                None => std::thread::yield_now(),
            }
        }
    }

    /// Sends and receives what it can without waiting, and says if that was anything. A command that fails is an error.
    pub fn poll(&mut self, mut handle: impl FnMut(Event) -> Result<()>) -> Result<bool> {
        let sent = if self.output.is_empty() { 0 } else { moved(self.socket.write(&self.output))? };
        self.output.drain(..sent);
        let fresh = moved(self.socket.read(&mut self.input[self.received..]))?;
        if fresh == 0 {
            return if self.last_heard.elapsed() < PATIENCE { Ok(sent > 0) } else { Err("the target hangs".into()) };
        }
        self.received += fresh;
        let mut rest = &self.input[..self.received];
        while rest.len() >= 8
            && let Some((pdu, later)) = rest.split_at_checked(field(rest, 4, 4) as usize)
        {
            rest = later;
            match *pdu {
                [RESPONSE, ..] if pdu.len() == 24 => match field(pdu, 22, 2) >> 1 & 0x7ff {
                    0 => handle(Event::Done { id: field(pdu, 20, 2) as u16, value: field(pdu, 8, 8) })?,
                    status => return Err(format!("a command failed with status {status:#x}").into()),
                },
                [DATA, flags, _, start, ..] if (24..=pdu.len()).contains(&start.into()) => {
                    let id = field(pdu, 8, 2) as u16;
                    handle(Event::Data { id, bytes: &pdu[start.into()..] })?;
                    if flags & IMPLIES_SUCCESS != 0 {
                        handle(Event::Done { id, value: 0 })?;
                    }
                }
                _ => return Err(format!("the target sent an unexpected PDU: {:02x?}", pdu.get(..4)).into()),
            }
        }
        let used = self.received - rest.len();
        self.input.copy_within(used..self.received, 0);
        self.received -= used;
        Ok(true)
    }
}

fn moved(result: std::io::Result<usize>) -> Result<usize> {
    match result {
        Ok(0) => Err("the target closed the connection".into()),
        Ok(bytes) => Ok(bytes),
        Err(cause) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(0),
        Err(cause) => Err(cause.into()),
    }
}
