//! Callers who race for one block with Compare and Write, as the hosts of a cluster do for a lock.

use std::cell::Cell;

use futures_lite::future::zip;
use futures_util::future::try_join_all;

use super::*;
use crate::device::model::Faults;

/// One sector in the middle of a block, so that each write must also keep the rest of the block.
const LOCK: u64 = 3 * CHUNK + 1024;
const SECTOR: usize = 512;

fn counter(count: u64) -> Vec<u8> {
    count.to_le_bytes().repeat(SECTOR / 8)
}

async fn read_counter(volume: &Volume) -> Result<u64> {
    let sector = volume.read(LOCK, SECTOR).await?;
    let count = u64::from_le_bytes(*sector.first_chunk().unwrap());
    assert_eq!(sector, counter(count));
    Ok(count)
}

/// Counts up until `goal`, and tallies the races that it wins and loses.
async fn count_up(volume: Volume, goal: u64, won: Rc<Cell<u64>>, lost: Rc<Cell<u64>>) -> Result<()> {
    loop {
        let count = read_counter(&volume).await?;
        if count >= goal {
            return Ok(());
        } else if volume.compare_and_write(LOCK, counter(count), counter(count + 1)).await? {
            won.set(won.get() + 1);
        } else {
            lost.set(lost.get() + 1);
        }
    }
}

#[test]
fn each_count_has_one_winner_and_outlasts_a_crash() {
    const CALLERS: u64 = 4;
    for drive in [DriveKind::Conventional, DriveKind::Zns, DriveKind::Fdp] {
        let (mut case, mut rng) = (Case::on(drive), Rng::with_seed(7));
        let (won, lost) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        for round in 0..40 {
            case.rig.set_faults(round, Faults { delay: 0.5, max_delay: 16, ..Faults::default() });
            let (open, goal, counts) = (case.open.clone(), won.get() + 20, (won.clone(), lost.clone()));
            let race = async move {
                let caller = |_| count_up(open.volume.clone(), goal, counts.0.clone(), counts.1.clone());
                // Plain writes to the lock's block, and a snapshot that moves the block away, come in between.
                let disturb = async {
                    open.volume.write(LOCK - SECTOR as u64, value(round, SECTOR)).await?;
                    open.pool.snapshot("v", &round.to_string()).await?;
                    open.volume.trim(LOCK + SECTOR as u64, SECTOR as u64).await
                };
                let (raced, disturbed) = zip(try_join_all((0..CALLERS).map(caller)), disturb).await;
                raced.and(disturbed).unwrap();
            };
            let mut steps = 0..if round % 2 == 0 { u64::MAX } else { rng.u64(..2000) };
            if case.rig.world.run_until(race, |_| steps.next().is_none()).is_some() {
                assert_eq!(won.get(), goal);
            }
            case.crash_and_reopen();
            let count = case.run(async |open| read_counter(&open.volume).await);
            assert!((won.get()..=won.get() + CALLERS).contains(&count), "{count} after {} wins", won.get());
            won.set(count);
        }
        assert!(lost.get() > 100, "only {} races were lost", lost.get());
    }
}

#[test]
fn a_trim_or_a_copy_never_comes_between_the_comparison_and_the_write() {
    let mut case = Case::on(DriveKind::Fdp);
    case.rig.set_faults(1, Faults { delay: 1.0, max_delay: 64, ..Faults::default() });
    case.run(async |Open { pool, volume, .. }| {
        let (old, new, copied) = (value(1, 4096), value(2, 4096), value(3, 4096));
        volume.write(1 << 30, &copied).await?;
        for round in 0..64 {
            // From the drive, the comparison takes long enough for the other change to arrive.
            volume.write_durable(0, &old).await?;
            pool.checkpoint().await?;
            let is_copy = round % 2 == 0;
            let other = async {
                for _ in 0..round / 2 {
                    volume.read(1 << 30, 4096).await?;
                }
                if is_copy { volume.copy_from(&volume, 1 << 30, 0, 4096).await } else { volume.trim(0, 4096).await }
            };
            let (swapped, changed) = zip(volume.compare_and_write(0, &old, &new), other).await;
            swapped.and(changed)?;
            // The other change has either made the comparison fail, or followed the write.
            assert!(volume.read(0, 4096).await? == if is_copy { copied.clone() } else { vec![0; 4096] }, "{round}");
        }
        Ok(())
    });
}
