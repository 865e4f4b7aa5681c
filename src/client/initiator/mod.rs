//! A small, blocking NVMe/TCP host, which shares no code with SPDK's target.
//!
//! A connection that breaks, or a target that breaks the protocol, gives an `io::Error`, after which the queue is of no
//! further use. The host asks for no digests.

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
pub use crate::wire::kv::MAX_TRANSFER;
pub use crate::wire::nvme::field;
use crate::wire::nvme::{IDENTIFY_BYTES, MAX_NQN_BYTES, admin, cns, fabrics, lid, property};
pub use crate::wire::{DISCOVERY_NQN, nvme, tcp};
use crate::wire::{Purpose, Secret, Status, nqn_of};

/// The bit of a Connect's completion with which the controller asks the host to authenticate (AUTHREQ.ATR).
const MUST_AUTHENTICATE: u64 = 1 << 17;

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
    /// The target ends a controller that has sent no keep-alive for this long. Zero means no limit.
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

    /// Sends the Connect of a queue that has just been opened. Returns the queue with the id of its controller.
    fn connect(&self, mut queue: Queue, nqn: &str, queue_id: u16, controller: u16) -> io::Result<(Queue, u16)> {
        let data = fabrics::connect_data(self.id.as_bytes(), controller, nqn, &self.nqn).to_vec();
        let (depth, keep_alive) = if queue_id == 0 { (31, self.keep_alive.as_millis()) } else { (DEPTH as u32, 0) };
        let connect = Command::fabrics(fabrics::CONNECT).with(10, u32::from(queue_id) << 16).with(11, depth);
        let reply = queue.run(connect.with(12, keep_alive as u32).sending(data))?;
        match Status::from_number(reply.status) {
            Status::SUCCESS => {}
            Status::CONNECT_INVALID_HOST => {
                return Err(refused(format!("it does not admit the host {}; list that in a [[host]]", self.nqn)));
            }
            Status::CONNECT_INVALID_PARAMETERS if queue_id == 0 => {
                return Err(refused(format!("it has no subsystem {nqn}")));
            }
            _ => return Err(refused(format!("it refused the connection with status {:#x}", reply.status))),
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
    /// The value to which the Controller Configuration property (CC) was set.
    pub configuration: u32,
}

impl Controller {
    pub fn connect(host: &Host, address: SocketAddr, nqn: &str) -> io::Result<Self> {
        const ALL_COMMAND_SETS: u32 = 6 << 4;
        const EIGHT_BYTES: u32 = 1;
        if nqn.len().max(host.nqn.len()) > MAX_NQN_BYTES {
            return Err(io::Error::new(ErrorKind::InvalidInput, "an NQN has at most 223 bytes"));
        }
        let (mut admin, id) = host.connect(Queue::open(address, host, nqn)?, nqn, 0, fabrics::NEW_CONTROLLER)?;
        let get_capabilities = Command::fabrics(fabrics::PROPERTY_GET).with(10, EIGHT_BYTES).with(11, property::CAP);
        let has_command_sets = admin.succeed(get_capabilities)?.value & property::CAP_IO_COMMAND_SETS != 0;
        let configuration = property::CC_ENABLE | if has_command_sets { ALL_COMMAND_SETS } else { 0 };
        admin.succeed(Command::fabrics(fabrics::PROPERTY_SET).with(11, property::CC).with(12, configuration))?;
        Ok(Self { admin, host: host.clone(), address, nqn: nqn.into(), id, queues: 0, configuration })
    }

    pub fn io_queue(&mut self) -> io::Result<Queue> {
        Ok(self.io_queues(1)?.remove(0))
    }

    /// Opens all the connections before it sends the first Connect, as Linux does.
    pub fn io_queues(&mut self, count: usize) -> io::Result<Vec<Queue>> {
        let opened: io::Result<Vec<_>> = (0..count).map(|_| Queue::open(self.address, &self.host, &self.nqn)).collect();
        let connect = |queue| {
            self.queues += 1;
            Ok(self.host.connect(queue, &self.nqn, self.queues, self.id)?.0)
        };
        opened?.into_iter().map(connect).collect()
    }

    /// `subject` has the CNS in its lowest byte, and the command set in its highest.
    pub fn identify(&mut self, subject: u32, nsid: u32) -> io::Result<Vec<u8>> {
        let command =
            Command::new(admin::IDENTIFY, nsid).with(10, subject & 0xff | 0xffff << 16).with(11, subject & 0xff << 24);
        Ok(self.admin.succeed(command.receiving(IDENTIFY_BYTES))?.data)
    }

    /// The ids of the namespaces that this host sees.
    pub fn namespaces(&mut self) -> io::Result<Vec<u32>> {
        let list = self.identify(cns::ACTIVE_NAMESPACES.into(), 0)?;
        Ok(list.as_chunks().0.iter().map(|id| u32::from_le_bytes(*id)).take_while(|&id| id != 0).collect())
    }

    pub fn log_page(&mut self, id: u8, length: usize) -> io::Result<Vec<u8>> {
        let command = Command::new(admin::GET_LOG_PAGE, 0).with(10, (length as u32 / 4 - 1) << 16 | u32::from(id));
        Ok(self.admin.succeed(command.receiving(length))?.data)
    }

    /// The subsystems that a discovery controller lists.
    pub fn subsystems(&mut self) -> io::Result<Vec<String>> {
        let log = self.log_page(lid::DISCOVERY, 32 << 10)?;
        let entries = log[1024..].chunks(1024).take(field(&log, 8, 8) as usize);
        Ok(entries.map(|entry| String::from_utf8_lossy(&entry[256..512]).trim_end_matches('\0').to_owned()).collect())
    }
}
