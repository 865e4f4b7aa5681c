//! One connection: commands out, data both ways, and replies in any order.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Host, MAX_TRANSFER, broken, field};

/// The most commands that a queue takes at once.
pub const DEPTH: usize = 127;
const IN_CAPSULE_BYTES: usize = 4096;

/// The kinds of PDU, and their flags.
const CONNECTION_REQUEST: u8 = 0;
const CONNECTION_RESPONSE: u8 = 1;
const TERMINATION: u8 = 3;
const COMMAND: u8 = 4;
const RESPONSE: u8 = 5;
const DATA_TO_CONTROLLER: u8 = 6;
const DATA_TO_HOST: u8 = 7;
const READY_TO_TRANSFER: u8 = 9;
const LAST: u8 = 1 << 2;
const IMPLIES_SUCCESS: u8 = 1 << 3;
/// No PDU from a controller has a shorter header.
const HEADER_BYTES: usize = 24;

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
        Self::new(0x7f, kind.into())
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
    /// What [`Queue::submit`] returned.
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
    /// The one beneath `stream`.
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
        queue.send(CONNECTION_REQUEST, 0, &[0; 120], &[])?;
        match queue.receive() {
            Ok(pdu) if pdu[0] == CONNECTION_RESPONSE => Ok(queue),
            Ok(_) => Err(broken("it does not answer the greeting")),
            Err(cause) => Err(io::Error::new(
                cause.kind(),
                format!("{cause}; if it is a server with `tls = true`, give a TLS key"),
            )),
        }
    }

    fn send(&mut self, kind: u8, flags: u8, header: &[u8], data: &[u8]) -> io::Result<()> {
        let header_bytes = 8 + header.len() as u8;
        let common = [kind, flags, header_bytes, if data.is_empty() { 0 } else { header_bytes }];
        let length = (u32::from(header_bytes) + data.len() as u32).to_le_bytes();
        self.stream.get_mut().write_all(&[&common, &length, header, data].concat())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let mut read = |bytes: &mut [u8]| {
            self.stream.read_exact(bytes).map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => io::Error::new(cause.kind(), "it closed the connection"),
                io::ErrorKind::WouldBlock => io::Error::new(io::ErrorKind::TimedOut, "it did not answer in time"),
                _ => cause,
            })
        };
        let mut pdu = vec![0; 8];
        read(&mut pdu)?;
        let length = field(&pdu, 4, 4) as usize;
        if !(HEADER_BYTES..=MAX_TRANSFER + 256).contains(&length) {
            return Err(broken("a PDU has an impossible length"));
        }
        pdu.resize(length, 0);
        read(&mut pdu[8..]).map(|()| pdu)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Starts a command and returns its id. Data beyond 4 KiB is sent when asked for, by [`Queue::next_reply`].
    pub fn submit(&mut self, command: Command) -> io::Result<u16> {
        const USES_SGL: u32 = 1 << 14;
        assert!(self.in_flight.len() < DEPTH);
        while self.in_flight.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        let in_capsule = (1..=IN_CAPSULE_BYTES).contains(&command.sends.len());
        let length = (command.sends.len() + command.receives) as u32;
        let descriptor = if in_capsule { 0x01 } else { 0x5a };
        let command = command.with(0, u32::from(id) << 16 | USES_SGL).with(8, length).with(9, descriptor << 24);
        let entry: Vec<u8> = command.dwords.iter().flat_map(|dword| dword.to_le_bytes()).collect();
        self.send(COMMAND, 0, &entry, if in_capsule { &command.sends } else { &[] })?;
        self.in_flight.insert(id, (command, Vec::new()));
        Ok(id)
    }

    /// Waits for any command to complete. One that succeeds has all the data that it asked for.
    pub fn next_reply(&mut self) -> io::Result<Reply> {
        loop {
            let pdu = self.receive()?;
            if pdu[0] == TERMINATION {
                return Err(io::Error::other(format!("it ended the connection, with error {}", field(&pdu, 8, 2))));
            }
            let id = field(&pdu, if pdu[0] == RESPONSE { 20 } else { 8 }, 2) as u16;
            let (command, data) = self.in_flight.get_mut(&id).ok_or_else(|| broken("it answers no command"))?;
            let place = (field(&pdu, 12, 4) as usize, field(&pdu, 16, 4) as usize);
            let (status, value) = match pdu[0] {
                RESPONSE => (field(&pdu, 22, 2) as u16, field(&pdu, 8, 8)),
                DATA_TO_HOST => {
                    let piece = pdu.get(pdu[3].into()..).unwrap_or_default();
                    if place != (data.len(), piece.len()) || data.len() + piece.len() > command.receives {
                        return Err(broken("its data is out of place"));
                    }
                    data.extend(piece);
                    if pdu[1] & IMPLIES_SUCCESS == 0 {
                        continue;
                    }
                    (0, 0)
                }
                READY_TO_TRANSFER if place == (0, command.sends.len()) => {
                    let data = std::mem::take(&mut command.sends);
                    // The request's header has the layout of the answer's.
                    self.send(DATA_TO_CONTROLLER, LAST, &pdu[8..HEADER_BYTES], &data)?;
                    continue;
                }
                _ => return Err(broken("a PDU is of the wrong kind")),
            };
            let (command, data) = self.in_flight.remove(&id).expect("it was found above");
            let reply = Reply { id, status: status >> 1 & 0x7ff, do_not_retry: status >> 15 == 1, value, data };
            // Only the messages of authentication may be shorter than their buffers.
            let is_short = reply.status == 0 && reply.data.len() < command.receives && command.dwords[0] as u8 != 0x7f;
            return if is_short { Err(broken("it sent too little data")) } else { Ok(reply) };
        }
    }

    /// Runs one command on an idle queue.
    pub fn run(&mut self, command: Command) -> io::Result<Reply> {
        assert!(self.in_flight.is_empty());
        self.submit(command)?;
        self.next_reply()
    }

    /// Like [`Queue::run`], but any other status than success is an error.
    pub fn succeed(&mut self, command: Command) -> io::Result<Reply> {
        let opcode = command.dwords[0];
        match self.run(command)? {
            reply if reply.status == 0 => Ok(reply),
            Reply { status, .. } => Err(io::Error::other(format!("opcode {opcode:#x} failed with status {status:#x}"))),
        }
    }
}
