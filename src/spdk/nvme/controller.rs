//! One NVMe controller: its admin queue, its queue pairs, and the two halves of a reset. Its methods may block.

use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::pair::Holder;
use super::{Address, Outcome, QueuePair, Reply, collecting, completed};
use crate::spdk::{
    Command, Environment, Failure, Memory, Result, check, log, set_text, sys, tcp_transport_id, transport_id,
};

const EAGAIN: i32 = 11;
const ENXIO: i32 = 6;

/// The time between two polls of an admin command or a reset.
const PAUSE: Duration = Duration::from_micros(100);
/// The connections of a target that has ended all close within this time.
const HANG_UP: Duration = Duration::from_secs(1);

pub struct Controller {
    environment: Environment,
    is_pcie: bool,
    queue_depth: u32,
    state: Mutex<State>,
    alarms: Arc<Alarms>,
}

/// What the time-out callback can reach.
#[derive(Default)]
struct Alarms {
    /// Whether the controller is lost. Whichever thread notices the loss sets the flag, and a reset clears it.
    lost: Arc<AtomicBool>,
    /// Whether a time-out is the cause of `lost`.
    timed_out: AtomicBool,
    /// Whether the driver is waiting, without a limit of its own, for a PCIe drive to make a queue.
    making_queue: AtomicBool,
    given_up: AtomicBool,
}

struct State {
    raw: NonNull<sys::spdk_nvme_ctrlr>,
    holders: Vec<Arc<Mutex<Holder>>>,
    last_key: usize,
}

// SAFETY: the driver lets any thread manage a controller.
unsafe impl Send for State {}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("nothing panics under this lock")
}

impl Controller {
    /// A command that takes longer than `timeout` makes the controller count as lost.
    pub fn attach(environment: Environment, address: &Address, queue_depth: u32, timeout: Duration) -> Result<Self> {
        let id = match address {
            Address::Pcie(address) => transport_id(sys::SPDK_NVME_TRANSPORT_PCIE, address)?,
            Address::Tcp { socket, nqn } => {
                let mut id = tcp_transport_id(*socket)?;
                set_text(&mut id.subnqn, nqn)?;
                id
            }
        };
        log::take_cause();
        let mut options = sys::spdk_nvme_ctrlr_opts::default();
        // SAFETY: SPDK is set up, and the size is that of the struct.
        let raw = unsafe {
            sys::spdk_nvme_ctrlr_get_default_ctrlr_opts(&mut options, size_of_val(&options));
            options.admin_timeout_ms = timeout.as_millis() as u32;
            options.fabrics_connect_timeout_us = timeout.as_micros() as u64;
            sys::spdk_nvme_connect(&id, &options, size_of_val(&options))
        };
        let raw = NonNull::new(raw).ok_or_else(|| Failure::new("no NVMe controller answers"))?;
        let alarms = Arc::<Alarms>::default();
        let (micros, flags) = (timeout.as_micros() as u64, Arc::as_ptr(&alarms).cast_mut().cast());
        // SAFETY: the alarms live until the controller has been detached.
        unsafe { sys::spdk_nvme_ctrlr_register_timeout_callback(raw.as_ptr(), micros, micros, Some(timed_out), flags) };
        let state = Mutex::new(State { raw, holders: Vec::new(), last_key: 0 });
        Ok(Self { environment, is_pcie: matches!(address, Address::Pcie(_)), queue_depth, state, alarms })
    }

    /// Whether a command has timed out or a connection has broken since the last reset. The call does not block.
    pub fn is_lost(&self) -> bool {
        self.alarms.lost.load(Ordering::Acquire)
    }

    /// Whether the controller cannot be reset any more. The driver has freed a queue that was never made, and a reset
    /// would call back into that queue.
    pub fn is_given_up(&self) -> bool {
        self.alarms.given_up.load(Ordering::Relaxed)
    }

    /// Whether a lost controller may yet carry out its commands after it has been cut off. A reset ends the commands of
    /// a PCIe drive. Nothing that a host does ends those of a target, so a target counts as stopped only if it has
    /// closed its admin connection in time.
    pub fn may_still_be_working(&self) -> bool {
        if self.is_pcie {
            return false;
        }
        let (state, started) = (lock(&self.state), Instant::now());
        while !self.alarms.timed_out.load(Ordering::Relaxed) && started.elapsed() < HANG_UP {
            // SAFETY: the controller is attached.
            if unsafe { sys::spdk_nvme_ctrlr_process_admin_completions(state.raw.as_ptr()) } < 0 {
                return false;
            }
            thread::sleep(PAUSE);
        }
        true
    }

    /// Whether the controller's buffers come from hugepages, where allocating takes a lock and may take a system call.
    pub fn pins_memory(&self) -> bool {
        self.is_pcie
    }

    /// Memory that this controller can transfer to and from.
    pub fn allocate(&self, bytes: usize) -> Result<Memory> {
        Memory::new(self.environment, bytes, self.is_pcie).ok_or_else(|| {
            let remedy = if self.is_pcie { "; raise vm.nr_hugepages" } else { "" };
            Failure(format!("there is no memory for a buffer of {bytes} bytes{remedy}"))
        })
    }

