//! `wearless serve` with one volume, which has a write cache as the peers do unless its writes must be durable.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use wearless::Status;

use super::link::NQN;
use super::{MEMORY, Setup};
use crate::Result;
use crate::host::process::output;
use crate::peers::tally::Causes;
use crate::plan::Medium;

const SMALLEST_POOL: u64 = 32 << 20;

/// Makes the pool, and returns the command that serves it.
pub fn prepare(setup: &Setup, address: SocketAddr) -> Result<Command> {
    let (compression, device, size) = match setup.medium {
        // A fifth is spare, as in SPDK's FTL.
        Medium::File => ("lz4", "kind = 'file', path = 'pool.img'", setup.bytes / 4 * 5),
        Medium::Ram => ("none", "kind = 'model', drive = 'zns'", setup.bytes * 2),
    };
    let (core, bytes, size) = (setup.cores[0], setup.bytes, size.max(SMALLEST_POOL));
    let is_cached = !setup.is_durable;
    let config = format!(
        "cores = [{core}]
        memory = {MEMORY}
        compression = '{compression}'
        scrub_rate = 0
        admin_socket = 'admin.sock'
        device = [{{ {device}, size = {size} }}]
        volume = [{{ name = 'perf', size = {bytes}, write_cache = {is_cached} }}]
        export = {{ listen = '{address}', nqn = '{NQN}' }}"
    );
    fs::write(setup.folder.join("wearless.toml"), config)?;
    if setup.medium == Medium::File {
        output(&mut verb(setup, "format"))?;
    }
    Ok(verb(setup, "serve"))
}

pub fn causes(setup: &Setup) -> Result<Causes> {
    let status: Status = serde_json::from_str(&output(verb(setup, "status").arg("--json"))?)?;
    Ok(crate::peers::tally::causes_of(&status))
}

fn verb(setup: &Setup, verb: &str) -> Command {
    let mut command = Command::new(&setup.program);
    command.current_dir(&setup.folder).args([verb, "--config", "wearless.toml"]);
    command
}
