//! An NVMe/TCP connection that is made for load: it polls, and one system call carries many commands.
//!
//! The library's own host makes a call and several allocations for each command, and would be the limit.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use wearless::initiator::nvme::{fabrics, property};
use wearless::initiator::tcp::{self, Pdu, Sgl};

use crate::Result;
use crate::host::process::PATIENCE;

pub const NQN: &str = "nqn.2026-12.test.example:perf";
const HOST_ID: [u8; 16] = 1u128.to_le_bytes();
const HOST_NQN: &str = "nqn.2026-12.test.example:load";
pub const MOST_DEPTH: usize = 127;
const INPUT_BYTES: usize = 1 << 20;
const FABRICS: u32 = fabrics::OPCODE as u32;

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
        let (mut admin, controller) = Self::queue(address, 0, fabrics::NEW_CONTROLLER, 31)?;
        admin.command(
            0,
            FABRICS,
            fabrics::PROPERTY_SET.into(),
            [0, property::CC, property::CC_ENABLE],
            Transfer::In(0),
        );
        admin.finish()?;
        Ok((admin, Self::queue(address, 1, controller, MOST_DEPTH as u32)?.0))
    }

    fn queue(address: SocketAddr, queue: u32, controller: u16, depth: u32) -> Result<(Self, u16)> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(&tcp::ic_req())?;
        let mut answer = [0; tcp::IC_BYTES];
        socket.read_exact(&mut answer)?;
        if Pdu::decode(&answer) != Some(Pdu::ICResp) {
            return Err("the target does not answer the greeting".into());
        }
        socket.set_nonblocking(true)?;
        let mut link =
            Self { socket, output: Vec::new(), input: vec![0; INPUT_BYTES], received: 0, last_heard: Instant::now() };

        let names = fabrics::connect_data(&HOST_ID, controller, NQN, HOST_NQN);
        // Without a keep-alive timeout, as the target is stopped between its turns.
        link.command(0, FABRICS, fabrics::CONNECT.into(), [queue << 16, depth, 0], Transfer::Out(names.len()));
        link.output.extend_from_slice(&names);
        let controller = link.finish()? as u16;
        Ok((link, controller))
    }

    /// `subject` is dword 1, and `operands` are dwords 10 to 12.
    pub fn command(&mut self, id: u16, opcode: u32, subject: u32, operands: [u32; 3], transfer: Transfer) {
        let sgl = match transfer {
            Transfer::Out(bytes) => Sgl::InCapsule(bytes as u32),
            Transfer::In(bytes) => Sgl::Transport(bytes as u32),
        };
        let mut entry = [0; 16];
        (entry[0], entry[1]) = (opcode, subject);
        entry[10..13].copy_from_slice(&operands);
        self.output.extend_from_slice(&tcp::capsule_cmd(entry, id, sgl));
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
        while let Some((pdu, later)) = tcp::split(rest) {
            rest = later;
            match Pdu::decode(pdu) {
                Some(Pdu::CapsuleResp { cid, status, value, .. }) if pdu.len() == tcp::HEADER_BYTES => match status {
                    0 => handle(Event::Done { id: cid, value })?,
                    status => return Err(format!("a command failed with status {status:#x}").into()),
                },
                Some(Pdu::C2HData { cccid, datal, success, data, .. }) if data.len() == datal as usize => {
                    handle(Event::Data { id: cccid, bytes: data })?;
                    if success {
                        handle(Event::Done { id: cccid, value: 0 })?;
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
