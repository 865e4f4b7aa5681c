//! SPDK's NVMe-oF TCP target, with one subsystem whose namespaces a [`Service`] serves.
//!
//! Each connection belongs to one core, and everything about it reaches that core's service. [`Target`] itself lives
//! on the first core. Its futures must run to their end, unless the reactors are stopping.

mod bdev;
mod layers;
mod transport;
mod write_cache;

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_int, c_void};
use std::net::SocketAddr;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

pub use bdev::{Io, Namespace, Operation};
use futures_channel::oneshot;
pub use layers::pool_bytes;
pub use transport::connections_per_host;
pub use write_cache::Pending;

use super::{Command, Failure, Result, c_string, check, log, set_text, sys, tcp_transport_id};

const DISCOVERY_NQN: &CStr = c"nqn.2014-08.org.nvmexpress.discovery";
const EINPROGRESS: c_int = 115;

/// One connection, which is one queue of one controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    /// Distinct among the connections that are open.
    id: usize,
    pub is_admin: bool,
}

/// What one core does for the target.
pub trait Service {
    fn submit(self: Rc<Self>, io: Io);

    /// Sees each admin or fabrics command that SPDK has answered with success, and may change the answer: `value` is
    /// its first dword, and `data` what goes to the host with it.
    fn amend(self: Rc<Self>, connection: Connection, command: &Command, value: &mut u32, data: &mut [u8]);

    /// Set Features for the write cache, of which SPDK keeps no record.
    fn set_write_cache(self: Rc<Self>, admin: Connection, enabled: bool, pending: Pending);

    /// The connection is gone, and all its commands have completed.
    fn closed(self: Rc<Self>, connection: Connection);
}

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
    pub listen: SocketAddr,
    pub nqn: String,
    /// Up to 20 ASCII characters.
    pub serial: String,
    /// Up to 40 ASCII characters.
    pub model: &'static str,
    /// Numbered from 1 in this order.
    pub namespaces: Vec<Namespace>,
}

/// The steps of start-up that have been done, which [`Target::stop`] undoes.
#[derive(Default)]
pub struct Target {
    layers: layers::Layers,
    devices: Vec<bdev::Device>,
    raw: Option<*mut sys::spdk_nvmf_tgt>,
    listening: Option<sys::spdk_nvme_transport_id>,
    subsystems: Vec<*mut sys::spdk_nvmf_subsystem>,
    /// How many of the subsystems have started.
    started: usize,
}

impl Target {
    /// A process has at most one at a time.
    pub async fn start(subsystem: Subsystem, cores: usize) -> Result<Self> {
        // SAFETY: it reads a thread-local variable.
        assert!(unsafe { sys::spdk_thread_is_app_thread(ptr::null_mut()) }, "the target is run from the first core");
        log::take_cause();
        let mut target = Self::default();
        match target.build(subsystem, cores).await {
            Ok(()) => Ok(target),
            Err(failure) => {
                target.stop().await;
                Err(failure)
            }
        }
    }

    async fn build(&mut self, subsystem: Subsystem, cores: usize) -> Result<()> {
        self.layers.start(cores).await?;
        let mut options = sys::spdk_nvmf_target_opts { max_subsystems: 2, ..Default::default() };
        options.size = size_of_val(&options);
        set_text(&mut options.name, "wearless")?;
        // SAFETY: this is the application thread, and the block layer is up.
        let raw = non_null(unsafe { sys::spdk_nvmf_tgt_create(&mut options) }, "cannot make the target")?;
        self.raw = Some(raw);
        create_poll_groups(raw).await?;
        transport::add(raw, cores).await?;
        write_cache::take_over();

        self.add_subsystem(raw, DISCOVERY_NQN, sys::SPDK_NVMF_SUBTYPE_DISCOVERY_CURRENT, 0)?;
        let count = subsystem.namespaces.len() as u32;
        let volumes = self.add_subsystem(raw, &c_string(&subsystem.nqn)?, sys::SPDK_NVMF_SUBTYPE_NVME, count)?;
        // SAFETY: the subsystem exists and has not started. It copies the strings.
        unsafe {
            check(sys::spdk_nvmf_subsystem_set_sn(volumes, c_string(&subsystem.serial)?.as_ptr()), "bad serial")?;
            check(sys::spdk_nvmf_subsystem_set_mn(volumes, c_string(subsystem.model)?.as_ptr()), "bad model")?;
        }
        for (index, namespace) in subsystem.namespaces.iter().enumerate() {
            self.devices.push(bdev::Device::register(index, namespace)?);
            self.devices[index].add_to(volumes, namespace)?;
        }

        let id = tcp_transport_id(subsystem.listen)?;
        let mut options = sys::spdk_nvmf_listen_opts::default();
        // SAFETY: the target has a TCP transport, and the size is that of the struct.
        let code = unsafe {
            sys::spdk_nvmf_listen_opts_init(&mut options, size_of_val(&options));
            sys::spdk_nvmf_tgt_listen_ext(raw, &id, &mut options)
        };
        check(code, "cannot listen")?;
        self.listening = Some(id);
        for &subsystem in &self.subsystems {
            // SAFETY: the subsystem exists, and the callback is called once, whatever happens.
            let code =
                wait(|reply| unsafe { sys::spdk_nvmf_subsystem_add_listener(subsystem, &id, Some(with_code), reply) });
            check(code.await, "cannot add the listener")?;
            check(change_state(subsystem, sys::spdk_nvmf_subsystem_start).await, "cannot start the subsystem")?;
            self.started += 1;
        }
        Ok(())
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
        // SAFETY: it has just been made.
        unsafe { sys::spdk_nvmf_subsystem_set_allow_any_host(subsystem, true) };
        Ok(subsystem)
    }

