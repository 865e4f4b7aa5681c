//! SPDK's NVMe-oF target, with a subsystem for each [`CommandSet`], whose namespaces a [`Service`] serves.
//!
//! Each connection belongs to one core, and everything about it reaches that core's service. [`Target`] itself lives
//! on the first core. A `Target`'s futures must run to their end, unless the reactors are stopping.

mod admin;
mod bdev;
mod buffers;
mod callbacks;
mod connections;
mod hosts;
mod io;
mod layers;
mod listeners;
mod namespaces;
mod notices;
mod refusals;
mod transport;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{CStr, c_int, c_void};
use std::net::SocketAddr;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

pub use admin::Pending;
pub use bdev::{Namespace, NamespaceId};
use callbacks::{change_state, on_each_core, wait, with_code, without_code};
pub use connections::{connections_per_host, most_connections, tend_connections};
use futures_channel::oneshot;
pub use hosts::Host;
pub use io::Io;
pub use layers::pool_bytes;
pub use notices::announce_reservation_log;
use transport::Fabric;

use super::{Command, Failure, Result, c_string, check, log, set_text, sys};
use crate::wire::{DISCOVERY_NQN, Status};

const EINPROGRESS: c_int = 115;

/// The highest namespace id of each subsystem, and as many as one list of ids has room for.
pub const MAX_NAMESPACES: u32 = 1024;

/// Names a subsystem, by what its namespaces are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CommandSet {
    Block,
    KeyValue,
}

/// One connection, which is one queue of one controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    /// A number that is distinct among the connections that are open.
    pub id: usize,
    pub is_admin: bool,
    pub is_tcp: bool,
    /// The connection's subsystem, which is `None` for discovery, and until a Connect has succeeded.
    pub set: Option<CommandSet>,
    /// The controller's id within its subsystem.
    pub controller: u16,
}

/// What a host says of itself as it connects, and where it is.
pub struct Identity {
    pub nqn: String,
    /// The Host Identifier, by which reservations know the host.
    pub id: [u8; 16],
    /// The host's IP address.
    pub peer: String,
    /// The address and port that the host has connected to.
    pub local: String,
}

/// What SPDK is about to answer.
pub struct Answer<'a> {
    pub status: Status,
    /// The first two dwords of the completion.
    pub value: u64,
    pub data: &'a mut [u8],
    /// The command's namespace, if the subsystem has it.
    pub namespace: Option<NamespaceId>,
}

/// What one core does for the target.
pub trait Service {
    /// Takes a command, and must not complete it before returning: the transport is still at work on a fused pair.
    fn submit(self: Rc<Self>, io: Io);

    /// Follows a Connect that SPDK has accepted, and may still refuse it. The host may have yet to authenticate.
    fn connected(&self, connection: Connection, host: Identity) -> bool;

    /// Sees each admin or fabrics command that SPDK has answered with success, and may change the answer.
    fn amend(self: Rc<Self>, connection: Connection, command: &Command, answer: &mut Answer);

    /// Whether this Get Log Page, Identify, Set Features or Get Features goes to [`Service::administer`] and not to
    /// SPDK.
    fn takes(&self, admin: Connection, command: &Command) -> bool;

    fn administer(self: Rc<Self>, admin: Connection, command: Command, pending: Pending);

    /// Tells the service that the connection is gone, and that all its commands have completed.
    fn closed(self: Rc<Self>, connection: Connection);

    /// Follows the end of a connection, on its core. If that was an admin connection, none of the controller's
    /// connections answers any more.
    fn silenced(&self, connection: Connection);
}

/// The subsystems, by command set. The pointers are set before the first connection, and stay until the last closes.
static SUBSYSTEMS: [AtomicPtr<sys::spdk_nvmf_subsystem>; 2] = [const { AtomicPtr::new(ptr::null_mut()) }; 2];

thread_local! {
    static SERVICE: RefCell<Option<Rc<dyn Service>>> = const { RefCell::new(None) };
    static POLL_GROUP: Cell<*mut sys::spdk_nvmf_poll_group> = const { Cell::new(ptr::null_mut()) };
}

/// Sets the calling core's service. Commands that reach a core without one fail.
pub fn serve_here(service: Option<Rc<dyn Service>>) {
    SERVICE.set(service);
}

fn service() -> Option<Rc<dyn Service>> {
    SERVICE.with_borrow(Clone::clone)
}

pub struct Subsystem {
    pub nqn: String,
    /// The serial number, of up to 20 ASCII characters.
    pub serial: String,
}

