//! Volumes over NVMe/TCP: commands in, statuses out.
//!
//! A command runs as a task of the core that its connection belongs to, and the volume takes it to the shards from
//! there. Writes are volatile until a Flush, except with FUA, on a volume without a write cache, or while a host has
//! switched the cache off. A connection that ends is followed by a flush, and a shutdown is not reported complete
//! before that is.

mod commands;
mod identify;
mod order;
mod service;

use std::cell::RefCell;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::future::block_on;
use service::{CoreService, Shared};

use crate::Volume;
use crate::error::{Error, Result};
use crate::host::SpdkHost;
use crate::reactor::{Core, Host};
use crate::spdk::target::{self, Subsystem, Target};

/// Where and under which name volumes are served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportOptions {
    /// The address to listen on. With port 0 a free port is chosen.
    pub listen: SocketAddr,
    /// The subsystem's name.
    pub nqn: String,
    /// The serial number is made from it.
    pub pool_uuid: [u8; 16],
    /// The names of the volumes on which every change is durable before it is answered.
    pub without_write_cache: Vec<String>,
}

thread_local! {
    /// Set on the first core.
    static TARGET: RefCell<Option<Target>> = const { RefCell::new(None) };
}

/// A running target. It must be stopped or dropped before the pool is closed, and never on a reactor.
pub struct Export {
    cores: Vec<Core>,
    address: SocketAddr,
}

impl Export {
    /// Serves `volumes` as namespaces 1, 2 and so on, and answers discovery on the same port.
    pub fn start(host: &SpdkHost, options: &ExportOptions, volumes: Vec<Volume>) -> Result<Self> {
        if !host.options().export {
            return Err(Error::Setup("SPDK was started with no memory for an export; set the host's `export`".into()));
        }
        let address = claim(options.listen)?;
        let subsystem = Subsystem {
            listen: address,
            nqn: options.nqn.clone(),
            serial: identify::serial(&options.pool_uuid),
            model: identify::MODEL,
            namespaces: volumes.iter().map(identify::namespace).collect(),
        };
        let cores = host.cores().to_vec();
        let cached =
            volumes.iter().map(|volume| options.without_write_cache.iter().all(|name| name != volume.name())).collect();
        let shared = Arc::new(Shared::new(volumes, cached, cores.clone()));
        let count = cores.len();
        block_on(cores[0].call(move |_| async move {
            if TARGET.with_borrow(Option::is_some) {
                return Err(Error::Setup("this process already exports volumes; stop that export first".into()));
            }
            for core in &shared.cores {
                let shared = shared.clone();
                core.call(move |reactor| async move {
                    target::serve_here(Some(Rc::new(CoreService::new(shared, &reactor))));
                    Ok(())
                })
                .await?;
            }
            match Target::start(subsystem, count).await {
                Ok(target) => TARGET.set(Some(target)),
                Err(failure) => {
                    dismiss(&shared.cores).await?;
                    return Err(Error::Setup(format!("cannot export on {address}: {failure}")));
                }
            }
            Ok(())
        }))?;
        Ok(Self { cores, address })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops listening, and returns when the commands in flight have completed and the connections are closed.
    pub fn stop(self) {}
}

impl Drop for Export {
    fn drop(&mut self) {
        let cores = self.cores.clone();
        // It fails only if the reactors have stopped, and the target with them.
        let _ = block_on(self.cores[0].call(move |_| async move {
            TARGET.take().expect("an export has a target").stop().await;
            dismiss(&cores).await
        }));
    }
}

async fn dismiss(cores: &[Core]) -> Result<()> {
    for core in cores {
        core.call(|_| async {
            target::serve_here(None);
            Ok(())
        })
        .await?;
    }
    Ok(())
}

/// SPDK listens with `SO_REUSEPORT`, and would quietly share a port with another target. A plain socket does not.
fn claim(address: SocketAddr) -> Result<SocketAddr> {
    TcpListener::bind(address).and_then(|probe| probe.local_addr()).map_err(|cause| {
        let why = match cause.kind() {
            ErrorKind::AddrInUse => "the port is taken; stop what listens there, or choose another in `listen`".into(),
            ErrorKind::AddrNotAvailable => "this machine has no such address; choose one of its own in `listen`".into(),
            ErrorKind::PermissionDenied => "only root may use this port; choose one above 1023 in `listen`".into(),
            _ => cause.to_string(),
        };
        Error::Setup(format!("cannot listen on {address}: {why}"))
    })
}
