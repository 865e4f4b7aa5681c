//! Puts that are buffered beside their leaves: what that saves, and what becomes of them when things go wrong.

use std::collections::BTreeMap;

use super::*;
use crate::base::marks::Mark;

const KEYS: u64 = 12_000;
const LEN: usize = 100;

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// A table of five times its cache, with all its leaves written and none in memory. Only even keys are there.
fn loaded(buffers_puts: bool) -> (Case, Rows) {
    let plain = Scenario::plain(DriveKind::Zns, 1);
    let data = vec![DriveKind::Zns.sized_for(3, 4)];
    let mut case = Case::new(Scenario { memory: 256 * KIB, log_size: Some(MIB), buffers_puts, data, ..plain });
    let mut rows = Rows::new();
    put_all(&mut case, &mut rows, (0..KEYS).map(|number| (key(2 * number), value(number, LEN))));
    case.close();
    case.reopen().unwrap();
    (case, rows)
}

fn put_all(case: &mut Case, rows: &mut Rows, puts: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) {
    let puts: Vec<_> = puts.collect();
    rows.extend(puts.clone());
    case.run(async |Open { pool, table, .. }| {
        for (key, value) in puts {
            table.put(key, value).await?;
        }
        pool.sync().await
    });
}

/// Overwrites and inserts, of any length up to [`LEN`].
fn random_puts(seed: u64, count: usize) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let mut rng = Rng::with_seed(seed);
    (0..count).map(move |_| (key(rng.u64(..2 * KEYS)), value(rng.u64(..), rng.usize(..=LEN))))
}

fn assert_has(case: &mut Case, rows: &Rows) {
    let rows = Vec::from_iter(rows.clone());
    case.run(async move |Open { table, .. }| {
        assert!(table.scan_prefix([]).collect().await? == rows);
        assert!(table.scan_prefix([]).reverse().collect().await?.iter().eq(rows.iter().rev()));
        for (key, value) in rows.iter().step_by(13) {
            assert_eq!(table.get(key.clone()).await?.as_ref(), Some(value));
        }
        Ok(())
    });
}

#[test]
fn random_puts_share_the_writes_of_their_leaves() {
    let [on, off] = [true, false].map(|buffers_puts| {
        let (mut case, mut rows) = loaded(buffers_puts);
        let written = case.rig.write_counter();
        let before = written();
        put_all(&mut case, &mut rows, random_puts(1, 6000));
        assert_has(&mut case, &rows);
        case.close();
        let bytes = written() - before;
        assert!(case.rig.check().unwrap().is_sound());
        bytes
    });
    assert!(3 * on < off, "{on} bytes with, and {off} without");
}

#[test]
fn buffered_puts_outlive_the_log_that_first_had_them() {
    let (mut case, mut rows) = loaded(true);
    for round in 0..3 {
        put_all(&mut case, &mut rows, random_puts(round, 200));
        let (carried, absorbed) = (Mark::BufferedCarried.hits(), Mark::Absorbing.hits());
        // One key goes twice round the log.
        put_all(&mut case, &mut rows, (0..2 * KIB).map(|number| (key(0), value(number, 1000))));
        assert!(Mark::BufferedCarried.hits() > carried + 100 && Mark::Absorbing.hits() < absorbed + 5);
        case.crash_and_reopen();
        assert_has(&mut case, &rows);
    }
}

#[test]
fn rows_that_a_leaf_has_taken_in_keep_the_log_until_it_is_written() {
    let (mut case, mut rows) = loaded(true);
    let (mut rng, redone) = (Rng::with_seed(1), Mark::AbsorbedAgain.hits());
    for _ in 0..8 {
        let overwrites = (0..3000).map(|_| (key(2 * rng.u64(..KEYS)), value(rng.u64(..), LEN)));
        put_all(&mut case, &mut rows, overwrites);
        // The second recovery starts from what the first has left unwritten.
        case.crash_and_reopen();
        case.crash_and_reopen();
        assert_has(&mut case, &rows);
    }
    assert!(Mark::AbsorbedAgain.hits() > redone + 8);
}

#[test]
fn a_put_that_is_buffered_for_a_damaged_leaf_stays_readable() {
    let (mut case, mut rows) = loaded(true);
    // The first split gives the right half the first index, and the left half the second.
    case.damage(PageId::new(PageKind::Node, TABLE, 2));
    put_all(&mut case, &mut rows, [(key(0), b"new".to_vec())].into_iter());
    case.close();
    case.reopen().unwrap();
    case.run(async |Open { table, .. }| {
        assert_eq!(table.get(key(0)).await?.as_deref(), Some(&b"new"[..]));
        assert!(table.get(key(2)).await.is_err_and(|error| error.is_media_error()));
        Ok(())
    });
}

#[test]
fn a_full_pool_with_buffered_puts_deletes_them_all() {
    let (mut case, mut rows) = loaded(true);
    put_all(&mut case, &mut rows, random_puts(1, 1000));
    case.run(async |open| fill(&open.volume, 1, 1.0).await);
    case.run(async |open| open.pool.sync().await);
    case.crash_and_reopen();
    assert_has(&mut case, &rows);
    case.run(async move |Open { pool, table, volume }| {
        for key in rows.into_keys() {
            table.delete(key).await?;
        }
        volume.trim(0, volume.size()).await?;
        pool.checkpoint().await
    });
    case.rig.world.pass(std::time::Duration::from_millis(100));
    assert_eq!(case.status().space.logical, 4 * KIB, "only the catalog remains");
}