pub struct TargetOptions {
    pub listen: Vec<SocketAddr>,
    /// Whether the addresses in `listen` take only TLS.
    pub tls: bool,
    pub rdma: Option<SocketAddr>,
    /// The model number, of up to 40 ASCII characters.
    pub model: &'static str,
    /// The subsystems, by command set.
    pub subsystems: [Subsystem; 2],
    pub hosts: Vec<Host>,
    /// Whether hosts that are not listed are admitted too.
    pub any_host: bool,
    /// The namespaces that hosts find from the first moment on.
    pub namespaces: Vec<Namespace>,
}

/// The steps of start-up that have been done, which [`Target::stop`] undoes.
#[derive(Default)]
pub struct Target {
    layers: layers::Layers,
    hosts: hosts::Admitted,
    devices: BTreeMap<NamespaceId, bdev::Device>,
    raw: Option<*mut sys::spdk_nvmf_tgt>,
    listening: Vec<sys::spdk_nvme_transport_id>,
    /// The subsystems by command set, followed by the discovery subsystem.
    subsystems: Vec<*mut sys::spdk_nvmf_subsystem>,
    /// How many of the subsystems have started.
    started: usize,
}

impl Target {
    /// Starts the target. A process has at most one target at a time.
    pub async fn start(options: &TargetOptions, cores: usize) -> Result<Self> {
        // SAFETY: the call reads a thread-local variable.
        assert!(unsafe { sys::spdk_thread_is_app_thread(ptr::null_mut()) }, "the target is run from the first core");
        log::take_cause();
        let mut target = Self::default();
        match target.build(options, cores).await {
            Ok(()) => Ok(target),
            Err(failure) => {
                target.stop().await;
                Err(failure)
            }
        }
    }

    async fn build(&mut self, options: &TargetOptions, cores: usize) -> Result<()> {
        // DH-HMAC-CHAP may use SHA-256, SHA-384 and SHA-512, with no Diffie-Hellman group or the group of 2048 bits.
        // Hosts get the largest group that they offer, and a larger one would hold up a reactor at each connection.
        const DIGESTS: u32 = 0b1110;
        const GROUPS: u32 = 0b11;
        self.layers.start(cores).await?;
        let mut settings = sys::spdk_nvmf_target_opts { max_subsystems: 3, ..Default::default() };
        (settings.size, settings.dhchap_digests, settings.dhchap_dhgroups) = (size_of_val(&settings), DIGESTS, GROUPS);
        set_text(&mut settings.name, "wearless")?;
        settings.discovery_filter = sys::SPDK_NVMF_TGT_DISCOVERY_MATCH_CUSTOM;
        // SAFETY: this is the application thread, and the block layer is up.
        let raw = unsafe {
            sys::spdk_nvmf_set_custom_discovery_filter(Some(listeners::is_hidden));
            non_null(sys::spdk_nvmf_tgt_create(&mut settings), "cannot make the target")?
        };
        self.raw = Some(raw);
        connections::set_cores(cores);
        create_poll_groups(raw).await?;
        transport::add(raw, Fabric::Tcp, cores).await?;
        try_on_each_core(|| transport::lend_buffers_here().is_ok(), "cannot set up the buffers").await?;
        if options.rdma.is_some() {
            transport::add(raw, Fabric::Rdma, cores).await?;
        }
        admin::take_over();

        for (Subsystem { nqn, serial }, known) in options.subsystems.iter().zip(&SUBSYSTEMS) {
            let subsystem = self.add_subsystem(raw, &c_string(nqn)?, sys::SPDK_NVMF_SUBTYPE_NVME, MAX_NAMESPACES)?;
            known.store(subsystem, Ordering::Release);
            // SAFETY: the subsystem exists and has not started. SPDK copies the strings.
            unsafe {
                check(sys::spdk_nvmf_subsystem_set_sn(subsystem, c_string(serial)?.as_ptr()), "bad serial")?;
                check(sys::spdk_nvmf_subsystem_set_mn(subsystem, c_string(options.model)?.as_ptr()), "bad model")?;
            }
        }
        self.add_subsystem(raw, &c_string(DISCOVERY_NQN)?, sys::SPDK_NVMF_SUBTYPE_DISCOVERY_CURRENT, 0)?;
        self.list_hosts(&options.hosts, options.any_host)?;
        options.namespaces.iter().try_for_each(|namespace| self.attach(namespace))?;

        for &address in &options.listen {
            self.listen(Fabric::Tcp, address, options.tls).await?;
        }
        if let Some(address) = options.rdma {
            self.listen(Fabric::Rdma, address, false).await?;
        }
        for &subsystem in &self.subsystems {
            // SAFETY: `change_state` passes a subsystem that exists, and a callback that matches its argument.
            let start = |subsystem, done, reply| unsafe { sys::spdk_nvmf_subsystem_start(subsystem, done, reply) };
            check(change_state(subsystem, start).await, "cannot start the subsystem")?;
            self.started += 1;
        }
        Ok(())
    }

