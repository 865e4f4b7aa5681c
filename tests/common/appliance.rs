//! The `wearless` binary, with a pool and a port of its own.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Output};

use rustix::thread::{CpuSet, sched_getaffinity};
use tempfile::TempDir;
use wearless::ClientOptions;

use super::initiator::{Controller, Namespace, Queue, connect, options};
use super::process::{Process, free_address};

pub const BINARY: &str = env!("CARGO_BIN_EXE_wearless");
pub const NQN: &str = "nqn.2026-12.test.example:pool";
pub const TABLES_NQN: &str = "nqn.2026-12.test.example:pool:kv";

/// The volumes of every test pool, each of 8 GiB. The first has a write cache.
pub const VOLUME: Namespace = Namespace { nsid: 1, block_bytes: 4096 };
pub const SMALL_BLOCKS: Namespace = Namespace { nsid: 2, block_bytes: 512 };
pub const VOLUME_BYTES: u64 = 8 << 30;

pub const FILE_DEVICE: &str = "kind = \"file\"\npath = \"pool.img\"\nsize = \"256MiB\"";

pub fn nvme_device(address: &str) -> String {
    format!("kind = \"nvme\"\naddress = \"{address}\"")
}

pub fn config(cores: &[usize], device: &str, listen: SocketAddr) -> String {
    format!(
        r#"cores = {cores:?}
shards = 2
memory = "64MiB"
admin_socket = "admin.sock"

[[device]]
{device}

[export]
listen = "{listen}"
nqn = "{NQN}"

[[volume]]
name = "vol0"
size = "8GiB"
write_cache = true

[[volume]]
name = "small-blocks"
size = "8GiB"
block_size = 512
"#
    )
}

/// Two of the cores that the tests may use, if there are that many.
pub fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(2).collect()
}

pub struct Appliance {
    pub address: SocketAddr,
    folder: TempDir,
}

impl Appliance {
    /// A formatted file pool of 256 MiB.
    pub fn new() -> Self {
        Self::on(FILE_DEVICE)
    }

    /// Formats a pool on the device that these lines of a config describe.
    pub fn on(device: &str) -> Self {
        // A RAM-backed /tmp would refuse direct I/O, and the kernel would count no bytes for it.
        let appliance =
            Self { address: free_address(), folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap() };
        appliance.configure(&config(&cores(), device, appliance.address));
        appliance.succeed(&["format"]);
        appliance
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn configure(&self, text: &str) {
        fs::write(self.folder().join("wearless.toml"), text).unwrap();
    }

    pub fn replace_in_config(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.folder().join("wearless.toml")).unwrap();
        assert!(text.contains(old), "{text}");
        self.configure(&text.replace(old, new));
    }

    /// Adds lines to the config's `[export]`, and sections to its end.
    pub fn extend(&self, export: &str, sections: &str) {
        let text = fs::read_to_string(self.folder().join("wearless.toml")).unwrap();
        self.configure(&format!("{}\n{sections}\n", text.replace("[export]", &format!("[export]\n{export}"))));
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(self.folder()).args(words).args(["--config", "wearless.toml"]);
        command
    }

    /// Returns its standard output.
    pub fn succeed(&self, words: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.command(words).output().unwrap();
        assert!(status.success(), "{words:?}: {status}\n{}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// Returns its standard error.
    pub fn fail(&self, words: &[&str]) -> String {
        let Output { status, stderr, .. } = self.command(words).output().unwrap();
        assert_eq!(status.code(), Some(1), "{words:?}");
        String::from_utf8(stderr).unwrap()
    }

    pub fn json(&self, words: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.succeed(&[words, &["--json"]].concat())).unwrap()
    }

    /// Sends a line to the admin socket, and returns the reply.
    pub fn ask(&self, request: impl std::fmt::Display) -> serde_json::Value {
        // A socket's address is short, and so is the name of an open folder.
        let folder = fs::File::open(self.folder()).unwrap();
        let mut stream = UnixStream::connect(format!("/proc/self/fd/{}/admin.sock", folder.as_raw_fd())).unwrap();
        stream.write_all(format!("{request}\n").as_bytes()).unwrap();
        serde_json::from_str(&BufReader::new(stream).lines().next().unwrap().unwrap()).unwrap()
    }

    /// Runs a `serve` that must fail, and returns what it printed.
    pub fn refusal(&self) -> String {
        let mut server = Process::spawn(&mut self.command(&["serve"]), &self.folder().join("refused.log"));
        assert_eq!(server.wait().code(), Some(1), "{}", server.output());
        server.output()
    }

    pub fn status(&self) -> serde_json::Value {
        self.json(&["status"])
    }

    /// The bytes that the pool can hold. It must be being served.
    pub fn capacity(&self) -> u64 {
        self.status()["space"]["capacity"].as_u64().unwrap()
    }

    /// Returns once hosts can connect. Dropping the result sends SIGKILL.
    pub fn serve(&self) -> Process {
        let mut server = Process::spawn(&mut self.command(&["serve"]), &self.folder().join("serve.log"));
        server.wait_until(|server| server.output().contains("nvme connect"));
        server
    }

    /// A controller with one I/O queue.
    pub fn connect(&self) -> (Controller, Queue) {
        self.connect_to(NQN)
    }

    /// The same, for the host of this name.
    pub fn connect_as(&self, host: &str) -> (Controller, Queue) {
        let mut controller = connect(&self.as_host(host), NQN).unwrap();
        let queue = controller.io_queue().unwrap();
        (controller, queue)
    }

    pub fn as_host(&self, nqn: &str) -> ClientOptions {
        let mut options = options(self.address);
        options.host_nqn = Some(nqn.into());
        options
    }

    /// Has all hosts and shards share one reactor.
    pub fn use_one_core(&self) {
        self.replace_in_config(&format!("cores = {:?}", cores()), &format!("cores = {:?}", &cores()[..1]));
    }

    pub fn connect_to(&self, nqn: &str) -> (Controller, Queue) {
        let mut controller = connect(&options(self.address), nqn).unwrap();
        let queue = controller.io_queue().unwrap();
        (controller, queue)
    }
}
