//! SPDK's reactors, started from a background thread so that the caller's stays free.
//!
//! Each core has exactly one SPDK thread, which runs both that core's [`Work`] and its share of the NVMe-oF target, so
//! the two call each other directly. The first core's thread is SPDK's application thread.

use std::ffi::{CStr, c_int, c_void};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::{fs, ptr};

use super::{Failure, Result, c_string, check, log, sys};

/// The first core's stack, which is as large as those of the threads that DPDK makes for the other cores.
const STACK_BYTES: usize = 8 << 20;

/// Each SPDK thread keeps up to 1024 messages to itself. Only connections and control send messages.
const MESSAGES_PER_CORE: usize = 4096;

pub struct AppOptions {
    pub cores: Vec<usize>,
    /// The size of SPDK's heap. Without hugepages, only the part in use is resident.
    pub heap_mib: usize,
    /// The only PCIe devices that SPDK may touch. With no such device SPDK uses neither PCI nor hugepages.
    pub pci_addresses: Vec<String>,
    /// A folder in a hugetlbfs, if there are PCIe devices.
    pub hugepages: Option<PathBuf>,
}

/// What a core does between SPDK's own pollers. The work is made, polled and dropped on that core.
pub trait Work {
    /// `spdk_was_busy` tells whether SPDK did anything on this core since the last call.
    fn poll(&mut self, spdk_was_busy: bool);
}

/// Proof that SPDK has been set up in this process.
#[derive(Clone, Copy)]
pub struct Environment(());

/// The running reactors. The reactors stop when the `App` is dropped.
pub struct App {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

struct Shared {
    make_work: Box<dyn Fn(usize) -> Box<dyn Work> + Send + Sync>,
    cores: usize,
    running: AtomicUsize,
    stopping: AtomicBool,
}

/// What the application thread needs to start the other cores' threads.
struct Launch {
    shared: Arc<Shared>,
    started: mpsc::Sender<()>,
}

struct Core {
    shared: Arc<Shared>,
    work: Box<dyn Work>,
    poller: *mut sys::spdk_poller,
    busy_ticks: u64,
}

impl App {
    /// Calls `make_work` on each core, with its index in `options.cores`.
    pub fn start(
        options: AppOptions,
        make_work: impl Fn(usize) -> Box<dyn Work> + Send + Sync + 'static,
    ) -> Result<Self> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        assert!(!STARTED.swap(true, Ordering::Relaxed), "SPDK starts once in a process");

        let cores = options.cores.len();
        let shared =
            Arc::new(Shared { make_work: Box::new(make_work), cores, running: cores.into(), stopping: false.into() });
        let (started, has_started) = mpsc::channel();
        let launch = Launch { shared: shared.clone(), started };
        let thread = thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn(move || run(&options, &launch))
            .map_err(|cause| Failure(format!("cannot make a thread: {cause}")))?;
        if has_started.recv().is_err() {
            return Err(thread
                .join()
                .expect("SPDK's first thread does not panic")
                .expect_err("only a failure ends SPDK's first thread this early"));
        }
        Ok(Self { shared, thread: Mutex::new(Some(thread)) })
    }

    pub fn environment(&self) -> Environment {
        Environment(())
    }

