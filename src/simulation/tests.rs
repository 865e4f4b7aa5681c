//! Seeds: a quick set always, and as many as asked for a soak.

use std::panic::catch_unwind;

use super::life::{Life, Tally};

const QUICK_SEEDS: u64 = 30;
const CRASHES_PER_SEED: u64 = 100;

pub fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, and is {text:?}")))
}

/// Runs seeds. `SEED` is the first seed and `SEEDS` their number. `SEED` alone replays that one.
#[test]
fn seeds() {
    let (first, count) = (setting("SEED"), setting("SEEDS"));
    let count = count.unwrap_or(if first.is_some() { 1 } else { QUICK_SEEDS });
    let mut total = Tally::default();
    for seed in (first.unwrap_or(0)..).take(count as usize) {
        let tally = catch_unwind(|| Life::of_seed(seed, CRASHES_PER_SEED));
        let tally = tally.unwrap_or_else(|_| panic!("seed {seed} fails; replay it with `make soak SEED={seed}`"));
        tally.0.into_iter().for_each(|(what, count)| total.add(what, count));
        total.add("seeds", 1);
        if total.get("seeds") % 50 == 0 {
            eprintln!("{} of {count} seeds, {} crashes", total.get("seeds"), total.get("crashes"));
        }
    }
    total.0.iter().for_each(|(what, count)| eprintln!("{count:>12} {what}"));

    // A simulation that never reaches the hard parts proves nothing.
    let hard_parts = [
        "crashes during recovery",
        "crashes aimed at cleaning",
        "crashes aimed at a checkpoint",
        "crashes aimed at a zone reset",
        "crashes aimed at a memtable's flush",
        "crashes aimed at a merge",
        "crashes aimed at a flush of the map",
        "crashes aimed at delta pages",
        "crashes aimed at a slice of the ledger",
        "crashes aimed at blocks with trailers",
        "crashes aimed at several batches of blocks in flight",
        "crashes aimed at two batches of the log in flight",
        "batches of blocks recovered by their trailers",
        "steps of emptying free zones after a start",
        "crashes after a failed write or flush",
        "crashes after a drive hung",
        "crashes after a drive vanished",
        "KiB moved by cleaning",
        "writes refused by a full pool",
        "damaged pages found",
        "zones worn out",
        "crashes aimed at a leaf that takes in buffered puts",
        "leaves whose buffered puts were logged anew",
        "leaves that took their buffered puts in again in recovery",
        "gets that found their rows cached",
        "copies",
        "snapshots",
        "snapshots read",
        "races to compare and write",
        "renamings",
        "clones",
        "rollbacks",
        "snapshots deleted",
        "volumes deleted",
        "tables deleted",
        "crashes aimed at a shard that a commit only read",
        "crashes aimed at a vote",
        "crashes aimed at a decision",
        "crashes aimed at the end of a prepared part",
        "crashes aimed at a checkpoint with a prepared part",
        "prepared parts applied by recovery",
        "prepared parts dropped by recovery",
        "transactions that met a conflict",
        "transactions tried again",
        "transactions refused by a full pool",
    ];
    for what in hard_parts.into_iter().filter(|_| count >= QUICK_SEEDS) {
        assert!(total.get(what) > 0, "there were no {what}");
    }
}

/// In this seed a drive fails under one flush of the map, while another waits for its turn.
#[test]
fn no_flush_of_the_map_follows_one_that_has_failed() {
    assert!(Life::of_seed(932_174, CRASHES_PER_SEED).get("crashes") >= CRASHES_PER_SEED);
}

/// In this seed a checkpoint's pages wait for room in a full pool, while cleaning's own records fill the log.
#[test]
fn cleaning_does_not_starve_the_checkpoint_that_would_free_its_log() {
    assert!(Life::of_seed(933_177, CRASHES_PER_SEED).get("crashes") >= CRASHES_PER_SEED);
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(Life::of_seed(7, 10), Life::of_seed(7, 10));
    assert_ne!(Life::of_seed(7, 10), Life::of_seed(8, 10));
}
