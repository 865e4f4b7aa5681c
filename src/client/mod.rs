//! The tables of a running server, over NVMe/TCP. The client needs nothing of SPDK.

pub mod initiator;
mod scan;
mod table;

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{io, thread};

use initiator::{Command, Controller, Host, Queue};
pub use scan::RemoteScan;
pub use table::RemoteTable;

use crate::base::error::{Error, Result};
use crate::wire::nvme::{admin, cns, csi};
use crate::wire::{DISCOVERY_NQN, kv, tables_nqn};

/// The server frees a client's controller and exchanges once the client has been silent for this long.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

/// Where a [`Client`] connects, and as whom.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The server's name or IP address, and its port.
    pub address: String,
    /// The `nqn` of the server's config, without `:kv`. By default the server is asked for it.
    pub nqn: Option<String>,
    /// The name under which allow-lists know this host. By default a random one.
    pub host_nqn: Option<String>,
    /// The file with this host's secret for DH-HMAC-CHAP.
    pub secret_file: Option<PathBuf>,
    /// The file with the secret that the server must prove to know.
    pub controller_secret_file: Option<PathBuf>,
    /// The file with this host's key for TLS, which needs the cargo feature `tls`.
    pub tls_key_file: Option<PathBuf>,
    /// How long the server may stay silent. By default a minute.
    pub timeout: Duration,
}

impl ClientOptions {
    /// The options for a server such as `"storage.example:4420"` that admits any host.
    pub fn new(address: impl ToString) -> Self {
        let (nqn, host_nqn, secret_file, controller_secret_file, tls_key_file) = Default::default();
        let (address, timeout) = (address.to_string(), Duration::from_secs(60));
        Self { address, nqn, host_nqn, secret_file, controller_secret_file, tls_key_file, timeout }
    }
}

/// A connection to a server's tables. Its calls block, and run one at a time: for more at once, connect again.
///
/// After an [`Error::Connection`] every call fails, and a write that was under way may or may not have been made.
///
/// ```no_run
/// use wearless::{Client, ClientOptions};
///
/// let colours = Client::connect(&ClientOptions::new("127.0.0.1:4420"))?.table("colours")?;
/// colours.put("sky", "blue")?;
/// assert_eq!(colours.get("sky")?, Some(b"blue".to_vec()));
/// # Ok::<_, wearless::Error>(())
/// ```
#[derive(Clone)]
pub struct Client(Arc<Link>);

struct Link {
    server: String,
    controller: Arc<Connection<Controller>>,
    queue: Connection<Queue>,
    /// The UUID that each namespace id had when it was last identified. The server refuses an id that has gone to
    /// another table only until then. This changes only while `queue` is locked.
    identified: Mutex<HashMap<u32, TableId>>,
    /// Dropping this sender ends the thread that sends keep-alives.
    _alive: mpsc::Sender<()>,
}

type TableId = [u8; 16];

impl Link {
    fn identified(&self) -> MutexGuard<'_, HashMap<u32, TableId>> {
        self.identified.lock().expect("nothing panics under this lock")
    }
}

/// A connection, or why it was lost.
struct Connection<T>(Mutex<Result<T>>);

impl<T> Connection<T> {
    fn with<R>(&self, server: &str, work: impl FnOnce(&mut T) -> io::Result<R>) -> Result<R> {
        let mut state: MutexGuard<_> = self.0.lock().expect("nothing panics under this lock");
        let result = work(state.as_mut().map_err(|lost| lost.clone())?).map_err(|cause| lost(server, &cause));
        result.inspect_err(|error| *state = Err(error.clone()))
    }
}

fn lost(server: &str, cause: &io::Error) -> Error {
    Error::Connection { server: server.to_owned(), cause: cause.to_string() }
}

fn open(host: &Host, address: SocketAddr, nqn: Option<&str>) -> io::Result<(Controller, Queue)> {
    let nqn = match nqn {
        Some(nqn) => tables_nqn(nqn),
        None => {
            let listed = Controller::connect(host, address, DISCOVERY_NQN)?.subsystems()?;
            let found = listed.iter().map(|nqn| tables_nqn(nqn)).find(|nqn| listed.contains(nqn));
            found.ok_or_else(|| io::Error::other("it shows this host no tables; connect as a host that it lists"))?
        }
    };
    let mut controller = Controller::connect(host, address, &nqn)?;
    let queue = controller.io_queue()?;
    Ok((controller, queue))
}

impl Client {
    /// Connects, and authenticates if the server asks for that.
    pub fn connect(options: &ClientOptions) -> Result<Self> {
        let (server, mut host) = (options.address.clone(), Host::new(options)?);
        host.keep_alive = KEEP_ALIVE;
        let addresses = server.to_socket_addrs().map_err(|cause| {
            Error::Invalid(format!("cannot find {server:?}: {cause}; write a host and a port, as in 127.0.0.1:4420"))
        })?;
        let mut opened = Err(io::Error::other("the name has no address"));
        for address in addresses {
            opened = open(&host, address, options.nqn.as_deref());
            if !opened.as_ref().is_err_and(|cause| cause.kind() != io::ErrorKind::PermissionDenied) {
                break;
            }
        }
        let (controller, queue) = opened.map_err(|cause| lost(&server, &cause))?;

        let controller = Arc::new(Connection(Mutex::new(Ok(controller))));
        let ((alive, ended), pinged, name) = (mpsc::channel(), Arc::downgrade(&controller), server.clone());
        let ping = move || {
            while ended.recv_timeout(KEEP_ALIVE / 4) == Err(RecvTimeoutError::Timeout) {
                // A failure shows at the next call.
                let keep_alive = Command::new(admin::KEEP_ALIVE, 0);
                pinged.upgrade().map(|link| link.with(&name, |link| link.admin.succeed(keep_alive)));
            }
        };
        thread::Builder::new().name("keep-alive".into()).spawn(ping).map_err(|cause| lost(&server, &cause))?;
        let (queue, identified) = (Connection(Mutex::new(Ok(queue))), Mutex::default());
        Ok(Self(Arc::new(Link { server, controller, queue, identified, _alive: alive })))
    }

    /// The tables that this host may use, in the order of their namespace ids.
    pub fn tables(&self) -> Result<Vec<RemoteTable>> {
        const IDENTIFY_TABLE: u32 = cns::NAMESPACE_OF_SET as u32 | (csi::KEY_VALUE as u32) << 24;
        let _no_requests = self.0.queue.0.lock();
        self.0.controller.with(&self.0.server, |controller| {
            let mut tables = Vec::new();
            for nsid in controller.namespaces()? {
                let data = controller.identify(IDENTIFY_TABLE, nsid)?;
                let name = &data[kv::NAME_AT + 1..][..data[kv::NAME_AT].into()];
                // A table that has been deleted meanwhile has none.
                if !name.is_empty() {
                    let id = *data[kv::NGUID_AT..].first_chunk().expect("Identify gives 4 KiB");
                    self.0.identified().insert(nsid, id);
                    tables.push(RemoteTable::new(self.clone(), nsid, id, &String::from_utf8_lossy(name)));
                }
            }
            Ok(tables)
        })
    }

    /// The table of this name. One that this host may not use is not found.
    pub fn table(&self, name: &str) -> Result<RemoteTable> {
        let found = self.tables()?.into_iter().find(|table| table.name() == name);
        found.ok_or_else(|| Error::NotFound { kind: "table", name: name.to_owned() })
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Client").field(&self.0.server).finish()
    }
}
