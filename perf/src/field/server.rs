//! A server with one reactor, on a file pool in a folder of its own.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::SMALLEST_POOL;
use crate::Result;
use crate::host::process::{Process, first_cores, output};

pub const NQN: &str = "nqn.2026-12.test.example:pool";
const FOLDER: &str = "server";

pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
    program: PathBuf,
}

fn command(program: &Path, words: &str) -> Command {
    let mut command = Command::new(program);
    command.current_dir(FOLDER).args(words.split(' ')).args(["--config", "pool.toml"]).stdout(Stdio::piped());
    command
}

impl Server {
    /// The volumes have 8 GiB each, and their namespace ids are in this order.
    pub fn start(program: &Path, bytes: u64, volumes: &[&str]) -> Result<Self> {
        let (folder, address) = (Path::new(FOLDER), TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?);
        let config = format!(
            "shards = 2
            admin_socket = 'admin.sock'
            device = [{{ kind = 'file', path = 'pool.img', size = {} }}]
            volume = [{}]
            export = {{ listen = '{address}', nqn = '{NQN}' }}",
            bytes.max(SMALLEST_POOL),
            volumes.iter().map(|name| format!("{{ name = '{name}', size = '8GiB' }},")).collect::<String>()
        );
        fs::create_dir(folder)?;
        fs::write(folder.join("pool.toml"), config)?;
        output(&mut command(program, "format"))?;
        let mut process = Process::spawn(&mut command(program, "serve"), folder, &first_cores(usize::MAX)?)?;
        let lines = BufReader::new(process.child.stdout.take().expect("the output is piped")).lines();
        if !lines.map_while(Result::ok).any(|line| line.starts_with("nvme connect")) {
            return Err(process.explain("the server ended before it listened".into()));
        }
        Ok(Self { process, address, program: program.into() })
    }

    pub fn run(&self, verb: &str) -> Result<()> {
        output(&mut command(&self.program, verb)).map(drop)
    }
}
