//! Snapshots, copies and deletions at their worst moments.

use std::time::Duration;

use futures_lite::future::zip;

use super::*;
use crate::device::model::Faults;
use crate::pool::Lost;

const CHUNKS: u64 = 16;

async fn write_version(volume: &Volume, version: u64, share: f64) -> Result<()> {
    for offset in (0..CHUNKS).map(|nth| nth * CHUNK) {
        volume.write(offset, chunk(offset, version, share)).await?;
    }
    Ok(())
}

async fn has_version(volume: &Volume, at: u64, version: u64, share: f64) -> Result<bool> {
    let expected: Vec<_> = (0..CHUNKS).flat_map(|nth| chunk(nth * CHUNK, version, share)).collect();
    Ok(volume.read(at, expected.len()).await? == expected)
}

#[test]
fn crashes_while_fifty_snapshots_are_deleted_leak_nothing() {
    let mut case = Case::on(Drive::Zns);
    case.run(async |Open { pool, volume, .. }| {
        for version in 0..50 {
            write_version(&volume, version, 0.001).await?;
            pool.snapshot("v", &version.to_string()).await?;
        }
        write_version(&volume, 50, 0.001).await?;
        volume.flush().await
    });
    let (mut rng, mut resumed) = (Rng::with_seed(1), 0);
    loop {
        let mut left = case.run(async |open| open.pool.volume_space("v").await).snapshots;
        rng.shuffle(&mut left);
        let Some(version) = left.last().map(|snapshot| snapshot.name.parse::<u64>().unwrap()) else { break };
        assert!(case.run(async move |Open { pool, .. }| {
            let intact =
                has_version(&pool.clone_snapshot("v", &version.to_string(), "c").await?, 0, version, 0.001).await?;
            pool.delete_volume("c").await.map(|()| intact)
        }));
        let (pool, commands) = (case.open.pool.clone(), case.rig.command_counter());
        let delete_all = async move {
            for snapshot in left {
                pool.delete_snapshot("v", &snapshot.name).await.unwrap();
            }
        };
        let last_command = commands() + rng.u64(..60);
        case.rig.world.run_until(delete_all, |_| commands() >= last_command);
        case.rig.crash(true);
        let opening = case.rig.opening(crate::shard::Options { read_only: true, ..case.rig.options() });
        resumed += case.rig.world.run(async move {
            let pool = opening.await.unwrap();
            let dying = pool.dying().await.unwrap();
            assert!(pool.verify().await.unwrap().is_sound());
            dying
        });
        case.reopen().unwrap();
    }
    assert!(resumed > 3, "only {resumed} deletions were interrupted");
    assert!(case.run(async |open| has_version(&open.volume, 0, 50, 0.001).await));
    case.rig.world.pass(Duration::from_millis(100));
    assert_eq!(case.status().space.logical, CHUNKS * CHUNK + 4 * KIB, "only the volume and the catalog remain");
}

#[test]
fn a_full_pool_rolls_back_and_deletes() {
    let mut case = Case::on(Drive::Conventional);
    case.run(async |Open { pool, volume, .. }| {
        write_version(&volume, 1, 1.0).await?;
        pool.snapshot("v", "s").await?;
        assert!(fill(&volume, 2, 1.0).await? > CHUNKS * CHUNK);
        pool.roll_back("v", "s").await?;
        assert!(has_version(&volume, 0, 1, 1.0).await?);

        // What the snapshot holds stays taken, so overwriting it is growth.
        let other = pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?;
        let room = fill(&other, 3, 1.0).await?;
        assert_eq!(write_version(&volume, 4, 1.0).await, Err(Error::Full));
        assert!(pool.clone_snapshot("v", "s", "c").await.is_err_and(|error| error == Error::Full));
        pool.delete_table("t").await?;
        pool.delete_snapshot("v", "s").await?;
        pool.delete_volume("w").await?;
        assert!(fill(&volume, 5, 1.0).await? >= room + (CHUNKS - 2) * CHUNK);
        Ok(())
    });
}

#[test]
fn a_volume_is_deleted_under_slow_writes_while_another_goes_on() {
    let mut case = Case::on(Drive::Fdp);
    case.rig.set_faults(1, Faults { delay: 1.0, max_delay: 64, ..Faults::default() });
    case.run(async |Open { pool, volume, .. }| {
        let doomed = pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?;
        let write_for_ever = async {
            for version in 0.. {
                write_version(&doomed, version, 1.0).await?;
            }
            Ok(())
        };
        let delete = async {
            write_version(&volume, 1, 1.0).await?;
            let (deleted, written) = zip(pool.delete_volume("w"), write_version(&volume, 2, 1.0)).await;
            deleted.and(written)
        };
        let (stopped, deleted) = zip(write_for_ever, delete).await;
        assert_eq!((stopped, deleted), (Err(Error::NotFound { kind: "volume", name: "w".into() }), Ok(())));
        assert!(has_version(&volume, 0, 2, 1.0).await?);
        assert_eq!(pool.create_volume(&VolumeConfig::new("w", 1 << 40)).await?.used_bytes(), 0);
        Ok(())
    });
}

#[test]
fn cleaning_moves_a_shared_page_once_and_keeps_both_sides() {
    // A stripe further on, so each block's copy is in the other shard.
    const COPY: u64 = (1 << 30) + 256 * KIB;
    let mut case = Case::on(Drive::Zns);
    let capacity = case.capacity();
    case.run(async move |Open { pool, volume, .. }| {
        write_version(&volume, 1, 1.0).await?;
        for copy in 1..=8 {
            volume.copy_from(&volume, 0, copy * COPY, CHUNKS * CHUNK).await?;
        }
        write_version(&volume, 2, 1.0).await?;
        let (mut rng, blocks) = (Rng::with_seed(1), (capacity - 3 * MIB) / 4096);
        for _ in 0..8 * blocks {
            volume.write(2 * MIB + rng.u64(..blocks) * 4096, data::noise(&mut rng, 4096)).await?;
        }
        volume.trim(2 * MIB, blocks * 4096).await?;
        volume.flush().await?;
        assert!(pool.written().cleaning > 4 * MIB);
        Ok(())
    });
    case.crash_and_reopen();
    assert_eq!(case.status().space.logical, 2 * CHUNKS * CHUNK + 4 * KIB);
    assert!(case.run(async |Open { volume, .. }| {
        Ok(has_version(&volume, 0, 2, 1.0).await? && has_version(&volume, 8 * COPY, 1, 1.0).await?)
    }));
}

#[test]
fn a_damaged_shared_block_is_named_wherever_it_is_seen() {
    const COPY: u64 = 256 * KIB;
    let mut case = Case::on(Drive::Conventional);
    case.run(async |Open { pool, volume, .. }| {
        volume.write_durable(0, data::noise(&mut Rng::with_seed(1), 4096)).await?;
        volume.copy_from(&volume, 0, COPY, 4096).await?;
        pool.snapshot("v", "s").await?;
        volume.trim(0, 4096).await
    });
    case.close();
    let (drive, mut named) = (case.rig.drives[0].clone(), Vec::new());
    for slot in drive.written_slots() {
        drive.flip_bit(slot, 8 * 4000);
        named.extend(case.rig.check().unwrap().damage.into_iter().map(|damage| (damage.name, damage.lost)));
        drive.flip_bit(slot, 8 * 4000);
    }
    let lost = |name: &str, start| (name.to_owned(), Lost::Bytes { start, end: start + 4096 });
    assert_eq!(named, [lost("v@s", 0), lost("v", COPY)]);
}
