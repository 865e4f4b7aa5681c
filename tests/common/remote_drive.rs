//! A drive at the other end of NVMe/TCP: SPDK's own `nvmf_tgt`, over a file.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use super::process::{Process, free_address, spdk_tool};

const NQN: &str = "nqn.2026-12.test.example:drive";

pub struct RemoteDrive {
    pub process: Option<Process>,
    pub block_bytes: u32,
    pub serial: &'static str,
    /// How many flushes fail after each start.
    pub failing_flushes: u32,
    socket: SocketAddr,
    folder: TempDir,
}

impl RemoteDrive {
    pub fn start(bytes: u64, block_bytes: u32) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut drive =
            Self { process: None, block_bytes, serial: "first", failing_flushes: 0, socket: free_address(), folder };
        File::create(drive.image()).unwrap().set_len(bytes).unwrap();
        drive.restart();
        drive
    }

    pub fn address(&self) -> String {
        format!("tcp://{}/{NQN}", self.socket)
    }

    pub fn image(&self) -> PathBuf {
        self.folder.path().join("drive.img")
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.kill();
        let call = |method: &str, params| json!({ "method": method, "params": params });
        let (ip, port) = (self.socket.ip().to_string(), self.socket.port().to_string());
        let listener = json!({ "trtype": "TCP", "adrfam": "IPv4", "traddr": ip, "trsvcid": port });
        let namespace = json!({ "bdev_name": "EE_drive", "nguid": "5f0c2a527d0b4c0e9d536f2b8f1f0a11" });
        let file = json!({ "name": "drive", "filename": self.image(), "block_size": self.block_bytes });
        let mut layers =
            vec![call("bdev_aio_create", file), call("bdev_error_create", json!({ "base_name": "drive" }))];
        if self.failing_flushes > 0 {
            let fault =
                json!({ "name": "EE_drive", "io_type": "flush", "error_type": "failure", "num": self.failing_flushes });
            layers.push(call("bdev_error_inject_error", fault));
        }
        let config = json!({ "subsystems": [
            { "subsystem": "bdev", "config": layers },
            { "subsystem": "nvmf", "config": [
                call("nvmf_create_transport", json!({ "trtype": "TCP" })),
                call("nvmf_create_subsystem", json!({ "nqn": NQN, "allow_any_host": true, "serial_number": self.serial })),
                call("nvmf_subsystem_add_ns", json!({ "nqn": NQN, "namespace": namespace })),
                call("nvmf_subsystem_add_listener", json!({ "nqn": NQN, "listen_address": listener })),
            ] },
        ] });
        let folder = self.folder.path();
        fs::write(folder.join("target.json"), config.to_string()).unwrap();
        let mut command = Command::new(spdk_tool("nvmf_tgt"));
        command.current_dir(folder).env("RUNTIME_DIRECTORY", folder).args(["--json", "target.json", "--no-rpc-server"]);
        command.args(
            "--no-huge --no-pci -s 512 --disable-cpumask-locks --num-trace-entries 0 --interrupt-mode".split(' '),
        );
        let mut process = Process::spawn(&mut command, &folder.join("target.log"));
        process.wait_until(|_| TcpStream::connect(self.socket).is_ok());
        self.process = Some(process);
    }
}