    /// Stops listening, lets the commands in flight complete, and closes every connection.
    pub async fn stop(self) {
        if let Some(raw) = self.raw {
            if let Some(id) = &self.listening {
                // SAFETY: the target is listening there.
                unsafe { sys::spdk_nvmf_tgt_stop_listen(raw, id) };
            }
            for &subsystem in &self.subsystems[..self.started] {
                change_state(subsystem, sys::spdk_nvmf_subsystem_stop).await;
            }
            for &subsystem in &self.subsystems {
                // SAFETY: it has stopped. The callback is called only if the work is left in progress.
                wait(|reply| unsafe {
                    if sys::spdk_nvmf_subsystem_destroy(subsystem, Some(without_code), reply) != -EINPROGRESS {
                        without_code(reply);
                    }
                })
                .await;
            }
            destroy_poll_groups().await;
            // SAFETY: it has no subsystem and no poll group left.
            wait(|reply| unsafe { sys::spdk_nvmf_tgt_destroy(raw, Some(with_code), reply) }).await;
        }
        for device in self.devices {
            device.unregister().await;
        }
        self.layers.stop().await;
    }
}

fn non_null<T>(pointer: *mut T, what: &str) -> Result<*mut T> {
    if pointer.is_null() { Err(Failure::new(what)) } else { Ok(pointer) }
}

/// Starts an operation, which must pass the pointer that it is given to [`with_code`] or [`without_code`] once.
fn wait<S: FnOnce(*mut c_void)>(start: S) -> impl Future<Output = c_int> + use<S> {
    let (sender, receiver) = oneshot::channel::<c_int>();
    start(Box::into_raw(Box::new(sender)).cast());
    async { receiver.await.expect("the sender is dropped only by sending") }
}

unsafe extern "C" fn with_code(reply: *mut c_void, code: c_int) {
    // SAFETY: `wait` made this box for this one call.
    let sender = unsafe { Box::from_raw(reply.cast::<oneshot::Sender<c_int>>()) };
    // The reactors may be stopping, and the receiver gone.
    let _ = sender.send(code);
}

unsafe extern "C" fn without_code(reply: *mut c_void) {
    // SAFETY: the caller's promise is the same.
    unsafe { with_code(reply, 0) }
}

type StateChange = unsafe extern "C" fn(
    *mut sys::spdk_nvmf_subsystem,
    sys::spdk_nvmf_subsystem_state_change_done,
    *mut c_void,
) -> c_int;

async fn change_state(subsystem: *mut sys::spdk_nvmf_subsystem, change: StateChange) -> c_int {
    unsafe extern "C" fn changed(_: *mut sys::spdk_nvmf_subsystem, reply: *mut c_void, code: c_int) {
        // SAFETY: `reply` comes from `wait`.
        unsafe { with_code(reply, code) }
    }
    // SAFETY: the subsystem exists. The callback is called only if the change has begun.
    wait(|reply| unsafe {
        match change(subsystem, Some(changed), reply) {
            0 => {}
            code => with_code(reply, code),
        }
    })
    .await
}

/// Runs `work` on every core, one after the other.
async fn on_each_core<W: Fn() + Send + 'static>(work: W) {
    unsafe extern "C" fn visit<W: Fn()>(context: *mut c_void) {
        // SAFETY: the box lives until `finish`, and one core at a time uses it.
        unsafe { (*context.cast::<(W, *mut c_void)>()).0() }
    }
    unsafe extern "C" fn finish<W>(context: *mut c_void) {
        // SAFETY: this is the last use of the box, whose second half comes from `wait`.
        unsafe { without_code(Box::from_raw(context.cast::<(W, *mut c_void)>()).1) }
    }
    wait(|reply| {
        let context = Box::into_raw(Box::new((work, reply))).cast();
        // SAFETY: this is an SPDK thread, and the callbacks match the box.
        unsafe { sys::spdk_for_each_thread(Some(visit::<W>), context, Some(finish::<W>)) }
    })
    .await;
}

async fn create_poll_groups(target: *mut sys::spdk_nvmf_tgt) -> Result<()> {
    let target = AtomicPtr::new(target);
    let failed = Arc::new(AtomicBool::new(false));
    let has_failed = failed.clone();
    on_each_core(move || {
        // SAFETY: the target exists, and this is an SPDK thread.
        POLL_GROUP.set(unsafe { sys::spdk_nvmf_poll_group_create(target.load(Ordering::Relaxed)) });
        failed.fetch_or(POLL_GROUP.get().is_null(), Ordering::Relaxed);
    })
    .await;
    check(has_failed.load(Ordering::Relaxed).into(), "cannot make the target's poll groups")
}

async fn destroy_poll_groups() {
    unsafe extern "C" fn destroyed(share: *mut c_void, _: c_int) {
        // SAFETY: it was made below for this one call.
        drop(unsafe { Arc::from_raw(share.cast::<oneshot::Sender<()>>()) });
    }
    // The receiver wakes when the last share of the sender is dropped.
    let (sender, all_destroyed) = oneshot::channel::<()>();
    let sender = Arc::new(sender);
    on_each_core(move || {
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
