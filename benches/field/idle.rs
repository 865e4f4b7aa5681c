//! The processor time of a server that nobody uses.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::*;

const SECONDS: u64 = 10;

pub fn run() {
    let folder = folder();
    let config = folder.path().join("pool.toml");
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let device = "[[device]]\nkind = 'file'\npath = 'pool.img'\nsize = '1GiB'";
    std::fs::write(
        &config,
        format!("shards = 2\n{device}\n[export]\nlisten = '{port}'\n[[volume]]\nname = 'v'\nsize = '8GiB'"),
    )
    .unwrap();
    let start = |verb| {
        Command::new(env!("CARGO_BIN_EXE_wearless"))
            .args([verb, "--config"])
            .arg(&config)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    };
    assert!(start("format").wait_with_output().unwrap().status.success());
    let mut server = start("serve");
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    lines.find(|line| line.as_ref().unwrap().starts_with("nvme connect")).unwrap().unwrap();

    let nanoseconds = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", server.id())).unwrap();
        let ran = |thread: std::io::Result<std::fs::DirEntry>| {
            std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap()
        };
        threads.map(|thread| ran(thread).split(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>()
    };
    let before = nanoseconds();
    std::thread::sleep(Duration::from_secs(SECONDS));
    judge("percent of a core, with one reactor", (nanoseconds() - before) / 1e7 / SECONDS as f64, ..=5.0);
    server.kill().and_then(|()| server.wait()).unwrap();
}
