//! A small, blocking NVMe/TCP host, which shares no code with SPDK's target.
//!
//! A connection that breaks, or a target that breaks the protocol, gives an `io::Error`, after which the queue is of no
//! further use. It asks for no digests.

#![allow(missing_docs)]

mod auth;
mod queue;
#[cfg(feature = "tls")]
mod tls;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

pub use queue::{Command, DEPTH, Queue, Reply};
use uuid::Uuid;

use super::ClientOptions;
use crate::base::error::Result;
pub use crate::wire::DISCOVERY_NQN;
pub use crate::wire::kv::MAX_TRANSFER;
use crate::wire::{Purpose, Secret, nqn_of};

const CONNECT: u8 = 0x01;
const INVALID_PARAMETERS: u16 = 0x182;
const INVALID_HOST: u16 = 0x184;
const MUST_AUTHENTICATE: u64 = 1 << 17;

/// A little-endian number of `width` bytes.
pub fn field(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn refused(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, why.into())
}

fn broken(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the peer does not keep to NVMe/TCP: {why}"))
}

/// Who connects, and how.
#[derive(Clone, Debug)]
pub struct Host {
    nqn: String,
    id: Uuid,
    secret: Option<Secret>,
    controller_secret: Option<Secret>,
    tls_key: Option<Secret>,
    timeout: Duration,
    /// The target ends a controller that has sent no keep-alive for this long. With zero it never does.
    pub keep_alive: Duration,
}

impl Host {
    pub fn new(options: &ClientOptions) -> Result<Self> {
        let load =
            |path: &Option<_>, purpose| path.as_ref().map(|path: &std::path::PathBuf| Secret::load(path, purpose));
        let id = Uuid::new_v4();
        Ok(Self {
            nqn: options.host_nqn.clone().unwrap_or_else(|| nqn_of(id)),
            id,
            secret: load(&options.secret_file, Purpose::Authentication).transpose()?,
            controller_secret: load(&options.controller_secret_file, Purpose::Authentication).transpose()?,
            tls_key: load(&options.tls_key_file, Purpose::Tls).transpose()?,
            timeout: options.timeout,
            keep_alive: Duration::ZERO,
        })
    }

    /// Returns the queue with the id of its controller.
    fn connect(&self, address: SocketAddr, nqn: &str, queue_id: u16, controller: u16) -> io::Result<(Queue, u16)> {
        let mut data = vec![0; 1024];
        data[..16].copy_from_slice(self.id.as_bytes());
        data[16..18].copy_from_slice(&controller.to_le_bytes());
        for (at, name) in [(256, nqn), (512, &self.nqn)] {
            if name.len() > 223 {
                return Err(io::Error::new(ErrorKind::InvalidInput, "an NQN has at most 223 bytes"));
            }
            data[at..][..name.len()].copy_from_slice(name.as_bytes());
        }
        let mut queue = Queue::open(address, self, nqn)?;
        let (depth, keep_alive) = if queue_id == 0 { (31, self.keep_alive.as_millis()) } else { (DEPTH as u32, 0) };
        let connect = Command::fabrics(CONNECT).with(10, u32::from(queue_id) << 16).with(11, depth);
        let reply = queue.run(connect.with(12, keep_alive as u32).sending(data))?;
        match reply.status {
            0 => {}
            INVALID_HOST => {
                return Err(refused(format!("it does not admit the host {}; list that in a [[host]]", self.nqn)));
            }
            INVALID_PARAMETERS if queue_id == 0 => return Err(refused(format!("it has no subsystem {nqn}"))),
            status => return Err(refused(format!("it refused the connection with status {status:#x}"))),
        }
        if reply.value & MUST_AUTHENTICATE != 0 {
            auth::authenticate(&mut queue, self, nqn)?;
        } else if self.controller_secret.is_some() && nqn != DISCOVERY_NQN {
            return Err(refused("it does not offer to prove that it knows the controller's secret"));
        }
        Ok((queue, reply.value as u16))
    }
}

/// An enabled controller. Dropping it drops the connection without a shutdown.
pub struct Controller {
    pub admin: Queue,
    host: Host,
    address: SocketAddr,
    nqn: String,
    id: u16,
    queues: u16,
    /// What its configuration register was set to.
    pub configuration: u32,
}

impl Controller {
    pub fn connect(host: &Host, address: SocketAddr, nqn: &str) -> io::Result<Self> {
        const ENABLED_WITH_STANDARD_ENTRIES: u32 = 1 | 6 << 16 | 4 << 20;
        const HAS_COMMAND_SETS: u64 = 1 << 43;
        const ALL_COMMAND_SETS: u32 = 6 << 4;
        let (mut admin, id) = host.connect(address, nqn, 0, u16::MAX)?;
        let capabilities = admin.succeed(Command::fabrics(4).with(10, 1))?.value;
        let configuration =
            ENABLED_WITH_STANDARD_ENTRIES | if capabilities & HAS_COMMAND_SETS == 0 { 0 } else { ALL_COMMAND_SETS };
        admin.succeed(Command::fabrics(0).with(11, 0x14).with(12, configuration))?;
        Ok(Self { admin, host: host.clone(), address, nqn: nqn.into(), id, queues: 0, configuration })
    }

    pub fn io_queue(&mut self) -> io::Result<Queue> {
        self.queues += 1;
        Ok(self.host.connect(self.address, &self.nqn, self.queues, self.id)?.0)
    }

    /// `subject` has the CNS in its lowest byte, and the command set in its highest.
    pub fn identify(&mut self, subject: u32, nsid: u32) -> io::Result<Vec<u8>> {
        let command = Command::new(0x06, nsid).with(10, subject & 0xff | 0xffff << 16).with(11, subject & 0xff << 24);
        Ok(self.admin.succeed(command.receiving(4096))?.data)
    }

    /// The ids of the namespaces that this host sees.
    pub fn namespaces(&mut self) -> io::Result<Vec<u32>> {
        let list = self.identify(2, 0)?;
        Ok(list.as_chunks().0.iter().map(|id| u32::from_le_bytes(*id)).take_while(|&id| id != 0).collect())
    }

    pub fn log_page(&mut self, id: u8, length: usize) -> io::Result<Vec<u8>> {
        let command = Command::new(0x02, 0).with(10, (length as u32 / 4 - 1) << 16 | u32::from(id));
        Ok(self.admin.succeed(command.receiving(length))?.data)
    }

    /// The subsystems that a discovery controller lists.
    pub fn subsystems(&mut self) -> io::Result<Vec<String>> {
        let log = self.log_page(0x70, 32 << 10)?;
        let entries = log[1024..].chunks(1024).take(field(&log, 8, 8) as usize);
        Ok(entries.map(|entry| String::from_utf8_lossy(&entry[256..512]).trim_end_matches('\0').to_owned()).collect())
    }
}
