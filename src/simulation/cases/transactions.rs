//! A transaction over three shards is whole or absent, whatever befalls it.

use futures_util::future::{join, join_all};

use super::*;
use crate::base::marks::Mark;
use crate::pool::Transaction;

/// Enough keys for every shard to have some.
const KEYS: u64 = 12;

fn row(number: u64, version: u64) -> Vec<u8> {
    value(number + 100 * version, if number.is_multiple_of(3) { 5000 } else { 200 })
}

fn writing(open: &Open, version: u64) -> Result<Transaction> {
    let mut transaction = open.pool.begin();
    (0..KEYS).try_for_each(|number| transaction.put(&open.table, key(number), row(number, version)))?;
    Ok(transaction)
}

/// A pool of three shards, with version 0 of every key.
fn three_shards() -> Case {
    let mut case = Case::new(Scenario::plain(DriveKind::Zns, 3));
    assert!((0..3).all(|shard| (0..KEYS).any(|number| case.open.table.shard_of(&key(number)) == shard)));
    case.run(async |open| writing(&open, 0)?.commit().await);
    case
}

/// The first of `versions` that all keys have.
fn version(case: &mut Case, versions: impl IntoIterator<Item = u64>) -> u64 {
    let rows = case.run(async |open| open.table.scan_prefix([]).collect().await);
    let has = |&version: &u64| rows == Vec::from_iter((0..KEYS).map(|number| (key(number), row(number, version))));
    versions.into_iter().find(has).expect("the transaction is torn")
}

#[test]
fn a_crash_after_each_step_of_a_commit_leaves_all_of_it_or_nothing() {
    let (mut case, mut standing) = (three_shards(), 0);
    let marks = [Mark::InDoubtApplied, Mark::InDoubtDropped, Mark::Carried];
    let (before, mut ended) = (marks.map(Mark::hits), 0);
    for steps in 1.. {
        let (open, mut left) = (case.open.clone(), 0..steps);
        let commit = async move {
            let checkpoints = async {
                for _ in 0..steps % 2 * 4 {
                    open.pool.checkpoint().await?;
                }
                Ok(())
            };
            let (committed, checkpointed) = join(writing(&open, steps)?.commit(), checkpoints).await;
            committed.and(checkpointed)
        };
        let outcome = case.rig.world.run_until(commit, |_| left.next().is_none());
        case.crash_and_reopen();
        standing = version(&mut case, [steps, standing]);
        assert!(outcome.is_none() || (outcome == Some(Ok(())) && standing == steps));
        ended += u64::from(outcome.is_some());
        if ended == 20 {
            break;
        }
    }
    assert!(marks.iter().zip(before).all(|(mark, before)| mark.hits() > before), "a branch was never reached");
    case.close();
    let report = case.rig.check().unwrap();
    assert!(report.is_sound(), "{report}");
}

#[test]
fn closing_lets_each_commit_end_one_way_or_the_other() {
    let (mut case, mut standing, mut refused) = (three_shards(), 0, 0);
    for round in 0..20 {
        let (versions, reactor) = (10 * round + 1..10 * round + 5, case.rig.world.client_reactor());
        let tried = versions.clone();
        let outcomes = case.run(async move |open| {
            let close = async {
                reactor.sleep(std::time::Duration::from_micros(200 * round)).await;
                open.pool.shut_down().await
            };
            let commits = join_all(tried.map(async |version| writing(&open, version)?.commit().await));
            let (outcomes, closed) = join(commits, close).await;
            closed.map(|()| outcomes)
        });
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok(()) | Err(Error::Closed))), "{outcomes:?}");
        refused += outcomes.iter().filter(|outcome| outcome.is_err()).count();
        case.crash_and_reopen();
        standing = version(&mut case, versions.chain((!outcomes.contains(&Ok(()))).then_some(standing)));
    }
    assert!(refused > 0 && standing > 0);
}

#[test]
fn a_full_pool_refuses_a_transaction_whole_and_takes_one_that_deletes() {
    let mut case = three_shards();
    case.run(async |open| {
        fill(&open.volume, 1, 1.0).await?;
        let mut transaction = writing(&open, 1)?;
        transaction.put(&open.table, key(1), value(1, 1 << 20))?;
        assert_eq!(transaction.commit().await, Err(Error::Full));
        Ok(())
    });
    version(&mut case, [0]);
    case.run(async |open| {
        let mut transaction = open.pool.begin();
        (0..KEYS).try_for_each(|number| transaction.delete(&open.table, key(number)))?;
        transaction.commit().await?;
        assert_eq!(open.table.scan_prefix([]).collect().await?, []);
        Ok(())
    });
}

