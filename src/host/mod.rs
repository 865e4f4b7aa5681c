//! Runs a pool's reactors on SPDK's reactors: one [`Reactor`] on each configured core, polled between the target's own
//! pollers.
//!
//! SPDK can start only once in a process, even after it has stopped. The host must be stopped or dropped before the
//! process exits, as DPDK takes the reactors' memory away then.

mod machine;

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

pub use machine::{Machine, PciDrive};

use crate::base::error::{Error, Result};
use crate::reactor::{Activity, Clock, Core, Host, Idler, Reactor, THREAD_CACHE_BYTES, ThreadCacheGuard};
use crate::spdk::{App, AppOptions, Environment, Work, target};

const MIB: usize = 1 << 20;

/// The most cores that SPDK is built for by default.
const MOST_CORES: usize = 128;

/// The memory of the program and its libraries, DPDK's tables, and SPDK's events.
const BASE_BYTES: usize = 32 * MIB;
/// The memory of a core's two message rings, its messages, its stack and its freed blocks.
const CORE_BYTES: usize = 2 * MIB + THREAD_CACHE_BYTES;
/// The memory of the commands and buffers of one NVMe/TCP connection, in either direction.
const CONNECTION_BYTES: usize = 5 * MIB / 4;
/// The part of that which is in SPDK's heap.
const CONNECTION_HEAP_BYTES: usize = 13 * MIB / 16;
/// The connections to drives over TCP that SPDK's heap has room for, at least.
const DRIVE_CONNECTIONS: usize = 256;
/// A heap without hugepages has a resident table, with 48 bytes for each 4 KiB.
const HEAP_PER_TABLE_BYTE: usize = 85;
/// The memory of a queue pair to a PCIe drive, and the page that SPDK's heap puts before each of the queue's transfer
/// buffers.
const PCI_QUEUE_BYTES: usize = 2 * MIB;

/// How SPDK is to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostOptions {
    /// The cores that get a reactor.
    pub cores: Vec<usize>,
    /// Whether a reactor with nothing to do gives its core away.
    pub nap: bool,
    /// The PCIe drives that will be opened. With none, SPDK needs no hugepages, VFIO or root.
    pub pci_addresses: Vec<String>,
    /// The queues that shards will have to PCIe drives, in all.
    pub pci_queues: usize,
    /// The bytes of transfer buffers in each queue to a PCIe drive.
    pub queue_buffer_bytes: usize,
    /// Whether volumes will be exported.
    pub export: bool,
}

impl HostOptions {
    /// The resident memory that comes on top of a pool's `memory`. With an export it covers one connected host.
    pub fn fixed_memory(&self) -> u64 {
        let cores = self.cores.len();
        let one_host = target::pool_bytes(cores) + target::connections_per_host(cores) * CONNECTION_BYTES;
        let export = one_host + cores * MIB + self.further_heap_for_hosts() / HEAP_PER_TABLE_BYTE;
        (BASE_BYTES + cores * CORE_BYTES + if self.export { export } else { 0 }).next_multiple_of(MIB) as u64
    }

    /// Each thing that the PCIe drives need of the machine, with what was found or else the remedy.
    pub fn check(&self, machine: &Machine) -> Vec<(&'static str, Result<String>)> {
        let heap_bytes = (self.heap_mib() * MIB) as u64;
        if self.pci_addresses.is_empty() { Vec::new() } else { machine.check(&self.pci_addresses, heap_bytes) }
    }

    /// What a heap that cannot grow needs for the most connections of hosts, beyond the room for those to drives.
    fn further_heap_for_hosts(&self) -> usize {
        let all = target::most_connections(self.cores.len()) * CONNECTION_HEAP_BYTES;
        if self.export && self.pci_addresses.is_empty() { all - DRIVE_CONNECTIONS * CONNECTION_BYTES } else { 0 }
    }

    /// The size of SPDK's heap. Hugepages are resident from the start and more are taken as needed. A heap without them
    /// cannot grow, but costs only what is used.
    fn heap_mib(&self) -> usize {
        let room = match self.pci_addresses.is_empty() {
            true => DRIVE_CONNECTIONS * CONNECTION_BYTES + self.further_heap_for_hosts(),
            false => self.pci_queues * (self.queue_buffer_bytes + PCI_QUEUE_BYTES),
        };
        (self.fixed_memory() as usize + room).div_ceil(2 * MIB) * 2
    }
}

/// SPDK's reactors, which stop when the host is dropped.
pub struct SpdkHost {
    options: HostOptions,
    cores: Vec<Core>,
    app: App,
}

impl SpdkHost {
    /// Starts the reactors on threads of their own. No signal handler is installed.
    pub fn start(options: &HostOptions) -> Result<Self> {
        let (machine, heap_mib, cores) = (Machine::this(), options.heap_mib(), options.cores.len());
        if !(1..=MOST_CORES).contains(&cores) {
            return Err(Error::Setup(format!("`cores` lists {cores} cores; list between 1 and {MOST_CORES}")));
        }
        options.check(&machine).into_iter().try_for_each(|(_, result)| result.map(drop))?;
        let hugepages = (!options.pci_addresses.is_empty()).then(|| machine.hugepage_folder()).transpose()?;
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error::Setup(
                "SPDK has already been started in this process, and starts only once; share the first host".into(),
            ));
        }

        let (clock, nap) = (Clock::real(), options.nap);
        let (made, cores) = mpsc::channel();
        let make_work = move |index| -> Box<dyn Work> {
            let (reactor, core) = Reactor::new(clock.clone());
            made.send((index, core)).expect("`start` waits for every core");
            Box::new(Polling { reactor, idler: Idler::new(nap), _thread_cache: ThreadCacheGuard::begin() })
        };
        let app = AppOptions {
            cores: options.cores.clone(),
            heap_mib,
            pci_addresses: options.pci_addresses.clone(),
            hugepages,
        };
        let app = App::start(app, make_work).map_err(|failure| {
            let (kind, limit) = match options.pci_addresses.is_empty() {
                true => ("address space", "`ulimit -v` and `ulimit -f`"),
                false => ("hugepages", "vm.nr_hugepages and `ulimit -l`"),
            };
            Error::Setup(format!("{failure}; it needs {heap_mib} MiB of {kind} to start, so check {limit}"))
        })?;
        let mut cores: Vec<_> = cores.iter().take(options.cores.len()).collect();
        cores.sort_by_key(|(index, _)| *index);
        Ok(Self { options: options.clone(), cores: cores.into_iter().map(|(_, core)| core).collect(), app })
    }

    pub(crate) fn options(&self) -> &HostOptions {
        &self.options
    }

    pub(crate) fn environment(&self) -> Environment {
        self.app.environment()
    }
}

impl Host for SpdkHost {
    fn cores(&self) -> &[Core] {
        &self.cores
    }

    fn stop(&self) {
        self.app.stop();
    }
}

struct Polling {
    reactor: Rc<Reactor>,
    idler: Idler,
    _thread_cache: ThreadCacheGuard,
}

impl Work for Polling {
    fn poll(&mut self, spdk_was_busy: bool) {
        let activity = self.reactor.poll();
        self.idler.after(&self.reactor, if spdk_was_busy { Activity::Busy } else { activity });
    }
}

impl Drop for Polling {
    fn drop(&mut self) {
        target::serve_here(None);
        self.reactor.shut_down();
    }
}
