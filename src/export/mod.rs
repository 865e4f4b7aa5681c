//! Volumes and tables over NVMe-oF: commands in, statuses out.
//!
//! A command runs as a task of the core that its connection belongs to, and the volume or table takes it to the shards
//! from there. Writes to a volume with a write cache are volatile until a Flush, except with FUA or while some
//! controller's cache is off or absent. All other writes are durable, and so are those to tables. A connection that
//! ends is followed by a flush, and a shutdown is not reported complete before that flush is.
//!
//! A write to a volume comes from SPDK's target to `service`, which finds its namespace's `offer` in the core's
//! `state`. The write waits for its turn in `order` and for the volume's `limits`, has its host's rights checked in
//! `controller`, is decoded in `volume`, and goes to `pool::Volume`. A table's commands go to `kv` in place of
//! `volume`, reservation commands to `reserve`, and admin commands to `control`.

mod census;
mod control;
mod controller;
mod copy;
mod health;
mod identify;
mod kv;
mod limits;
mod messages;
mod offer;
mod order;
mod reservation;
mod reserve;
mod served;
mod service;
mod state;
mod status;
mod volume;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_lite::future::block_on;
pub use limits::Limits;
pub use reservation::Reservation;
pub use served::{Object, Served, Terms};
use state::{CoreState, Shared};

use crate::base::error::{Error, Result};
use crate::config::{Config, HostConfig};
use crate::monitor::{ConnectedHost, Exports, Gauge};
use crate::pool::{Pool, Volume};
use crate::reactor::{Core, Host};
use crate::spdk::target::{self, Subsystem, Target, TargetOptions};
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

/// Who may connect, with their secrets.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Admission {
    hosts: Vec<target::Host>,
    /// Whether hosts that are not listed may connect too.
    pub any_host: bool,
}

impl Admission {
    /// Lists a host, and reads its secrets.
    pub fn add(&mut self, host: &HostConfig) -> Result<()> {
        let load = |file: &Option<PathBuf>, purpose| {
            file.as_ref().map(|file| Ok(Secret::load(file, purpose)?.text)).transpose()
        };
        self.hosts.push(target::Host {
            nqn: host.nqn.clone(),
            secret: load(&host.secret_file, Purpose::Authentication)?,
            controller_secret: load(&host.controller_secret_file, Purpose::Authentication)?,
            tls_key: load(&host.tls_key_file, Purpose::Tls)?,
        });
        Ok(())
    }

    fn admits(&self, nqn: &str) -> bool {
        self.any_host || self.hosts.iter().any(|host| host.nqn == nqn)
    }
}

fn size(served: &Served) -> u64 {
    served.volume().map_or(0, Volume::size)
}

/// A running target. It must be dropped before the pool is closed, and never on a reactor. The drop stops the
/// listening, and returns when the commands in flight have completed and the connections are closed.
pub struct Export {
    shared: Arc<Shared>,
    admission: Admission,
}

impl Export {
    /// Serves as the config's `[export]` says, and answers discovery on the same ports.
    pub fn start(
        pool: &Arc<Pool>,
        config: &Config,
        admission: Admission,
        served: &[Served],
        gauge: Gauge,
    ) -> Result<Self> {
        let host = pool
            .runtime()
            .spdk()
            .filter(|host| host.options().export)
            .expect("the pool's runtime is set up for an export");
        let subsystem = |set| Subsystem { nqn: nqn(pool, config, set), serial: identify::serial(&pool.uuid(), set) };
        let options = TargetOptions {
            listen: config.export.listeners().into_iter().map(probe_port).collect::<Result<_>>()?,
            tls: config.export.tls,
            rdma: config.export.rdma,
            model: identify::MODEL,
            subsystems: [CommandSet::Block, CommandSet::KeyValue].map(subsystem),
            hosts: admission.hosts.clone(),
            any_host: admission.any_host,
            namespaces: served.iter().map(Served::namespace).collect(),
        };
        let shared = Arc::new(Shared::new(pool, host.cores().to_vec(), gauge.clone()));
        *shared.shown() = served.iter().map(|served| (served.id(), (served.clone(), size(served)))).collect();
        gauge.watch(Arc::<Shared>::downgrade(&shared));
        let (own, served, address) = (shared.clone(), served.to_vec(), config.export.listen);
        block_on(shared.cores[0].call(move |_| async move {
            for (index, core) in own.cores.iter().enumerate() {
                let (shared, served) = (own.clone(), served.clone());
                core.call(move |reactor| async move {
                    let state = CoreState::new(shared, index, &reactor);
                    target::serve_here(Some(state.clone()));
                    served.into_iter().for_each(|served| state.offer(served));
                    Ok(())
                })
                .await?;
            }
            match Target::start(&options, own.cores.len()).await {
                Ok(target) => TARGET.set(Some(target)),
                Err(failure) => {
                    stop_services(&own.cores).await?;
                    return Err(Error::Setup(format!("cannot export on {address}: {failure}")));
                }
            }
            Ok(())
        }))?;
        Ok(Self { shared, admission })
    }

