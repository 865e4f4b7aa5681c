//! The library's API, on pools in files and reactors on threads.

mod embedding;
mod models;
mod sharing;
mod tables;
mod transactions;
mod volumes;

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use rustix::thread::{CpuSet, sched_getaffinity};
use tempfile::TempDir;
use wearless::{Config, Pool};

const MIB: u64 = 1 << 20;

/// The system's folder for temporary files may not allow direct I/O.
fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// By default every pool takes the first core, where the reactors of tests that run side by side would queue up.
fn core_of_this_test() -> usize {
    static TESTS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = TESTS.fetch_add(1, Ordering::Relaxed));
    let allowed = sched_getaffinity(None).unwrap();
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    cores[NUMBER.with(|number| number % cores.len())]
}

fn config(folder: &Path, size: u64, shards: u16) -> Config {
    let mut config = Config::file_pool(folder.join("pool.img"), size);
    (config.shards, config.memory, config.cores) = (Some(shards), 16 * MIB, vec![core_of_this_test()]);
    config
}

/// The folder must outlive the pool, so it comes second.
fn pool(size: u64, shards: u16) -> (Pool, TempDir) {
    let folder = folder();
    (Pool::open_or_format(&config(folder.path(), size, shards)).unwrap(), folder)
}

/// Each 4 KiB is noise for `share` of its length, and zeros after that.
fn bytes(rng: &mut Rng, len: usize, share: f64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for block in bytes.chunks_mut(4096) {
        let noisy = (block.len() as f64 * share) as usize;
        rng.fill(&mut block[..noisy]);
    }
    bytes
}
