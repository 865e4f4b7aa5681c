//! LSM tables when they are merged, full, damaged and short of memory.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_lite::future::zip;

use super::*;
use crate::base::marks::Mark;
use crate::base::options::Remap;
use crate::device::model::{Faults, Model};
use crate::format::Slot;
use crate::lsm::{LevelStatus, Tuning};

fn lsm(remap: Remap, memtable: u64, spare_bytes: u64) -> Case {
    let mut scenario = Scenario::plain(DriveKind::Zns, 1);
    (scenario.engines[0], scenario.lsm) =
        (Engine::Lsm, Tuning { remap, memtable_bytes: Some(memtable), ..Tuning::default() });
    scenario.data[0].slots += (2 * spare_bytes / 4096).next_multiple_of(64);
    Case::new(scenario)
}

fn scattered(number: u64) -> Vec<u8> {
    key(number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// The table's levels, once no merge is due.
fn levels(case: &mut Case) -> Vec<LevelStatus> {
    case.rig.world.pass(Duration::from_secs(1));
    let status = case.status().objects.swap_remove(0).lsm.unwrap();
    assert!(!status.busy);
    status.levels
}

fn sum(levels: &[LevelStatus], figure: fn(&LevelStatus) -> u64) -> u64 {
    levels.iter().map(figure).sum()
}

fn assert_sound(case: &mut Case, keys: u64) {
    case.close();
    let report = case.rig.check().unwrap();
    assert!(report.is_sound() && report.keys == Some(keys), "{report}");
}

#[test]
fn remapping_writes_less_and_keeps_the_same_rows() {
    let written = [Remap::Off, Remap::Base, Remap::On].map(|remap| {
        let mut case = lsm(remap, 64 * KIB, 20 * MIB);
        case.run(async |Open { table, .. }| {
            for number in 0..5000 {
                table.put(scattered(number), value(number, 1300)).await?;
            }
            let expected: BTreeMap<_, _> = (0..5000).map(|number| (scattered(number), value(number, 1300))).collect();
            assert!(table.scan_prefix([]).collect().await?.into_iter().eq(expected));
            Ok(())
        });
        let levels = levels(&mut case);
        assert!(levels.len() >= 3, "{levels:?}");
        assert_eq!(sum(&levels, |level| level.remapped_blocks) == 0, remap == Remap::Off);
        assert_sound(&mut case, 5000);
        case.open.pool.written().total
    });
    assert!(written[1] < written[0] && written[2] < written[0] * 3 / 4, "{written:?}");
}

#[test]
fn ascending_keys_are_written_once_and_never_read() {
    let mut case = lsm(Remap::On, 128 * KIB, 20 * MIB);
    case.run(async |Open { table, .. }| {
        for number in 0..30_000 {
            table.put(key(number), value(number, 200)).await?;
        }
        Ok(())
    });
    let levels = levels(&mut case);
    let (flushed, merged) = (levels[0].written_blocks, &levels[1..]);
    assert!(sum(merged, |level| level.unread_blocks) > flushed, "{levels:?}");
    // Only the last block of a flush may be so small that it is merged with the next.
    assert!(sum(merged, |level| level.read_blocks.max(level.written_blocks)) < flushed / 10, "{levels:?}");
}

#[test]
fn blocks_fill_their_slots_after_compression() {
    let mut case = lsm(Remap::Off, 128 * KIB, 20 * MIB);
    case.run(async |Open { table, .. }| {
        let mut rng = Rng::with_seed(1);
        for number in 0..20_000 {
            table.put(scattered(number), data::compressible(&mut rng, 120, 0.4)).await?;
        }
        table.compact().await
    });
    let bottom = *levels(&mut case).last().unwrap();
    assert_eq!(bottom.items, 20_000);
    assert!(bottom.bytes / bottom.blocks > 6000 && bottom.written_bytes / bottom.written_blocks > 3600, "{bottom:?}");
}

#[test]
fn only_the_baseline_copies_long_values() {
    for remap in [Remap::Off, Remap::On] {
        let mut case = lsm(remap, 64 * KIB, 10 * MIB);
        case.run(async |Open { table, .. }| {
            for number in 0..600 {
                table.put(scattered(number % 400), value(number, 6000)).await?;
            }
            table.compact().await?;
            assert!(table.get(scattered(0)).await? == Some(value(400, 6000)));
            Ok(())
        });
        assert_eq!(sum(&levels(&mut case), |level| level.copied_bytes) > 0, remap == Remap::Off);
        assert!(case.status().objects[0].stored < 410 * 6000);
        assert_sound(&mut case, 400);
    }
}

async fn fill_table(table: &Table, first: u64, len: usize) -> Result<u64> {
    for number in first.. {
        match table.put(scattered(number), value(number, len)).await {
            Err(Error::Full) => return Ok(number - first),
            result => result?,
        }
    }
    unreachable!()
}

#[test]
fn deletes_make_room_in_a_full_pool_and_all_room_comes_back() {
    for (drive, len) in DriveKind::ALL.into_iter().zip([1900, 300, 9000]) {
        let mut case = Case::new(Scenario { engines: [Engine::Lsm; 2], ..Scenario::plain(drive, 2) });
        let capacity = case.capacity();
        let rows = case.run(async move |open| fill_table(&open.table, 0, len).await);
        assert!(rows * len as u64 > capacity / 2, "{rows} rows of {len} bytes fill {capacity}");
        case.crash_and_reopen();
        let filled = case.status().space.used.max(capacity);
        assert!(filled < capacity + capacity / 32, "rows of {len} bytes take {filled} of {capacity}");
        let again = case.run(async move |Open { table, pool, .. }| {
            // Tombstones that hide nothing must not pile up either.
            for number in 0..capacity / 8000 {
                table.delete([scattered(number), value(number, 1000)].concat()).await?;
                let Status { space, objects, .. } = pool.status().await;
                assert!(space.used < filled + capacity / 64, "rows of {len} bytes take {space:?}: {objects:?}");
            }
            for number in 0..rows / 8 {
                table.delete(scattered(number)).await?;
            }
            fill_table(&table, rows, len).await
        });
        // The first filling may have ended a thirty-second beyond the capacity, and blocks are charged unevenly.
        assert!(again > rows / 16, "deleting an eighth of {rows} rows makes room for {again}");
        case.run(async move |Open { table, .. }| {
            for number in 0..rows + again {
                table.delete(scattered(number)).await?;
            }
            Ok(())
        });
        case.rig.world.pass(Duration::from_secs(3));
        assert_eq!(case.status().objects[0].stored, 0);
        assert_sound(&mut case, 0);
    }
}

#[test]
fn a_volume_gets_the_room_of_overwritten_rows() {
    let mut case = lsm(Remap::On, 32 * KIB, 0);
    let (capacity, rows) = (case.capacity(), case.capacity() / 3 / 20_000);
    let written = case.run(async move |Open { table, volume, .. }| {
        for number in 0..rows {
            table.put(key(number), value(number, 20_000)).await?;
        }
        table.compact().await?;
        for number in 0..rows {
            table.put(key(number), "short").await?;
        }
        fill(&volume, 0, 1.0).await
    });
    assert!(written > capacity * 9 / 10, "{written} of {capacity}");
}

#[test]
fn memory_and_log_stay_bounded_with_many_tables_and_an_idle_one() {
    let mut scenario = Scenario { memory: 256 * KIB, log_size: Some(MIB), ..Scenario::plain(DriveKind::Zns, 1) };
    scenario.data[0].slots += 8192;
    let mut case = Case::new(scenario);
    case.run(async |Open { pool, table: hot, .. }| {
        let mut tables = Vec::new();
        for name in 0..12 {
            let config = TableConfig { engine: Engine::Lsm, ..TableConfig::new(name.to_string()) };
            tables.push(pool.create_table(&config).await?.with_durability(Durability::Relaxed));
        }
        for number in 0..20_000 {
            tables[number as usize % 11].put(scattered(number), value(number, 100)).await?;
            if number % 200 == 0 {
                let status = pool.status().await;
                let lsm = status.objects.iter().filter_map(|object| object.lsm.as_ref());
                assert!(lsm.map(|lsm| lsm.memtable_bytes).sum::<u64>() <= 65 * KIB);
                assert!(status.cache.node_bytes + status.cache.map_bytes <= 300 * KIB, "{:?}", status.cache);
            }
        }
        tables[11].put("once", "only").await?;
        for number in 0..10_000 {
            hot.put(key(number % 50), value(number, 500)).await?;
        }
        assert!(pool.status().await.log_bytes <= 2 * MIB);
        Ok(())
    });
    case.crash_and_reopen();
    assert_eq!(case.run(async |open| open.pool.table("11").await?.get("once").await), Some(b"only".to_vec()));
}

#[test]
fn readers_see_every_row_while_merges_move_it() {
    let row = |number: u64, version: u64| [key(version), value(number, [40, 900, 5000][number as usize % 3])].concat();
    let mut case = lsm(Remap::On, 16 * KIB, 10 * MIB);
    case.rig.set_faults(1, Faults { delay: 0.5, max_delay: 32, ..Faults::default() });
    case.run(async move |Open { table, .. }| {
        for number in 0..600 {
            table.put(key(number), row(number, 0)).await?;
        }
        let done = std::cell::Cell::new(false);
        let write = async {
            for version in 1..4000 {
                table.put(key(version * 77 % 600), row(version * 77 % 600, version)).await?;
            }
            done.set(true);
            Ok::<_, Error>(())
        };
        let read = async {
            for round in (0..).take_while(|_| !done.get()) {
                let scan = table.scan_prefix([]);
                let mut rows = if round % 2 == 0 { scan } else { scan.reverse() }.collect().await?;
                rows.sort();
                for (number, (found, scanned)) in (0..).zip(&rows) {
                    let got = table.get(key(number)).await?.unwrap();
                    assert!(*found == key(number) && scanned[8..] == row(number, 0)[8..] && got[..8] >= scanned[..8]);
                }
                assert_eq!(rows.len(), 600);
            }
            Ok(())
        };
        let (written, read) = zip(write, read).await;
        written.and(read)
    });
}

const ROWS: u64 = 400;

/// Every third row is overwritten and every third deleted, each in a tier of its own above the first version.
fn newest(number: u64) -> Option<Vec<u8>> {
    (number % 3 != 2).then(|| value(number + number % 3 * ROWS, 100))
}

async fn restore(table: &Table, number: u64) -> Result<()> {
    match newest(number) {
        Some(value) => table.put(key(number), value).await,
        None => table.delete(key(number)).await,
    }
}

/// The rows that cannot be read. All others must be right, to gets and to scans.
fn losses(case: &mut Case) -> Vec<u64> {
    case.run(async |Open { table, .. }| {
        let mut lost = Vec::new();
        for number in 0..ROWS {
            match table.get(key(number)).await {
                Err(error) if error.is_media_error() => lost.push(number),
                found => assert!(found? == newest(number), "row {number} is wrong"),
            }
        }
        let rows: Vec<_> = (0..ROWS).filter_map(|number| Some((key(number), newest(number)?))).collect();
        let forward = (table.scan(key(0)..key(ROWS)), rows.clone());
        for (mut scan, rows) in [forward, (table.scan(key(0)..key(ROWS)).reverse(), rows.into_iter().rev().collect())] {
            for row in rows.into_iter().map(Some).chain([None]) {
                match scan.next().await {
                    Err(error) if error.is_media_error() && !lost.is_empty() => break,
                    found => assert!(found? == row, "a scan is wrong"),
                }
            }
        }
        Ok(lost)
    })
}

fn layered() -> (Case, Model, Vec<Slot>) {
    let mut case = lsm(Remap::On, 64 * KIB, 0);
    case.run(async |Open { table, pool, .. }| {
        // The further rows keep the tombstones from being driven down at once.
        for number in 0..2 * ROWS {
            table.put(key(number), value(number, if number < ROWS { 100 } else { 0 })).await?;
        }
        table.compact().await?;
        for third in [1, 2] {
            for number in (third..ROWS).step_by(3) {
                restore(&table, number).await?;
            }
            pool.checkpoint().await?;
        }
        Ok(())
    });
    case.close();
    let whole = case.rig.drives[0].snapshot();
    let slots = whole.written_slots().into_iter().filter(|&slot| whole.peek(slot) != [0; 4096]).collect();
    (case, whole, slots)
}

#[test]
fn a_damaged_block_never_brings_back_what_it_hid_and_does_not_stop_merges() {
    let ((mut case, whole, slots), scarred) = (layered(), Mark::Scarred.hits());
    for slot in slots {
        case.rig.crash(false);
        case.rig.drives[0] = whole.snapshot();
        case.rig.drives[0].make_unreadable(slot);
        let report = case.rig.check().unwrap();
        case.reopen().unwrap();
        let before = losses(&mut case);
        assert!(before.is_empty() || !report.is_sound(), "{slot:?}: {report}");
        case.run(async |open| open.table.compact().await.and(open.pool.sync().await));
        case.crash_and_reopen();
        let after = losses(&mut case);
        assert!(after.len() <= before.len() && after.len() <= 140, "{slot:?}: {before:?}, and then {after:?}");
        if after.is_empty() {
            continue;
        }
        assert!(!case.run(async |open| open.pool.scrub(None).await).is_sound());

        case.run(async move |Open { table, .. }| {
            for &number in &after {
                restore(&table, number).await?;
            }
            table.compact().await?;
            for number in 0..ROWS {
                assert!(table.get(key(number)).await? == newest(number), "row {number} cannot be written again");
            }
            Ok(())
        });
    }
    assert!(Mark::Scarred.hits() >= scarred + 5);
}

/// The two copies of a page are neighbours.
#[test]
fn a_lost_index_or_manifest_fails_only_its_table_which_can_be_deleted() {
    let (mut case, whole, slots) = layered();
    let mut harmful = 0;
    for slot in slots.into_iter().filter(|slot| whole.peek(*slot) == whole.peek(slot.plus(1))) {
        case.rig.crash(false);
        case.rig.drives[0] = whole.snapshot();
        [slot, slot.plus(1)].into_iter().for_each(|slot| case.rig.drives[0].make_unreadable(slot));
        // The catalog and the map have tests of their own.
        let is_ours = |cause: &str| cause.contains("index page") || cause.contains("manifest page");
        if !case.rig.check().is_ok_and(|report| report.damage.iter().any(|damage| is_ours(&damage.cause))) {
            continue;
        }
        case.reopen().unwrap();
        let before = losses(&mut case);
        harmful += usize::from(!before.is_empty());
        let compacted = case.try_run(async |open| open.table.compact().await);
        assert!(compacted.is_ok() || compacted.is_err_and(|error| error.is_media_error()));
        assert_eq!(losses(&mut case), before, "a merge loses no more rows, and brings none back");
        case.run(async |Open { pool, volume, .. }| {
            volume.write(0, [1; 4096]).await?;
            pool.delete_table("t").await
        });
        assert_sound(&mut case, 0);
    }
    assert!(harmful >= 2);
}

#[test]
fn a_flush_goes_past_a_lost_page_of_the_map() {
    let (mut case, ..) = layered();
    case.reopen().unwrap();
    case.damage(PageId::new(PageKind::Items, TABLE, 0).parent().unwrap().0);
    case.crash_and_reopen();
    case.run(async |open| open.table.put("new", "row").await.and(open.pool.checkpoint().await));
    case.crash_and_reopen();
    assert_eq!(case.run(async |open| open.table.get("new").await), Some(b"row".to_vec()));
}
