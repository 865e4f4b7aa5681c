//! Safe wrappers around SPDK: its reactors, its NVMe driver and its NVMe-oF target.
//!
//! No raw SPDK type leaves this module, and of the rest of the crate it uses only `wire`. The module moves commands and
//! bytes; what they mean is for `device` and `export` to say. SPDK is set up once in a process and stays set up until
//! the process ends, so its memory and its driver outlive the reactors.

#![allow(unsafe_code)]

mod app;
mod command;
mod log;
mod memory;
pub mod nvme;
mod sys;
pub mod target;

use std::ffi::{CString, c_char};
use std::net::SocketAddr;

pub use app::{App, AppOptions, Environment, Work};
pub use command::Command;
pub use memory::Memory;

/// What failed, with SPDK's own reason where it logged one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(String);

type Result<T, E = Failure> = std::result::Result<T, E>;

impl Failure {
    fn new(what: &str) -> Self {
        Self(log::take_cause().map_or_else(|| what.to_owned(), |cause| format!("{what} ({cause})")))
    }
}

/// Turns one of SPDK's return codes into a result.
fn check(code: i32, what: &str) -> Result<()> {
    if code == 0 { Ok(()) } else { Err(Failure::new(what)) }
}

fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Failure(format!("{text:?} holds a zero byte")))
}

/// Fills a zeroed, fixed-size C string.
fn set_text(field: &mut [c_char], text: &str) -> Result<()> {
    if text.len() >= field.len() {
        return Err(Failure(format!("{text:?} is longer than {} bytes", field.len() - 1)));
    }
    field.iter_mut().zip(c_string(text)?.as_bytes()).for_each(|(to, &from)| *to = from as c_char);
    Ok(())
}

fn transport_id(kind: sys::spdk_nvme_transport_type, address: &str) -> Result<sys::spdk_nvme_transport_id> {
    let mut id = sys::spdk_nvme_transport_id::default();
    // SAFETY: the call only sets two fields of the struct.
    unsafe { sys::spdk_nvme_trid_populate_transport(&mut id, kind) };
    set_text(&mut id.traddr, address)?;
    Ok(id)
}

fn tcp_transport_id(socket: SocketAddr) -> Result<sys::spdk_nvme_transport_id> {
    let mut id = transport_id(sys::SPDK_NVME_TRANSPORT_TCP, &socket.ip().to_string())?;
    id.adrfam = if socket.is_ipv4() { sys::SPDK_NVMF_ADRFAM_IPV4 } else { sys::SPDK_NVMF_ADRFAM_IPV6 };
    set_text(&mut id.trsvcid, &socket.port().to_string())?;
    Ok(id)
}