    /// The most bytes in one command, and in one zone append.
    pub fn transfer_limits(&self) -> (u32, u32) {
        let state = lock(&self.state);
        let raw = state.raw.as_ptr();
        // SAFETY: both calls read a field of the controller, which is attached.
        unsafe { (sys::spdk_nvme_ctrlr_get_max_xfer_size(raw), sys::spdk_nvme_zns_ctrlr_get_max_zone_append_size(raw)) }
    }

    /// Runs an admin command that returns `length` bytes. A reply may carry any status.
    pub fn admin(&self, mut command: Command, length: usize) -> Result<(Reply, Vec<u8>)> {
        let mut memory = self.allocate(length.max(1))?;
        let data = if length == 0 { ptr::null_mut() } else { memory.as_mut_ptr().cast() };
        let mut state = lock(&self.state);
        state.last_key += 1;
        let (raw, key) = (state.raw.as_ptr(), state.last_key);
        let mut replies = Vec::new();
        // SAFETY: the memory is freed only after the reply, and the driver copies the command.
        let mut alive = !self.is_lost()
            && collecting(&mut replies, || unsafe {
                let (command, key) = ((&raw mut command).cast(), ptr::without_provenance_mut(key));
                sys::spdk_nvme_ctrlr_cmd_admin_raw(raw, command, data, length as u32, Some(completed), key) == 0
            });
        if !alive {
            return Err(Failure("the controller is not answering".into()));
        }
        while alive && !self.is_lost() {
            // SAFETY: the controller is attached.
            alive = collecting(&mut replies, || unsafe { sys::spdk_nvme_ctrlr_process_admin_completions(raw) }) >= 0;
            match replies.iter().find(|(other, _)| *other == key) {
                Some((_, reply)) if reply.means_loss() => break,
                Some((_, reply)) => return Ok((*reply, memory[..length].to_vec())),
                None => thread::sleep(PAUSE),
            }
        }
        std::mem::forget(memory);
        self.alarms.lost.store(true, Ordering::Relaxed);
        Err(Failure("the controller stopped answering".into()))
    }

    /// Runs one I/O command on an idle pair and waits for it. `data` is sent or filled, as the command has it.
    pub fn run(&self, pair: &mut QueuePair<()>, command: Command, data: &mut [u8]) -> Result<Reply> {
        let mut memory = self.allocate(data.len().max(1))?;
        memory[..data.len()].copy_from_slice(data);
        let mut ended = None;
        if pair.submit(command, (), Some(Box::new(memory)), 0..data.len()).is_ok() {
            while ended.is_none() && !self.is_lost() {
                pair.poll(|(), buffer, outcome| ended = Some((buffer, outcome)));
                thread::yield_now();
            }
        }
        let Some((Some(memory), Outcome::Replied(reply))) = ended else {
            return Err(Failure("the controller stopped answering".into()));
        };
        data.copy_from_slice(&memory[..data.len()]);
        Ok(reply)
    }

    /// Sends keep-alives, notices a lost controller, and frees the pairs that were dropped. Call this often.
    pub fn poll_admin(&self) {
        let mut state = lock(&self.state);
        // SAFETY: the controller is attached.
        if unsafe { sys::spdk_nvme_ctrlr_process_admin_completions(state.raw.as_ptr()) } < 0 {
            self.alarms.lost.store(true, Ordering::Relaxed);
        }
        if !self.is_lost() {
            state.free_dropped_pairs();
        }
    }

    pub fn queue_pair<T>(&self) -> Result<QueuePair<T>> {
        let mut state = lock(&self.state);
        if self.is_lost() {
            return Err(Failure("the controller is not answering".into()));
        }
        state.free_dropped_pairs();
        let holder = Arc::<Mutex<Holder>>::default();
        self.fill(&state, &holder)?;
        state.holders.push(holder.clone());
        Ok(QueuePair::new(holder, self.alarms.lost.clone()))
    }

    fn fill(&self, state: &State, holder: &Mutex<Holder>) -> Result<()> {
        log::take_cause();
        let raw = state.raw.as_ptr();
        let mut options = sys::spdk_nvme_io_qpair_opts::default();
        self.alarms.making_queue.store(self.is_pcie, Ordering::Relaxed);
        // SAFETY: the controller is attached, and the size is that of the struct.
        let pair = unsafe {
            sys::spdk_nvme_ctrlr_get_default_io_qpair_opts(raw, &mut options, size_of_val(&options));
            options.io_queue_requests = options.io_queue_size.max(self.queue_depth);
            // One ring of the doorbell for each poll.
            options.__bindgen_anon_1.delay_cmd_submit = true;
            sys::spdk_nvme_ctrlr_alloc_io_qpair(raw, &options, size_of_val(&options))
        };
        self.alarms.making_queue.store(false, Ordering::Relaxed);
        if self.is_given_up() {
            return Err(Failure("the controller stopped answering".into()));
        }
        let pair = NonNull::new(pair).ok_or_else(|| Failure::new("the controller grants no further I/O queue"))?;
        lock(holder).pair = Some((state.raw, pair));
        Ok(())
    }