    /// Serves exactly these namespaces from now on, and tells hosts what has changed. On return, no command is running
    /// on any other namespace, or on other terms. A namespace that keeps its object is served without a break.
    pub fn update(&mut self, served: &[Served]) -> Result<()> {
        let (shared, shown) = (self.shared.clone(), self.shared.shown().clone());
        let wanted: BTreeMap<_, _> = served.iter().map(|served| (served.id(), served)).collect();
        let stays = |old: &Served| wanted.get(&old.id()).is_some_and(|new| Arc::ptr_eq(&new.live, &old.live));
        for &id in shown.iter().filter(|(_, (old, _))| !stays(old)).map(|(id, _)| id) {
            // The namespace is withdrawn first, so that the target's pause has no slow command to wait for.
            block_on(shared.on_each_core(async move |state| state.withdraw(id).await))?;
            self.on_target(async move |target| target.remove(id).await)?;
            shared.shown().remove(&id);
        }
        for (&id, &new) in &wanted {
            let (old, new_size) = (shown.get(&id).filter(|(old, _)| stays(old)), size(new));
            if old.is_some_and(|(old, old_size)| (old.revision, *old_size) == (new.revision, new_size)) {
                continue;
            }
            let (offered, namespace) = (new.clone(), new.namespace());
            block_on(shared.on_each_core(async move |state| state.offer(offered)))?;
            let seen = |served: &Served| Terms { limits: Limits::default(), ..served.terms().clone() };
            match old {
                None => self.on_target(async move |target| target.add(&namespace).await)?,
                Some((old, old_size)) if (seen(old), *old_size) == (seen(new), new_size) => {}
                Some((old, _)) => {
                    if seen(old) != seen(new) {
                        block_on(shared.on_each_core(async move |state| state.drain(id).await))?;
                        block_on(shared.flush())?;
                    }
                    self.on_target(async move |target| target.announce(id).await)?;
                }
            }
            shared.shown().insert(id, (new.clone(), new_size));
        }
        Ok(())
    }

    /// Changes who may connect. On return, a host that no longer may has no command running, and starts none. Hosts
    /// whose secrets have changed stay connected.
    pub fn admit(&mut self, admission: Admission) -> Result<()> {
        if admission == self.admission {
            return Ok(());
        }
        let Admission { hosts, any_host } = admission.clone();
        let shared = self.shared.clone();
        let expel = || {
            let expelled =
                shared.controllers().into_iter().filter(|controller| !admission.admits(&controller.host.nqn));
            let marked = expelled.inspect(|controller| controller.is_expelled.store(true, Ordering::Release));
            marked.map(|controller| controller.host.nqn.clone()).collect::<BTreeSet<_>>()
        };
        // The target may take a while to change its list, and hosts may connect meanwhile.
        expel();
        let listed = self.on_target(async move |target| target.admit(&hosts, any_host).await);
        for nqn in expel() {
            tracing::warn!("host {nqn:?} is disconnected: it is no longer admitted");
            self.on_target(async move |target| target.disconnect(&nqn).await)?;
        }
        // A host whose controller has just gone may still have commands running, on any namespace.
        let before = &self.admission;
        if !any_host && (before.any_host || before.hosts.iter().any(|host| !admission.admits(&host.nqn))) {
            let all: Vec<_> = shared.shown().keys().copied().collect();
            block_on(shared.on_each_core(async move |state| {
                for id in all {
                    state.drain(id).await;
                }
            }))?;
        }
        listed.map(|()| self.admission = admission)
    }

    pub fn hosts(&self) -> Vec<ConnectedHost> {
        self.shared.hosts()
    }

    fn on_target(
        &mut self,
        work: impl AsyncFnOnce(&mut Target) -> Result<(), crate::spdk::Failure> + Send + 'static,
    ) -> Result<()> {
        block_on(self.shared.cores[0].call(move |reactor| async move {
            // The target's pause would wait for slow admin commands, and so delay all keep-alives.
            let shared = CoreState::here()?.shared.clone();
            while shared.switching.load(Ordering::Acquire) > 0 {
                shared.is_awaited.store(true, Ordering::Release);
                reactor.sleep(Duration::from_millis(1)).await;
            }
            shared.is_awaited.store(false, Ordering::Release);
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
        let cores = self.shared.cores.clone();
        // The call fails only if the reactors have stopped, and the target with them.
        let _ = block_on(self.shared.cores[0].call(move |_| async move {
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
