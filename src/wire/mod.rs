//! What the two ends of an NVMe connection must agree on: opcodes and statuses, the PDUs of NVMe/TCP, the key-value
//! commands, and the form of NQNs and secrets. The module does no I/O on the network and needs nothing of SPDK.

pub mod kv;
pub mod nvme;
mod secret;
mod status;
pub mod tcp;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

pub use secret::{Purpose, Secret};
pub use status::{DO_NOT_RETRY, Status};
use uuid::Uuid;

/// The subsystem that lists the others.
pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
const UUID_NQN: &str = "nqn.2014-08.org.nvmexpress:uuid:";

pub fn nqn_of(uuid: Uuid) -> String {
    format!("{UUID_NQN}{uuid}")
}

/// The subsystem that has a pool's tables. Nothing may follow an NQN that is a UUID, so such a pool's tables take
/// the next UUID.
pub fn tables_nqn(pool_nqn: &str) -> String {
    match pool_nqn.strip_prefix(UUID_NQN).and_then(|uuid| uuid.parse::<Uuid>().ok()) {
        Some(uuid) => nqn_of(Uuid::from_u128(uuid.as_u128().wrapping_add(1))),
        None => format!("{pool_nqn}:kv"),
    }
}

/// Where a listener is reached from its own machine.
pub fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
        _ => listen,
    }
}