    fn subsystem(&self, set: CommandSet) -> *mut sys::spdk_nvmf_subsystem {
        self.subsystems[set as usize]
    }

    fn add_subsystem(
        &mut self,
        raw: *mut sys::spdk_nvmf_tgt,
        nqn: &CStr,
        kind: sys::spdk_nvmf_subtype,
        namespaces: u32,
    ) -> Result<*mut sys::spdk_nvmf_subsystem> {
        // SAFETY: the target exists, and copies the name.
        let subsystem = unsafe { sys::spdk_nvmf_subsystem_create(raw, nqn.as_ptr(), kind, namespaces) };
        let subsystem = non_null(subsystem, &format!("{nqn:?} cannot name a subsystem"))?;
        self.subsystems.push(subsystem);
        Ok(subsystem)
    }

    /// Stops listening, lets the commands in flight complete, and closes every connection.
    pub async fn stop(self) {
        if let Some(raw) = self.raw {
            for id in &self.listening {
                // SAFETY: the target is listening there.
                unsafe { sys::spdk_nvmf_tgt_stop_listen(raw, id) };
            }
            for &subsystem in &self.subsystems[..self.started] {
                // SAFETY: `change_state` passes a subsystem that exists, and a callback that matches its argument.
                let stop = |subsystem, done, reply| unsafe { sys::spdk_nvmf_subsystem_stop(subsystem, done, reply) };
                change_state(subsystem, stop).await;
            }
            for &subsystem in &self.subsystems {
                // SAFETY: the subsystem has stopped. The callback is called only if the work is left in progress.
                wait(|reply| unsafe {
                    if sys::spdk_nvmf_subsystem_destroy(subsystem, Some(without_code), reply) != -EINPROGRESS {
                        without_code(reply);
                    }
                })
                .await;
            }
            destroy_poll_groups().await;
            // SAFETY: the target has no subsystem and no poll group left.
            wait(|reply| unsafe { sys::spdk_nvmf_tgt_destroy(raw, Some(with_code), reply) }).await;
        }
        for device in self.devices.into_values() {
            device.unregister().await;
        }
        self.layers.stop().await;
    }
}

fn non_null<T>(pointer: *mut T, what: &str) -> Result<*mut T> {
    if pointer.is_null() { Err(Failure::new(what)) } else { Ok(pointer) }
}

async fn try_on_each_core(work: impl Fn() -> bool + Send + 'static, what: &str) -> Result<()> {
    let failed = Arc::new(AtomicBool::new(false));
    let has_failed = failed.clone();
    on_each_core(move || _ = failed.fetch_or(!work(), Ordering::Relaxed)).await;
    check(has_failed.load(Ordering::Relaxed).into(), what)
}

async fn create_poll_groups(target: *mut sys::spdk_nvmf_tgt) -> Result<()> {
    let target = AtomicPtr::new(target);
    let create = move || {
        // SAFETY: the target exists, and this is an SPDK thread.
        POLL_GROUP.set(unsafe { sys::spdk_nvmf_poll_group_create(target.load(Ordering::Relaxed)) });
        !POLL_GROUP.get().is_null()
    };
    try_on_each_core(create, "cannot make the target's poll groups").await
}

async fn destroy_poll_groups() {
    unsafe extern "C" fn destroyed(share: *mut c_void, _: c_int) {
        // SAFETY: this reference was made below for this one call.
        drop(unsafe { Arc::from_raw(share.cast::<oneshot::Sender<()>>()) });
    }
    // The receiver wakes when the last reference to the sender is dropped.
    let (sender, all_destroyed) = oneshot::channel::<()>();
    let sender = Arc::new(sender);
    on_each_core(move || {
        bdev::release_descriptors();
        let group = POLL_GROUP.replace(ptr::null_mut());
        if !group.is_null() {
            let share = Arc::into_raw(sender.clone()).cast_mut().cast();
            // SAFETY: the group was made on this thread.
            unsafe { sys::spdk_nvmf_poll_group_destroy(group, Some(destroyed), share) };
        }
    })
    .await;
    let _ = all_destroyed.await;
}
