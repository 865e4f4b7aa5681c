//! Child processes that never outlive their test, and the ports that they listen on.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Turns a hang into a failure. No test comes near it.
pub const PATIENCE: Duration = Duration::from_secs(600);

/// A loopback address that nothing listens on. Its port is below those that the kernel gives to outgoing connections,
/// so it stays free while a server restarts.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let port = 10_000 + (std::process::id() * 61 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port as u16));
        if TcpListener::bind(address).is_ok() {
            return address;
        }
    }
}

/// One of SPDK's own programs.
pub fn spdk_tool(name: &str) -> PathBuf {
    let path = Path::new(env!("SPDK_TOOLS")).join(name);
    assert!(path.exists(), "{path:?} is missing; build SPDK with its applications");
    path
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts a process whose standard output and error go to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::create(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self { child: child.unwrap_or_else(|cause| panic!("cannot run {command:?}: {cause}")), log: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Fails if the process ends first.
    pub fn wait_until(&mut self, mut condition: impl FnMut(&Self) -> bool) {
        let started = Instant::now();
        while !condition(self) {
            if let Some(status) = self.child.try_wait().unwrap() {
                panic!("it ended early, with {status}:\n{}", self.output());
            }
            self.pause(started);
        }
    }

    pub fn wait(&mut self) -> ExitStatus {
        let started = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return status;
            }
            self.pause(started);
        }
    }

    /// Waits for it to succeed, and returns its output.
    pub fn finish(mut self) -> String {
        let status = self.wait();
        assert!(status.success(), "{status}:\n{}", self.output());
        self.output()
    }

    fn pause(&self, started: Instant) {
        assert!(started.elapsed() < PATIENCE, "it hangs:\n{}", self.output());
        thread::sleep(Duration::from_millis(10));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
