//! Key-value engines. Each runs in a worker, a process of its own that takes orders as lines of JSON.

mod driver;
#[allow(unsafe_code)]
mod rocksdb;
mod threads;
mod wearless;
#[allow(unsafe_code)]
mod wiredtiger;

#[allow(unsafe_code, dead_code, non_camel_case_types, non_upper_case_globals, clippy::all)]
#[allow(clippy::undocumented_unsafe_blocks)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/peers.rs"));
}

use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Arc;

use ::wearless::generator::{KEY_BYTES, Keys, VALUE_BYTES};
use driver::{Driver, Job};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::host::process::Process;
use crate::peers::runner::Subject;
use crate::peers::tally::{Causes, Outcome, Step, Tally};
use crate::plan::{Engine, Peers};

pub const RECORD_BYTES: u64 = (KEY_BYTES + VALUE_BYTES) as u64;
pub use driver::{NOISE, SKEW};

/// A worker's first line.
#[derive(Debug, Serialize, Deserialize)]
pub struct Setup {
    pub engine: Engine,
    pub records: u64,
    pub keys: Keys,
    pub memory: u64,
    pub reactors: Vec<usize>,
    pub peers: Peers,
}

#[derive(Debug, Serialize, Deserialize)]
enum Order {
    Load,
    Run(Step),
    Causes,
}

/// An open engine with one table, in the current folder.
trait Store {
    /// Runs the job on so many clients at once.
    fn run(&self, job: &Arc<Job>, clients: usize, durable: bool) -> Result<Vec<Tally>>;

    /// Writes all that has been loaded to where it belongs.
    fn settle(&self) -> Result<()>;

    fn causes(&self) -> Result<Causes>;
}

impl Setup {
    pub fn is_all_cached(&self) -> bool {
        self.memory >= self.records * RECORD_BYTES
    }

    /// A peer's option string, with its share of the memory.
    fn fill_in(&self, options: &str) -> Result<std::ffi::CString> {
        let sized = options.replace("{memory}", &self.memory.to_string());
        let sized = sized.replace("{quarter}", &(self.memory / 4).to_string());
        Ok(std::ffi::CString::new(sized.split_whitespace().collect::<String>())?)
    }
}

/// The worker's side. It ends with its standard input.
pub fn serve() -> Result<()> {
    // Threads inherit this. By default a sleep may last 50 µs too long, which would count as the engine's latency.
    rustix::thread::set_current_timer_slack(Some(std::num::NonZero::<u64>::MIN))?;
    let mut lines = io::stdin().lines();
    let setup: Setup = serde_json::from_str(&lines.next().ok_or("a worker needs its setup")??)?;
    let store: Box<dyn Store> = match setup.engine {
        Engine::Btree | Engine::Lsm => Box::new(wearless::Wearless::open(&setup)?),
        Engine::Rocksdb | Engine::RocksdbUniversal => {
            Box::new(threads::Threaded::start(rocksdb::RocksDb::open(&setup)?))
        }
        Engine::Wiredtiger => Box::new(threads::Threaded::start(wiredtiger::WiredTiger::open(&setup)?)),
        other => return Err(format!("{other:?} has no tables").into()),
    };
    let driver = Driver::new(&setup);
    for line in lines {
        let answer = match serde_json::from_str(&line?)? {
            Order::Load => serde_json::to_string(&driver.load(&*store, setup.is_all_cached())?),
            Order::Run(step) => serde_json::to_string(&driver.run(&*store, step)?),
            Order::Causes => serde_json::to_string(&store.causes()?),
        };
        writeln!(io::stdout(), "{}", answer?)?;
    }
    Ok(())
}

/// The runner's side.
pub struct Worker {
    process: Process,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    pub fn start(setup: &Setup, folder: &Path, cores: &[usize]) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--worker").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Process::spawn(&mut command, folder, cores)?;
        let (mut orders, answers) =
            process.child.stdin.take().zip(process.child.stdout.take()).expect("both are piped");
        writeln!(orders, "{}", serde_json::to_string(setup)?)?;
        Ok(Self { process, orders, answers: BufReader::new(answers) })
    }

    fn ask<T: DeserializeOwned>(&mut self, order: Order) -> Result<T> {
        let mut answer = String::new();
        let is_sent = writeln!(self.orders, "{}", serde_json::to_string(&order)?).is_ok();
        if !is_sent || self.answers.read_line(&mut answer)? == 0 {
            return Err(format!("it ended with {}", self.process.child.wait()?).into());
        }
        Ok(serde_json::from_str(&answer)?)
    }
}

impl Subject for Worker {
    fn process(&self) -> &Process {
        &self.process
    }

    fn load(&mut self) -> Result<()> {
        self.ask(Order::Load)
    }

    fn run(&mut self, step: Step) -> Result<Outcome> {
        self.ask(Order::Run(step))
    }

    fn causes(&mut self) -> Result<Causes> {
        self.ask(Order::Causes)
    }
}
