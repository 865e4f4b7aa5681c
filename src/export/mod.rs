//! Volumes and tables over NVMe-oF: commands in, statuses out.
//!
//! A command runs as a task of the core that its connection belongs to, and the volume or table takes it to the shards
//! from there. Writes to a volume with a write cache are volatile until a Flush, except with FUA or while some
//! controller's cache is off or absent. All other writes are durable, and so are those to tables. A connection that
//! ends is followed by a flush, and a shutdown is not reported complete before that flush is.
//!
//! A write to a volume comes from SPDK's target to `service`, which finds its namespace in the core's `state` and
//! passes it to `volume`. There it is decoded, waits for its turn in `order`, and goes to `pool::Volume`. A table's
//! commands go to `kv` in place of `volume`, and admin commands to `control`.

mod control;
mod copy;
mod health;
mod identify;
mod kv;
mod messages;
mod order;
mod served;
mod service;
mod state;
mod status;
mod volume;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_lite::future::block_on;
pub use served::{Object, Served};
use state::{CoreState, Shared};

use crate::base::error::{Error, Result};
use crate::config::{Config, HostConfig};
use crate::monitor::Gauge;
use crate::pool::Pool;
use crate::reactor::{Core, Host};
use crate::spdk::target::{self, Namespace, NamespaceId, Subsystem, Target, TargetOptions};
pub use crate::spdk::target::{CommandSet, MAX_NAMESPACES};
use crate::wire::{self, Purpose, Secret};

thread_local! {
    /// SPDK's target, which only the first core has.
    static TARGET: RefCell<Option<Target>> = const { RefCell::new(None) };
}

/// The name of the subsystem that has this pool's volumes, or its tables.
pub fn nqn(pool: &Pool, config: &Config, set: CommandSet) -> String {
    let nqn = config.export.nqn.clone().unwrap_or_else(|| wire::nqn_of(uuid::Uuid::from_bytes(pool.uuid())));
    if set == CommandSet::Block { nqn } else { wire::tables_nqn(&nqn) }
}

fn with_secrets(host: &HostConfig) -> Result<target::Host> {
    let load =
        |file: &Option<PathBuf>, purpose| file.as_ref().map(|file| Ok(Secret::load(file, purpose)?.text)).transpose();
    Ok(target::Host {
        nqn: host.nqn.clone(),
        secret: load(&host.secret_file, Purpose::Authentication)?,
        controller_secret: load(&host.controller_secret_file, Purpose::Authentication)?,
        tls_key: load(&host.tls_key_file, Purpose::Tls)?,
    })
}

/// A running target. It must be dropped before the pool is closed, and never on a reactor. The drop stops the
/// listening, and returns when the commands in flight have completed and the connections are closed.
pub struct Export {
    cores: Vec<Core>,
    /// The namespaces that hosts have been told of.
    shown: BTreeMap<NamespaceId, Namespace>,
}

impl Export {
    /// Serves as the config's `[export]` and `[[host]]` say, and answers discovery on the same port.
    pub fn start(pool: &Arc<Pool>, config: &Config, served: &[Served], gauge: Gauge) -> Result<Self> {
        let host = pool
            .runtime()
            .spdk()
            .filter(|host| host.options().export)
            .expect("the pool's runtime is set up for an export");
        let address = probe_port(config.export.listen)?;
        let subsystem = |set| Subsystem { nqn: nqn(pool, config, set), serial: identify::serial(&pool.uuid(), set) };
        let options = TargetOptions {
            listen: address,
            tls: config.export.tls,
            rdma: config.export.rdma,
            model: identify::MODEL,
            subsystems: [CommandSet::Block, CommandSet::KeyValue].map(subsystem),
            hosts: config.hosts.iter().map(with_secrets).collect::<Result<_>>()?,
            any_host: config.admits_any_host(),
            namespaces: served.iter().map(Served::namespace).collect(),
        };
        let shown = options.namespaces.iter().map(|namespace| (namespace.id, namespace.clone())).collect();
        let cores = host.cores().to_vec();
        let (shared, served) = (Arc::new(Shared::new(pool, cores.clone(), gauge)), served.to_vec());
        block_on(cores[0].call(move |_| async move {
            for (index, core) in shared.cores.iter().enumerate() {
                let (shared, served) = (shared.clone(), served.clone());
                core.call(move |reactor| async move {
                    let state = CoreState::new(shared, index, &reactor);
                    target::serve_here(Some(state.clone()));
                    served.into_iter().for_each(|served| state.offer(served));
                    Ok(())
                })
                .await?;
            }
            match Target::start(&options, shared.cores.len()).await {
                Ok(target) => TARGET.set(Some(target)),
                Err(failure) => {
                    stop_services(&shared.cores).await?;
                    return Err(Error::Setup(format!("cannot export on {address}: {failure}")));
                }
            }
            Ok(())
        }))?;
        Ok(Self { cores, shown })
    }

