//! Recovery's time and memory at one and at ten times the data, with the same memory and log. A child process
//! updates random rows and blocks until it is killed, and another recovers.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use futures_lite::future::block_on;
use futures_util::future::try_join_all;
use wearless::{Durability, Pool, Result, TableConfig, VolumeConfig};

use super::*;

const MEMORY: u64 = 16 * MIB;
const LOG_SIZE: u64 = 16 * MIB;
const DATA: u64 = 256 * MIB;
const ROW_BYTES: u64 = 500;
const CRASHES: usize = 5;

pub fn run() {
    let [small, large] = [DATA, 10 * DATA].map(|bytes| {
        let folder = folder();
        assert!(start("load", folder.path(), bytes).0.wait().unwrap().success());
        let crash_and_recover = |_| {
            let (mut writer, _) = start("update", folder.path(), bytes);
            writer.kill().and_then(|()| writer.wait()).unwrap();
            // Out of the measurement: the kernel may still be finishing the dead process's writes.
            std::thread::sleep(std::time::Duration::from_millis(500));
            let (mut recoverer, line) = start("recover", folder.path(), bytes);
            assert!(recoverer.wait().unwrap().success());
            let (seconds, resident) = line.trim().split_once(' ').unwrap();
            (seconds.parse::<f64>().unwrap(), resident.parse::<f64>().unwrap())
        };
        let (seconds, resident) = (0..CRASHES).map(crash_and_recover).unzip();
        let (seconds, resident) = (median(seconds), median(resident));
        println!(
            "  {} MiB of data: {seconds:.3} s, {resident:.1} MiB resident at the peak (medians of {CRASHES})",
            bytes / MIB
        );
        (seconds, resident)
    });
    judge("time at ten times the data", large.0 / small.0, ..=1.5);
    judge("memory at ten times the data", large.1 / small.1, ..=1.5);
    let budget = (MEMORY + 2 * Pool::SHARD_BYTES) as f64 / MIB as f64;
    judge("memory over its budget, with data of 160 times `memory`", large.1 / budget, ..=1.0);
}

/// Starts a child, and waits for its first line.
fn start(role: &str, folder: &Path, bytes: u64) -> (Child, String) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let mut child = command
        .arg(format!("--child={role}"))
        .arg(folder)
        .arg(bytes.to_string())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut line = String::new();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    (child, line)
}

pub fn child(role: &str, folder: &Path, bytes: u64) {
    let mut config = config(folder, 2 * bytes, MEMORY);
    config.log_size = Some(LOG_SIZE);
    config.tables.push(TableConfig::new("t"));
    config.volumes.push(VolumeConfig::new("v", bytes / 2));
    let began = Instant::now();
    let pool = if role == "load" { Pool::open_or_format(&config) } else { Pool::open(&config) }.unwrap();
    match role {
        "load" => block_on(load(&pool, bytes)).unwrap(),
        "update" => block_on(update(&pool, bytes)).unwrap(),
        _ => {
            let (seconds, status) =
                (began.elapsed().as_secs_f64(), std::fs::read_to_string("/proc/self/status").unwrap());
            let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")).unwrap();
            println!("{seconds} {}", peak.trim().parse::<f64>().unwrap() / 1024.0);
        }
    }
}

async fn load(pool: &Pool, bytes: u64) -> Result<()> {
    let (table, volume) = (pool.table("t").await?.with_durability(Durability::Relaxed), pool.volume("v").await?);
    let (mut rng, rows) = (Rng::with_seed(1), bytes / 2 / ROW_BYTES);
    for first in (0..rows).step_by(30) {
        try_join_all(
            (first..rows).take(30).map(|row| table.put(row.to_be_bytes(), noise(&mut rng, ROW_BYTES as usize))),
        )
        .await?;
    }
    for offset in (0..volume.size()).step_by(MIB as usize) {
        volume.write(offset, noise(&mut rng, MIB as usize)).await?;
    }
    Ok(())
}

/// Says when the logs have been filled one and a half times, and goes on.
async fn update(pool: &Pool, bytes: u64) -> Result<()> {
    let (table, volume) = (pool.table("t").await?.with_durability(Durability::Relaxed), pool.volume("v").await?);
    let (mut rng, mut told) = (Rng::new(), false);
    loop {
        let put = |_| table.put(rng.u64(..bytes / 2 / ROW_BYTES).to_be_bytes(), noise(&mut rng, ROW_BYTES as usize));
        try_join_all((0..30).map(put)).await?;
        volume.write(rng.u64(..volume.size() / 4096) * 4096, noise(&mut rng, 4096)).await?;
        if pool.written().log > 3 * LOG_SIZE && !std::mem::replace(&mut told, true) {
            println!("ready");
        }
    }
}
