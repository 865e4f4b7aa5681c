//! NVMe/TCP targets on loopback. Each runs on the first core, and the harness is its client on the last.

mod blocks;
mod link;
mod load;
mod nvmf_tgt;
mod wearless;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use load::Load;
use rustix::thread::sched_setaffinity;

use crate::Result;
use crate::host::process::{Process, core_set};
use crate::peers::runner::Subject;
use crate::peers::tally::{Causes, Outcome, Step};
use crate::plan::{Engine, Medium, Work};

pub use blocks::BLOCK_BYTES;
/// For a target's maps and caches.
pub const MEMORY: u64 = 128 << 20;

pub struct Setup {
    pub engine: Engine,
    pub medium: Medium,
    /// Whether writes must be durable. A volume of ours then has no write cache.
    pub is_durable: bool,
    pub bytes: u64,
    /// The `wearless` binary.
    pub program: PathBuf,
    pub folder: PathBuf,
    pub cores: Vec<usize>,
}

pub struct Target {
    setup: Setup,
    process: Process,
    address: SocketAddr,
    load: Option<Load>,
}

impl Target {
    pub fn start(setup: Setup) -> Result<Self> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command: Command = match setup.engine {
            Engine::Volume => wearless::prepare(&setup, address)?,
            Engine::NvmfTgt | Engine::NvmfTgtFtl => nvmf_tgt::prepare(&setup, address)?,
            other => return Err(format!("{other:?} has no volumes").into()),
        };
        command.stdin(Stdio::null()).stdout(Stdio::null());
        Ok(Self {
            process: Process::spawn(&mut command, &setup.folder, &setup.cores[..1])?,
            setup,
            address,
            load: None,
        })
    }

    fn as_client<T: Send>(&mut self, work: impl FnOnce(&mut Load) -> Result<T> + Send) -> Result<T> {
        let (load, cores) = (self.load.as_mut().ok_or("it has not been loaded")?, &self.setup.cores);
        let client = || {
            sched_setaffinity(None, &core_set(&cores[cores.len() - 1..]))?;
            work(load)
        };
        thread::scope(|scope| scope.spawn(client).join().map_err(|_| "the client panicked")?)
    }
}

impl Subject for Target {
    fn process(&self) -> &Process {
        &self.process
    }

    fn load(&mut self) -> Result<()> {
        let (address, bytes, mut connected) = (self.address, self.setup.bytes, Err("it does not listen".into()));
        self.process.wait_until(|| TcpStream::connect(address).is_ok())?;
        // A target may listen a moment before its subsystem takes hosts.
        for _ in 0..100 {
            connected = Load::connect(address, bytes);
            if connected.is_ok() {
                break;
            }
            thread::sleep(std::time::Duration::from_millis(50));
        }
        self.load = Some(connected?);
        self.as_client(Load::fill)
    }

    fn run(&mut self, step: Step) -> Result<Outcome> {
        let Work::Blocks(direction) = step.work else { return Err("a volume's work is `blocks`".into()) };
        let flushes = step.durable && self.setup.engine != Engine::Volume;
        self.as_client(|load| load.run(direction, flushes, step))
    }

    fn causes(&mut self) -> Result<Causes> {
        match self.setup.engine {
            Engine::Volume => wearless::causes(&self.setup),
            _ => Ok(Causes::new()),
        }
    }
}
