//! The addresses that the target listens on, and what discovery tells hosts of them.

use std::ffi::{CStr, c_char, c_int};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Mutex;

use super::transport::{Fabric, original, original_of};
use super::{Target, wait, with_code};
use crate::spdk::{Result, check, set_text, sys, tcp_transport_id};
use crate::wire::nvme::put_in_log;

type Pair = *mut sys::spdk_nvmf_qpair;
type TransportId = sys::spdk_nvme_transport_id;

/// The size of the discovery log's header and of each entry, and where an entry has its address.
const ENTRY_BYTES: u64 = 1024;
const ADDRESS_AT: u64 = 512;

static WILDCARDS: Mutex<Vec<SocketAddr>> = Mutex::new(Vec::new());

/// One end of a connection.
pub struct Endpoint {
    pub ip: String,
    pub port: String,
}

impl Endpoint {
    fn of(id: &TransportId) -> Self {
        // SAFETY: SPDK ends both strings within their fields.
        let text = |field: &[c_char]| unsafe { CStr::from_ptr(field.as_ptr()) }.to_string_lossy().into_owned();
        Self { ip: text(&id.traddr), port: text(&id.trsvcid) }
    }

    fn ip(&self) -> Option<IpAddr> {
        self.ip.parse().ok()
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { ip, port } = self;
        if ip.contains(':') { write!(out, "[{ip}]:{port}") } else { write!(out, "{ip}:{port}") }
    }
}

unsafe fn endpoint(pair: Pair, ask: unsafe extern "C" fn(Pair, *mut TransportId) -> c_int) -> Endpoint {
    let mut id = TransportId::default();
    // SAFETY: the caller promises that the queue pair exists. A failure leaves the strings empty.
    unsafe { ask(pair, &mut id) };
    Endpoint::of(&id)
}

/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn peer(pair: Pair) -> Endpoint {
    // SAFETY: the caller promises that the queue pair exists.
    unsafe { endpoint(pair, sys::spdk_nvmf_qpair_get_peer_trid) }
}

/// # Safety
/// The queue pair must exist.
pub(super) unsafe fn local(pair: Pair) -> Endpoint {
    // SAFETY: the caller promises that the queue pair exists.
    unsafe { endpoint(pair, sys::spdk_nvmf_qpair_get_local_trid) }
}

impl Target {
    pub(super) async fn listen(&mut self, fabric: Fabric, at: SocketAddr, tls: bool) -> Result<()> {
        let (mut id, mut options) = (tcp_transport_id(at)?, sys::spdk_nvmf_listen_opts::default());
        // SAFETY: the target has this transport, and the size is that of the struct.
        let code = unsafe {
            if fabric == Fabric::Rdma {
                sys::spdk_nvme_trid_populate_transport(&mut id, sys::SPDK_NVME_TRANSPORT_RDMA);
            }
            sys::spdk_nvmf_listen_opts_init(&mut options, size_of_val(&options));
            options.secure_channel = tls;
            sys::spdk_nvmf_tgt_listen_ext(self.raw.expect("the target has been made"), &id, &mut options)
        };
        check(code, &format!("cannot listen on {at}"))?;
        self.listening.push(id);
        if fabric == Fabric::Tcp && at.ip().is_unspecified() {
            WILDCARDS.lock().expect("nothing panics under this lock").push(at);
        }
        for &subsystem in &self.subsystems {
            // SAFETY: the subsystem exists, and the callback is called once, whatever happens.
            let code =
                wait(|reply| unsafe { sys::spdk_nvmf_subsystem_add_listener(subsystem, &id, Some(with_code), reply) });
            check(code.await, "cannot add the listener")?;
        }
        Ok(())
    }
}

/// The listener that a connection came through. SPDK's TCP transport gives the address that the host asked on, which
/// matches no listener if that is a wildcard, and so would have the host refused.
pub(super) unsafe extern "C" fn listener_of(pair: Pair, id: *mut TransportId) -> c_int {
    // SAFETY: SPDK passes a queue pair that exists, and room for an id.
    let (code, id) = unsafe {
        (original(pair).qpair_get_listen_trid.expect("every transport has this operation")(pair, id), &mut *id)
    };
    let any: IpAddr = if id.adrfam == sys::SPDK_NVMF_ADRFAM_IPV4 {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let wildcard = Endpoint::of(id).port.parse().ok().map(|port| SocketAddr::new(any, port));
    let is_wildcard = |address| WILDCARDS.lock().expect("nothing panics under this lock").contains(&address);
    if id.trtype == sys::SPDK_NVME_TRANSPORT_TCP && wildcard.is_some_and(is_wildcard) {
        id.traddr.fill(0);
        set_text(&mut id.traddr, &any.to_string()).expect("a wildcard is short");
    }
    code
}

/// Fills in an entry of the discovery log. SPDK says of a port without TLS that TLS is not required, which some
/// versions of nvme-cli take as an offer, and then fail to connect.
pub(super) unsafe extern "C" fn describe(
    transport: *mut sys::spdk_nvmf_transport,
    id: *mut TransportId,
    entry: *mut sys::spdk_nvmf_discovery_log_page_entry,
) {
    const TREQ_AT: usize = 3;
    const NOT_REQUIRED: u8 = 0b10;
    // SAFETY: SPDK passes a transport that exists, a listener's id, and room for an entry.
    unsafe {
        original_of(transport).listener_discover.expect("every transport has this operation")(transport, id, entry);
        *entry.cast::<u8>().add(TREQ_AT) &= !NOT_REQUIRED;
    }
}

/// Keeps a wildcard listener out of the discovery log of a host that has asked in the other family of addresses.
pub(super) unsafe extern "C" fn is_hidden(listener: *const TransportId, asked_on: *const TransportId) -> bool {
    // SAFETY: SPDK passes two ids.
    let (listener, asked_on) = unsafe { (&*listener, &*asked_on) };
    listener.adrfam != asked_on.adrfam && Endpoint::of(listener).ip().is_some_and(|ip| ip.is_unspecified())
}

/// Puts the address that the host has asked on in place of each wildcard. `piece` is the discovery log from `offset`
/// on.
pub(super) fn fill_in_wildcards(piece: &mut [u8], offset: u64, asked_on: &Endpoint) {
    let first = offset.saturating_sub(ADDRESS_AT).div_ceil(ENTRY_BYTES).max(1) * ENTRY_BYTES + ADDRESS_AT;
    for at in (first..offset + piece.len() as u64).step_by(ENTRY_BYTES as usize) {
        let address = &piece[(at - offset) as usize..];
        if address.starts_with(b"0.0.0.0 ") || address.starts_with(b":: ") {
            put_in_log(piece, offset, at as usize, asked_on.ip.as_bytes());
        }
    }
}
