//! The processor time of a server that nobody uses.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{fs, thread};

use super::{Figure, GIB, SMALLEST_POOL, Scale};
use crate::Result;
use crate::host::process::{Process, first_cores, output};
use crate::plan::Bound;

const SECONDS: f64 = 10.0;

pub(super) fn measure(scale: Scale, program: &Path) -> Result<Vec<Figure>> {
    let (folder, address) = (Path::new("server"), TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?);
    let config = format!(
        "shards = 2
        device = [{{ kind = 'file', path = 'pool.img', size = {} }}]
        volume = [{{ name = 'v', size = '8GiB' }}]
        export = {{ listen = '{address}' }}",
        scale.bytes(GIB).max(SMALLEST_POOL)
    );
    fs::create_dir(folder)?;
    fs::write(folder.join("pool.toml"), config)?;
    let command = |verb| {
        let mut command = Command::new(program);
        command.current_dir(folder).args([verb, "--config", "pool.toml"]).stdout(Stdio::piped());
        command
    };
    output(&mut command("format"))?;
    let mut server = Process::spawn(&mut command("serve"), folder, &first_cores(usize::MAX)?)?;
    let mut lines = BufReader::new(server.child.stdout.take().expect("the output is piped")).lines();
    if !lines.by_ref().map_while(Result::ok).any(|line| line.starts_with("nvme connect")) {
        return Err(server.explain("the server ended before it listened".into()));
    }

    let (before, began) = (running_seconds(&server)?, Instant::now());
    thread::sleep(scale.seconds(SECONDS));
    let share = (running_seconds(&server)? - before) / began.elapsed().as_secs_f64();
    Ok(vec![Figure::new("core_share", "Share of a core, with one reactor", share).with_target(Bound::AtMost(0.05))])
}

/// By the scheduler's count. Clock ticks would miss a reactor that runs for microseconds at a time.
fn running_seconds(process: &Process) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for thread in fs::read_dir(format!("/proc/{}/task", process.child.id()))? {
        let counts = fs::read_to_string(thread?.path().join("schedstat"))?;
        nanoseconds += counts.split(' ').next().unwrap_or_default().parse::<f64>()?;
    }
    Ok(nanoseconds / 1e9)
}
