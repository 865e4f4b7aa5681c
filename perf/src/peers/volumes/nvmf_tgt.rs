//! SPDK's own target: over a file with direct I/O, over its FTL on two such files, or over a RAM disk.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};
use serde_json::{Value, json};

use super::link::NQN;
use super::{BLOCK_BYTES, MEMORY, Setup};
use crate::plan::{Engine, Medium};
use crate::{Context, Result};

/// The least that the FTL takes, and a little for its own metadata.
const FTL_BASE_BYTES: u64 = 21 << 30;
const FTL_CACHE_BYTES: u64 = 6 << 30;
/// The FTL keeps its tables in files there. A private mount makes them go with the process.
const WITH_OWN_HUGEPAGES: &str = r#"mount -t tmpfs tmpfs /dev/hugepages && exec "$0" "$@""#;
/// SPDK's heap, without what a RAM disk or the FTL takes.
const HEAP_BYTES: u64 = 512 << 20;

/// Makes its files, and returns the command that serves them.
pub fn prepare(setup: &Setup, address: SocketAddr) -> Result<Command> {
    let file = |name: &str, bytes: u64| -> Result<Value> {
        let path = setup.folder.join(format!("{name}.img"));
        fallocate(File::create(&path)?, FallocateFlags::empty(), 0, bytes).context(path.display())?;
        // SPDK answers a Flush to its io_uring device at once, and does nothing.
        let create = if setup.is_durable { "bdev_aio_create" } else { "bdev_uring_create" };
        Ok(call(create, json!({ "name": name, "filename": path, "block_size": BLOCK_BYTES })))
    };
    let (layers, heap) = match (setup.engine, setup.medium) {
        (Engine::NvmfTgt, Medium::File) => (vec![file("disk", setup.bytes)?], 0),
        (Engine::NvmfTgt, Medium::Ram) => {
            let disk =
                json!({ "name": "disk", "block_size": BLOCK_BYTES, "num_blocks": setup.bytes / BLOCK_BYTES as u64 });
            (vec![call("bdev_malloc_create", disk)], setup.bytes)
        }
        (_, Medium::File) => {
            let ftl = json!({ "name": "disk", "base_bdev": "base", "cache": "cache", "l2p_dram_limit": MEMORY >> 20 });
            let base = file("base", FTL_BASE_BYTES.max(setup.bytes / 2 * 3))?;
            (vec![base, file("cache", FTL_CACHE_BYTES)?, call("bdev_ftl_create", ftl)], 3 * HEAP_BYTES)
        }
        (_, Medium::Ram) => return Err("the FTL runs only on files".into()),
    };
    let listener =
        json!({ "trtype": "TCP", "adrfam": "IPv4", "traddr": address.ip(), "trsvcid": address.port().to_string() });
    let export = [
        call("nvmf_create_transport", json!({ "trtype": "TCP" })),
        call("nvmf_create_subsystem", json!({ "nqn": NQN, "allow_any_host": true })),
        call("nvmf_subsystem_add_ns", json!({ "nqn": NQN, "namespace": { "bdev_name": "disk" } })),
        call("nvmf_subsystem_add_listener", json!({ "nqn": NQN, "listen_address": listener })),
    ];
    let subsystems = [("bdev", &layers[..]), ("nvmf", &export)];
    let subsystems = subsystems.map(|(name, config)| json!({ "subsystem": name, "config": config }));
    fs::write(setup.folder.join("target.json"), json!({ "subsystems": subsystems }).to_string())?;

    let mut command = Command::new(program()?);
    if setup.engine == Engine::NvmfTgtFtl {
        command = Command::new("unshare");
        command.args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"));
        command.args(["--mount", "sh", "-c", WITH_OWN_HUGEPAGES]).arg(program()?);
    }
    let (core, mebibytes) = (setup.cores[0], (HEAP_BYTES + heap) >> 20);
    let flags = format!(
        "--json target.json --cpumask [{core}] --mem-size {mebibytes} --no-huge --no-pci --no-rpc-server \
         --disable-cpumask-locks --num-trace-entries 0"
    );
    command.env("RUNTIME_DIRECTORY", &setup.folder).args(flags.split(' '));
    Ok(command)
}

fn call(method: &str, params: Value) -> Value {
    json!({ "method": method, "params": params })
}

fn program() -> Result<PathBuf> {
    let spdk = std::env::var_os("SPDK_DIR").ok_or("set SPDK_DIR, as `make perf` does")?;
    let found = ["build/bin", "bin"].map(|folder| Path::new(&spdk).join(folder).join("nvmf_tgt"));
    found.into_iter().find(|path| path.exists()).ok_or_else(|| format!("there is no nvmf_tgt in {spdk:?}").into())
}