    /// The first half of a reset. Afterwards the drive touches no buffer, and every command in flight is lost.
    pub fn cut_off(&self) {
        self.alarms.lost.store(true, Ordering::Relaxed);
        let state = lock(&self.state);
        // The driver is about to change what the pairs read of the controller.
        let mut holders: Vec<_> = state.holders.iter().map(|holder| lock(holder)).collect();
        let raw = state.raw.as_ptr();
        // SAFETY: the controller is attached, and nothing else is using it. The driver bounds each step in time.
        unsafe {
            if sys::spdk_nvme_ctrlr_disconnect(raw) == 0 {
                while sys::spdk_nvme_ctrlr_process_admin_completions(raw) != -ENXIO {
                    thread::sleep(PAUSE);
                }
            }
        }
        // A drive that has hung may ignore the reset.
        state.allow_dma(false);
        holders.iter_mut().for_each(|holder| empty(holder));
    }

    /// Resets the controller, or connects to it anew, and gives each [`QueuePair`] a queue again.
    pub fn reconnect(&self) -> Result<()> {
        assert!(!self.is_given_up(), "a reset would reach freed memory");
        self.cut_off();
        let mut state = lock(&self.state);
        state.free_dropped_pairs();
        state.allow_dma(true);
        log::take_cause();
        let raw = state.raw.as_ptr();
        // SAFETY: the controller has been disconnected, and the same thread polls until the driver is done.
        let code = unsafe {
            if sys::spdk_nvme_ctrlr_is_failed(raw) {
                return Err(Failure("the drive has been removed".into()));
            }
            sys::spdk_nvme_ctrlr_reconnect_async(raw);
            loop {
                match sys::spdk_nvme_ctrlr_reconnect_poll_async(raw) {
                    code if code == -EAGAIN => thread::sleep(PAUSE),
                    code => break code,
                }
            }
        };
        check(code, "the controller does not come back")?;
        state.holders.iter().try_for_each(|holder| self.fill(&state, holder))?;
        self.alarms.timed_out.store(false, Ordering::Relaxed);
        self.alarms.lost.store(false, Ordering::Relaxed);
        Ok(())
    }
}

impl State {
    fn free_dropped_pairs(&mut self) {
        self.holders
            .extract_if(.., |holder| Arc::strong_count(holder) == 1)
            .for_each(|holder| empty(&mut lock(&holder)));
    }

    fn allow_dma(&self, allow: bool) {
        const COMMAND_REGISTER: u32 = 4;
        const BUS_MASTER: u16 = 1 << 2;
        let mut bits = 0;
        // SAFETY: the controller is attached. A remote controller has no PCI device.
        unsafe {
            let device = sys::spdk_nvme_ctrlr_get_pci_device(self.raw.as_ptr());
            if !device.is_null() && sys::spdk_pci_device_cfg_read16(device, &mut bits, COMMAND_REGISTER) == 0 {
                let bits = if allow { bits | BUS_MASTER } else { bits & !BUS_MASTER };
                sys::spdk_pci_device_cfg_write16(device, bits, COMMAND_REGISTER);
            }
        }
    }
}

fn empty(holder: &mut Holder) {
    if let Some((_, pair)) = holder.pair.take() {
        // SAFETY: the pair was in the holder, so it is alive, and now nothing else can reach it.
        unsafe { sys::spdk_nvme_ctrlr_free_io_qpair(pair.as_ptr()) };
        holder.generation += 1;
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        if self.is_lost() {
            self.cut_off();
        }
        let state = lock(&self.state);
        state.holders.iter().for_each(|holder| empty(&mut lock(holder)));
        // SAFETY: no holder refers to the controller any more. A lost controller would not answer a shutdown.
        unsafe {
            if self.is_lost() {
                sys::spdk_nvme_ctrlr_fail(state.raw.as_ptr());
            }
            sys::spdk_nvme_detach(state.raw.as_ptr());
        }
    }
}

unsafe extern "C" fn timed_out(
    alarms: *mut c_void,
    controller: *mut sys::spdk_nvme_ctrlr,
    io_pair: *mut sys::spdk_nvme_qpair,
    _: u16,
) {
    // SAFETY: `attach` registered the alarms, which outlive the controller.
    let alarms = unsafe { &*alarms.cast::<Alarms>() };
    if io_pair.is_null() && alarms.making_queue.load(Ordering::Relaxed) {
        alarms.given_up.store(true, Ordering::Relaxed);
        // SAFETY: the driver passed the controller, and its lock, which this thread holds, is recursive.
        unsafe { sys::spdk_nvme_ctrlr_fail(controller) };
    }
    alarms.timed_out.store(true, Ordering::Relaxed);
    alarms.lost.store(true, Ordering::Release);
}