    /// Drops each core's work and returns when the reactors have ended.
    pub fn stop(&self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        let mut thread = self.thread.lock().expect("joining does not panic");
        if let Some(Ok(Err(failure))) = thread.take().map(JoinHandle::join) {
            tracing::warn!("{failure}");
        }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Becomes the first core's reactor, and returns when all have stopped.
fn run(options: &AppOptions, launch: &Launch) -> Result<()> {
    log::capture();
    // SPDK numbers the cores from 0 in the given order, whatever the machine calls them.
    let map: Vec<_> = options.cores.iter().enumerate().map(|(index, core)| format!("{index}@{core}")).collect();
    let map = c_string(&map.join(","))?;
    let hugepages = options.hugepages.as_ref().map(|folder| c_string(&folder.to_string_lossy())).transpose()?;

    let mut app = sys::spdk_app_opts::default();
    // SAFETY: the size is that of the struct.
    unsafe { sys::spdk_app_opts_init(&mut app, size_of_val(&app)) };
    app.name = c"wearless".as_ptr();
    app.lcore_map = map.as_ptr();
    app.mem_size = options.heap_mib as c_int;
    app.msg_mempool_size = MESSAGES_PER_CORE * options.cores.len() - 1;
    app.log = Some(log::from_spdk);
    // At any chattier level SPDK prints a warning and sleeps for ten seconds when it runs on a console.
    app.print_level = sys::SPDK_LOG_WARN;
    app.rpc_addr = ptr::null();
    app.num_entries = 0;
    app.enable_coredump = false;
    app.disable_signal_handlers = true;
    app.disable_cpumask_locks = true;
    app.no_pci = options.pci_addresses.is_empty();
    app.no_huge = app.no_pci;
    app.hugedir = hugepages.as_ref().map_or(ptr::null(), |folder| folder.as_ptr());
    if !app.no_pci {
        app.num_pci_addr = options.pci_addresses.len();
        app.pci_allowed = allow_list(&options.pci_addresses)?;
    }

    // SAFETY: `run` is called once in the process, and the options and `launch` outlive the call.
    let code = unsafe {
        // The monitor would make a system call on each reactor every second.
        sys::spdk_framework_enable_context_switch_monitor(false);
        sys::spdk_app_start(&mut app, Some(launch_cores), ptr::from_ref(launch).cast_mut().cast())
    };
    remove_runtime_folder();
    check(code, "SPDK failed")
}

/// SPDK frees the list, so it comes from the C library's allocator.
fn allow_list(addresses: &[String]) -> Result<*mut sys::spdk_pci_addr> {
    // SAFETY: any count and size may be asked for.
    let list: *mut sys::spdk_pci_addr =
        unsafe { sys::calloc(addresses.len() as _, size_of::<sys::spdk_pci_addr>() as _) }.cast();
    assert!(!list.is_null(), "out of memory");
    for (index, address) in addresses.iter().enumerate() {
        // SAFETY: the list has an entry for each address.
        let code = unsafe { sys::spdk_pci_addr_parse(list.add(index), c_string(address)?.as_ptr()) };
        check(code, &format!("{address:?} is not a PCIe address"))?;
    }
    Ok(list)
}

/// DPDK makes a folder for each process, puts nothing in it, and leaves it behind.
fn remove_runtime_folder() {
    // SAFETY: the call returns a static buffer that holds a string, which is empty if there is no folder.
    let folder = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
    let _ = fs::remove_dir(&*folder.to_string_lossy());
}

unsafe extern "C" fn launch_cores(launch: *mut c_void) {
    // SAFETY: `run` passed this `Launch`, and is still waiting for SPDK to end.
    let launch = unsafe { &*launch.cast::<Launch>() };
    remove_runtime_folder();
    let mut sockets = sys::spdk_sock_initialize_opts::default();
    // SAFETY: these calls fill in and read the struct, whose size is given.
    unsafe {
        sys::spdk_sock_get_default_initialize_opts(&mut sockets, size_of_val(&sockets));
        sys::spdk_sock_initialize(&mut sockets);
    }
    for index in 0..launch.shared.cores {
        let mut only = sys::spdk_cpuset::default();
        // SAFETY: this callback runs on the application thread, and `start_core` takes the box back.
        unsafe {
            sys::spdk_cpuset_set_cpu(&mut only, index as u32, true);
            let thread = if index == 0 { sys::spdk_get_thread() } else { sys::spdk_thread_create(ptr::null(), &only) };
            assert!(!thread.is_null(), "SPDK's heap has room for a thread on each core");
            let start = Box::new((launch.shared.clone(), index));
            sys::spdk_thread_send_msg(thread, Some(start_core), Box::into_raw(start).cast());
        }
    }
    // `App::start` is waiting.
    let _ = launch.started.send(());
}

unsafe extern "C" fn start_core(start: *mut c_void) {
    // SAFETY: `launch_cores` made this box for this one call.
    let (shared, index) = *unsafe { Box::from_raw(start.cast::<(Arc<Shared>, usize)>()) };
    let work = (shared.make_work)(index);
    let core = Box::into_raw(Box::new(Core { shared, work, poller: ptr::null_mut(), busy_ticks: 0 }));
    // SAFETY: the poller runs on this thread only, after this call, and frees `core` as it unregisters itself.
    unsafe { (*core).poller = sys::spdk_poller_register(Some(poll_core), core.cast(), 0) };
}

/// Always tells SPDK that the poller was idle, so that the thread's busy time counts SPDK's own work alone.
unsafe extern "C" fn poll_core(pointer: *mut c_void) -> c_int {
    const IDLE: c_int = 0;
    // SAFETY: `start_core` gave this poller the only pointer.
    let core = unsafe { &mut *pointer.cast::<Core>() };
    if !core.shared.stopping.load(Ordering::Relaxed) {
        let mut stats = sys::spdk_thread_stats::default();
        // SAFETY: pollers run on an SPDK thread.
        unsafe { sys::spdk_thread_get_stats(&mut stats) };
        core.work.poll(std::mem::replace(&mut core.busy_ticks, stats.busy_tsc) != stats.busy_tsc);
        return IDLE;
    }
    // SAFETY: once unregistered the poller is not called again, so its box can go. The application thread ends with
    // the reactors; any other must be told to.
    unsafe {
        let Core { shared, work, mut poller, .. } = *Box::from_raw(pointer.cast::<Core>());
        sys::spdk_poller_unregister(&mut poller);
        drop(work);
        if shared.running.fetch_sub(1, Ordering::AcqRel) == 1 {
            sys::spdk_app_stop(0);
        }
        if !sys::spdk_thread_is_app_thread(ptr::null_mut()) {
            sys::spdk_thread_exit(sys::spdk_get_thread());
        }
    }
    IDLE
}
