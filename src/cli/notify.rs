//! Tells systemd, or whoever else has set `NOTIFY_SOCKET`, how far the server has come.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Sends `state`, which is lines such as `READY=1`.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return };
    let send = || {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            _ => SocketAddr::from_pathname(&name),
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?)
    };
    if let Err(cause) = send() {
        tracing::warn!("cannot tell the service manager at {name:?} of {state:?}: {cause}");
    }
}
