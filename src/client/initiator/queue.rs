//! One connection: commands out, data both ways, and replies in any order.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Host, broken};
use crate::wire::kv::MAX_TRANSFER;
use crate::wire::nvme::fabrics;
use crate::wire::tcp::{self, COMMON_HEADER_BYTES, Pdu, Sgl};

/// The most commands that a queue takes at once.
pub const DEPTH: usize = 127;
const IN_CAPSULE_BYTES: usize = 4096;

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

    pub fn fabrics(kind: u8) -> Self {
        Self::new(fabrics::OPCODE, kind.into())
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
}

pub struct Reply {
    /// The command's id, which [`Queue::submit`] returned.
    pub id: u16,
    /// The status code type in the upper byte, and the code in the lower.
    pub status: u16,
    pub do_not_retry: bool,
    pub value: u64,
    pub data: Vec<u8>,
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Queue {
    stream: BufReader<Box<dyn Stream>>,
    /// Each command, with what has been received for it.
    in_flight: HashMap<u16, (Command, Vec<u8>)>,
    next_id: u16,
    /// The TCP socket beneath `stream`.
    socket: TcpStream,
}

impl Drop for Queue {
    /// The kernel must not go on sending a write that has been given up, or it could land on a later one.
    fn drop(&mut self) {
        if !self.in_flight.is_empty() {
            _ = rustix::net::sockopt::set_socket_linger(&self.socket, Some(std::time::Duration::ZERO));
        }
    }
}

fn unknown_command() -> io::Error {
    broken("it answers no command")
}

impl Queue {
    pub(super) fn open(address: SocketAddr, host: &Host, nqn: &str) -> io::Result<Self> {
        let socket = TcpStream::connect_timeout(&address, host.timeout)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(host.timeout))?;
        socket.set_write_timeout(Some(host.timeout))?;
        let stream: Box<dyn Stream> = match &host.tls_key {
            None => Box::new(socket.try_clone()?),
            #[cfg(feature = "tls")]
            Some(key) => Box::new(super::tls::secure(socket.try_clone()?, key, &host.nqn, nqn)?),
            #[cfg(not(feature = "tls"))]
            Some(_) => return Err(io::Error::other(format!("TLS to {nqn} needs the cargo feature `tls`"))),
        };
        let mut queue = Self { stream: BufReader::new(stream), in_flight: HashMap::new(), next_id: 0, socket };
        queue.send(&tcp::ic_req(), &[])?;
        match queue.receive() {
            Ok(pdu) if Pdu::decode(&pdu) == Some(Pdu::ICResp) => Ok(queue),
            Ok(_) => Err(broken("it does not answer the greeting")),
            Err(cause) => Err(io::Error::new(
                cause.kind(),
                format!("{cause}; if it is a server with `tls = true`, give a TLS key"),
            )),
        }
    }

    fn send(&mut self, header: &[u8], data: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(&[header, data].concat())
    }

    /// Reads one whole PDU.
    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let mut read = |bytes: &mut [u8]| {
            self.stream.read_exact(bytes).map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::new(cause.kind(), "it closed the connection"),
                io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time"),
                _ => cause,
            })
        };
        let mut common = [0; COMMON_HEADER_BYTES];
        read(&mut common)?;
        let length = tcp::plen(&common);
        if !(tcp::HEADER_BYTES..=MAX_TRANSFER + 256).contains(&length) {
            return Err(broken("a PDU has an impossible length"));
        }
        let mut pdu = common.to_vec();
        pdu.resize(length, 0);
        read(&mut pdu[COMMON_HEADER_BYTES..]).map(|()| pdu)
    }

    /// The command in flight that a PDU names, with the data that has been received for it.
    fn command(&mut self, id: u16) -> io::Result<&mut (Command, Vec<u8>)> {
        self.in_flight.get_mut(&id).ok_or_else(unknown_command)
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
        let in_capsule = (1..=IN_CAPSULE_BYTES).contains(&command.sends.len());
        let length = (command.sends.len() + command.receives) as u32;
        let (sgl, data) =
            if in_capsule { (Sgl::InCapsule(length), &command.sends[..]) } else { (Sgl::Transport(length), &[][..]) };
        self.send(&tcp::capsule_cmd(command.dwords, id, sgl), data)?;
        self.in_flight.insert(id, (command, Vec::new()));
        Ok(id)
    }

    /// Waits for any command to complete. A command that succeeds has all the data that it asked for.
    pub fn next_reply(&mut self) -> io::Result<Reply> {
        let wrong_kind = || broken("a PDU is of the wrong kind");
        let (id, status, do_not_retry, value) = loop {
            let pdu = self.receive()?;
            match Pdu::decode(&pdu) {
                Some(Pdu::CapsuleResp { cid, status, dnr, value }) => break (cid, status, dnr, value),
                Some(Pdu::C2HData { cccid, datao, datal, success, data }) => {
                    let (command, received) = self.command(cccid)?;
                    let is_next = (datao as usize, datal as usize) == (received.len(), data.len());
                    if !is_next || received.len() + data.len() > command.receives {
                        return Err(broken("its data is out of place"));
                    }
                    received.extend(data);
                    if success {
                        break (cccid, 0, false, 0);
                    }
                }
                Some(Pdu::R2T { cccid, ttag, r2to, r2tl }) => {
                    let data = std::mem::take(&mut self.command(cccid)?.0.sends);
                    if (r2to, r2tl as usize) != (0, data.len()) {
                        return Err(wrong_kind());
                    }
                    self.send(&tcp::h2c_data(cccid, ttag, r2to, r2tl), &data)?;
                }
                Some(Pdu::C2HTermReq { fes }) => {
                    return Err(io::Error::other(format!("it ended the connection, with error {fes}")));
                }
                Some(Pdu::ICResp) | None => return Err(wrong_kind()),
            }
        };
        let (command, data) = self.in_flight.remove(&id).ok_or_else(unknown_command)?;
        // Only the messages of authentication may be shorter than their buffers.
        if status == 0 && data.len() < command.receives && command.dwords[0] as u8 != fabrics::OPCODE {
            return Err(broken("it sent too little data"));
        }
        Ok(Reply { id, status, do_not_retry, value, data })
    }

    /// Runs one command on an idle queue.
    pub fn run(&mut self, command: Command) -> io::Result<Reply> {
        assert!(self.in_flight.is_empty());
        self.submit(command)?;
        self.next_reply()
    }

    /// Runs one command on an idle queue, and makes an error of any other status than success.
    pub fn succeed(&mut self, command: Command) -> io::Result<Reply> {
        let opcode = command.dwords[0];
        match self.run(command)? {
            reply if reply.status == 0 => Ok(reply),
            Reply { status, .. } => Err(io::Error::other(format!("opcode {opcode:#x} failed with status {status:#x}"))),
        }
    }
}