#[test]
fn a_committed_part_whose_leaf_is_damaged_never_shows_its_old_values() {
    let mut lost = 0;
    for nth in 0.. {
        let mut case = three_shards();
        let older = case.rig.drives[0].written_slots();
        case.run(async |open| open.pool.checkpoint().await);
        let mut slots = case.rig.drives[0].written_slots();
        slots.retain(|slot| !older.contains(slot));
        let Some(&slot) = slots.get(nth) else { break };

        // The decision is durable, and the first shard has not heard of it.
        let (open, hits) = (case.open.clone(), Mark::Finishing.hits());
        case.rig.world.run_until(async move { writing(&open, 1)?.commit().await }, |_| Mark::Finishing.hits() > hits);
        case.rig.crash(true);
        case.rig.drives[0].make_unreadable(slot);
        for _ in 0..2 {
            case.reopen().unwrap();
            lost += case.run(async |open| {
                let found = join_all((0..KEYS).map(|number| open.table.get(key(number)))).await;
                for (found, number) in found.iter().zip(0..) {
                    assert!(found.as_ref().map_or_else(Error::is_media_error, |found| *found == Some(row(number, 1))));
                }
                Ok(found.iter().filter(|found| found.is_err()).count())
            });
            case.rig.crash(true);
        }
    }
    assert!(lost > 0, "no leaf was hit");
}

#[test]
fn a_deleted_table_refuses_the_whole_transaction() {
    let mut case = three_shards();
    case.run(async |open| {
        let (mut transaction, deleted) = (writing(&open, 1)?, open.pool.create_table(&TableConfig::new("d")).await?);
        transaction.put(&deleted, "a", "b")?;
        open.pool.delete_table("d").await?;
        assert_eq!(transaction.commit().await, Err(Error::NotFound { kind: "table", name: "d".into() }));
        Ok(())
    });
    version(&mut case, [0]);
}

#[test]
fn a_transaction_in_one_shard_writes_and_flushes_what_a_put_does() {
    let mut case = three_shards();
    let mut cost = |in_transaction: bool| {
        case.rig.world.pass(std::time::Duration::from_secs(2));
        let (commands, written) = (case.rig.command_counter(), case.rig.write_counter());
        let before = (commands(), written());
        case.run(async move |open| {
            let mut transaction = open.pool.begin();
            transaction.get(&open.table, key(1)).await?;
            transaction.put(&open.table, key(1), "new")?;
            let durable = open.table.with_durability(Durability::Durable);
            if in_transaction { transaction.commit().await } else { durable.put(key(1), "old").await }
        });
        (commands() - before.0, written() - before.1)
    };
    assert_eq!([cost(true), cost(false)], [(2, 4096); 2]);
}

#[test]
fn once_any_key_of_a_commit_has_been_seen_gets_and_scans_see_all() {
    let mut case = three_shards();
    for version in 1..=20 {
        case.run(async move |open| {
            let (table, is_new) = (&open.table, |number, found| found == Some(row(number, version)));
            let decider = (0..KEYS).find(|&number| table.shard_of(&key(number)) == 2).unwrap();
            let watch = async {
                while !is_new(decider, table.get(key(decider)).await?) {}
                let found = match version % 2 {
                    0 => join_all((0..KEYS).map(|number| table.get(key(number)))).await,
                    _ => table.scan_prefix([]).collect().await?.into_iter().map(|(_, row)| Ok(Some(row))).collect(),
                };
                assert!(found.into_iter().zip(0..).all(|(found, number)| is_new(number, found.unwrap())));
                Ok(())
            };
            let (committed, watched) = join(writing(&open, version)?.commit(), watch).await;
            committed.and(watched)
        });
    }
}

#[test]
fn a_relaxed_write_survives_with_the_transaction_that_has_read_it() {
    let mut case = three_shards();
    for (read, written) in (0..KEYS).zip((0..KEYS).rev()) {
        case.run(async move |open| {
            open.table.put(key(read), "relaxed").await?;
            let mut transaction = open.pool.begin();
            transaction.get(&open.table, key(read)).await?;
            transaction.put(&open.table, key(written), "durable")?;
            transaction.commit().await
        });
        case.crash_and_reopen();
        assert_eq!(case.run(async move |open| open.table.get(key(read)).await), Some("relaxed".into()));
    }
}

#[test]
fn a_check_counts_the_keys_that_opening_the_pool_will_find() {
    let (mut case, applied) = (three_shards(), Mark::InDoubtApplied.hits());
    for steps in 1..150 {
        let (open, mut left) = (case.open.clone(), 0..steps);
        let mut batch = crate::pool::Batch::new();
        (0..KEYS).for_each(|number| _ = batch.put(key(steps << 8 | number), "new"));
        (0..KEYS / 2).for_each(|number| _ = batch.delete(key((steps - 1) << 8 | number)));
        case.rig.world.run_until(async move { open.table.write_atomic(batch).await }, |_| left.next().is_none());
        case.rig.crash(true);
        let opening = case.rig.opening(crate::shard::Options { read_only: true, ..case.rig.options() });
        let counted = case.rig.world.run(async move { opening.await.unwrap().verify().await.unwrap().keys.unwrap() });
        case.reopen().unwrap();
        assert_eq!(counted, case.run(async |open| open.table.range(..).collect().await).len() as u64, "{steps}");
    }
    assert!(Mark::InDoubtApplied.hits() > applied, "no crash left a decided part prepared");
}
