//! Measures what the tests cannot: times, rates and resident memory. Every figure is a ratio within this run, on a
//! file pool under `target/`. Arguments pick some of the measurements by name.

mod idle;
mod recovery;
mod snapshots;
mod volume;

use std::path::Path;

use fastrand::Rng;
use tempfile::TempDir;
use wearless::Config;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [role, folder, bytes] = &arguments[..]
        && let Some(role) = role.strip_prefix("--child=")
    {
        return recovery::child(role, Path::new(folder), bytes.parse().unwrap());
    }
    let all: [(&str, fn()); 6] = [
        ("recovery", recovery::run),
        ("smoothness", volume::smoothness),
        ("first-writes", volume::first_writes),
        ("trim", volume::trim_beside_a_reader),
        ("snapshots", snapshots::run),
        ("idle", idle::run),
    ];
    for (name, measure) in
        all.into_iter().filter(|(name, _)| arguments.is_empty() || arguments.iter().any(|wanted| wanted == name))
    {
        println!("{name}");
        measure();
    }
}

fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Two shards on one core, which leaves another to the client.
fn config(folder: &Path, size: u64, memory: u64) -> Config {
    let mut config = Config::file_pool(folder.join("pool.img"), size);
    (config.shards, config.memory) = (Some(2), memory);
    config
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn judge(what: &str, figure: f64, wanted: impl std::ops::RangeBounds<f64> + std::fmt::Debug) {
    println!("  {what}: {figure:.2} (target {wanted:?}: {})", if wanted.contains(&figure) { "met" } else { "MISSED" });
}