    /// Serves exactly these namespaces from now on, and tells hosts what has changed. On return, no command is running
    /// on any other namespace. A namespace that has only grown is served without a break.
    pub fn update(&mut self, served: &[Served]) -> Result<()> {
        let wanted: BTreeMap<_, _> = served.iter().map(|served| (served.id(), served.namespace())).collect();
        let stays = |old: &Namespace| {
            wanted
                .get(&old.id)
                .is_some_and(|new| *new == Namespace { blocks: new.blocks.max(old.blocks), ..old.clone() })
        };
        let gone: Vec<_> = self.shown.values().filter(|old| !stays(old)).map(|old| old.id).collect();
        for id in gone {
            // The namespace is withdrawn first, so that the target's pause has no slow command to wait for.
            self.on_each_core(move |state| async move { state.withdraw(id).await })?;
            self.on_target(async move |target| target.remove(id).await)?;
            self.shown.remove(&id);
        }
        for served in served {
            let (id, new) = (served.id(), wanted[&served.id()].clone());
            match self.shown.get(&id) {
                Some(old) if *old == new => continue,
                Some(_) => self.on_target(async move |target| target.grow(id, new.blocks).await)?,
                None => {
                    let served = served.clone();
                    self.on_each_core(move |state| async move { state.offer(served) })?;
                    self.on_target(async move |target| target.add(&new).await)?;
                }
            }
            self.shown.insert(id, wanted[&id].clone());
        }
        Ok(())
    }

    fn on_each_core<F: Future<Output = ()> + 'static>(
        &self,
        work: impl FnOnce(std::rc::Rc<CoreState>) -> F + Clone + Send + 'static,
    ) -> Result<()> {
        self.cores.iter().try_for_each(|core| {
            let work = work.clone();
            block_on(core.call(move |_| async move {
                work(CoreState::here()?).await;
                Ok(())
            }))
        })
    }

    fn on_target(
        &mut self,
        work: impl AsyncFnOnce(&mut Target) -> Result<(), crate::spdk::Failure> + Send + 'static,
    ) -> Result<()> {
        block_on(self.cores[0].call(move |reactor| async move {
            // The target's pause would wait for commands that switch a write cache off, and so delay all keep-alives.
            while CoreState::here()?.shared.switching.load(Ordering::Acquire) > 0 {
                reactor.sleep(Duration::from_millis(1)).await;
            }
            let mut target = TARGET.take().expect("an export has a target, and changes it one step at a time");
            let result = work(&mut target).await;
            TARGET.set(Some(target));
            result.map_err(|failure| {
                Error::Setup(format!("hosts cannot be shown the change: {failure}; restart the server"))
            })
        }))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let cores = self.cores.clone();
        // The call fails only if the reactors have stopped, and the target with them.
        let _ = block_on(self.cores[0].call(move |_| async move {
            TARGET.take().expect("an export has a target").stop().await;
            stop_services(&cores).await
        }));
    }
}

async fn stop_services(cores: &[Core]) -> Result<()> {
    for core in cores {
        core.call(|_| async {
            target::serve_here(None);
            Ok(())
        })
        .await?;
    }
    Ok(())
}

/// Checks that the address is free by binding a plain socket to it. SPDK listens with `SO_REUSEPORT`, and would quietly
/// share a port with another target.
fn probe_port(address: SocketAddr) -> Result<SocketAddr> {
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
