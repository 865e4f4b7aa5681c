//! Transactions through the API. The simulation holds them to serializability through crashes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use futures_lite::future::block_on;
use wearless::{CheckOptions, Durability, Error, Result, Table, TableConfig, Transaction};

use super::*;

fn table(pool: &Pool, name: &str) -> Table {
    block_on(pool.create_table(&TableConfig::new(name))).unwrap()
}

fn number(value: Option<Vec<u8>>) -> i64 {
    value.map_or(0, |value| i64::from_le_bytes(value.try_into().unwrap()))
}

/// Compiles only if the future can be spawned on an executor with several threads.
fn sendable<F: Future + Send>(future: F) -> F {
    future
}

#[test]
fn writes_are_private_until_the_commit_and_then_stay() -> Result<()> {
    let folder = folder();
    let config = config(folder.path(), 128 * MIB, 3);
    let pool = Pool::open_or_format(&config)?;
    let (one, other, long) = (table(&pool, "one"), table(&pool, "other"), bytes(&mut Rng::new(), 300_000, 0.5));
    let fill = |transaction: &mut Transaction| {
        (0..20u8).try_for_each(|key| transaction.put(&one, [key], [key]))?;
        (0..6u8).try_for_each(|key| transaction.put(&other, [key], long.clone()))
    };
    block_on(sendable(async {
        let mut dropped = pool.begin();
        fill(&mut dropped)?;
        dropped.put(&one, "dropped", "")?;
        assert_eq!(dropped.get(&one, [3]).await?, Some(vec![3]));
        assert_eq!(dropped.get_many(&one, [[99], [4], [99]]).await?, [None, Some(vec![4]), None]);
        assert_eq!(dropped.scan_prefix(&one, "").collect().await?.len(), 21);
        assert_eq!(one.scan_prefix("").collect().await?, []);
        dropped.rollback();

        let mut kept = pool.begin();
        fill(&mut kept)?;
        kept.commit().await
    }))?;
    let (strange, _strange_folder) = self::pool(64 * MIB, 1);
    assert!(matches!(strange.begin().put(&one, "a", "b"), Err(Error::Invalid(_))));
    drop((one, other));
    pool.close()?;
    let report = Pool::check(&config, CheckOptions::default())?;
    assert!(report.is_sound() && report.keys == Some(26), "{report}");

    let pool = Pool::open(&config)?;
    assert_eq!(block_on(block_on(pool.table("other"))?.get([5]))?, Some(long));
    Ok(())
}

#[test]
fn scans_show_own_writes_over_stored_rows() -> Result<()> {
    let (pool, _folder) = pool(128 * MIB, 3);
    let (table, mut rng, mut model) = (table(&pool, "t"), Rng::with_seed(5), BTreeMap::new());
    block_on(async {
        for _ in 0..30 {
            let mut transaction = pool.begin();
            for _ in 0..40 {
                let (key, value) = (vec![rng.u8(..60)], vec![rng.u8(..)]);
                if rng.bool() {
                    transaction.put(&table, key.clone(), value.clone())?;
                    model.insert(key.clone(), value);
                } else {
                    transaction.delete(&table, key.clone())?;
                    model.remove(&key);
                }
                let (range, limit) = (key.clone()..vec![rng.u8(key[0]..70)], rng.usize(..20));
                let expected = model.range(range.clone()).map(|(key, value)| (key.clone(), value.clone()));
                let (scan, expected): (_, Vec<_>) = match rng.bool() {
                    true => (transaction.scan(&table, range).reverse(), expected.rev().take(limit).collect()),
                    false => (transaction.scan(&table, range), expected.take(limit).collect()),
                };
                assert_eq!(scan.limit(limit).collect().await?, expected);
            }
            transaction.commit().await?;
        }
        assert_eq!(table.scan_prefix("").collect().await?, Vec::from_iter(model));
        Ok(())
    })
}

#[test]
fn lost_updates_write_skew_and_phantoms_are_conflicts() -> Result<()> {
    let (pool, _folder) = pool(128 * MIB, 3);
    let table = table(&pool, "t");
    let conflict = |key: &str| Err(Error::Conflict { table: "t".into(), key: key.into() });
    block_on(async {
        for (first_writes, second_writes) in [("a", "a"), ("a", "b")] {
            let (mut first, mut second) = (pool.begin(), pool.begin());
            for (transaction, key) in [(&mut first, first_writes), (&mut second, second_writes)] {
                transaction.get_many(&table, ["a", "b"]).await?;
                transaction.put(&table, key, second_writes)?;
            }
            first.commit().await?;
            assert_eq!(second.commit().await, conflict("a"));
        }
        assert_eq!(table.get("b").await?, None);

        table.put("k3", "").await?;
        for (limit, newcomer, expected) in [(9, "k5", conflict("k5")), (1, "k4", Ok(())), (1, "k2", conflict("k2"))] {
            let mut reader = pool.begin();
            reader.scan_prefix(&table, "k").limit(limit).collect().await?;
            table.put(newcomer, "").await?;
            assert_eq!(reader.commit().await, expected);
        }
        let mut reader = pool.begin();
        reader.scan_prefix(&table, "k").reverse().collect().await?;
        table.delete("k4").await?;
        assert_eq!(reader.commit().await, conflict("k4"));
        Ok(())
    })
}

#[test]
fn limits_name_themselves_and_leave_the_transaction_usable() -> Result<()> {
    let (pool, _folder) = pool(128 * MIB, 2);
    let table = table(&pool, "t");
    let refuses = |result: Result<()>, about: &str| {
        assert!(matches!(&result, Err(Error::Limit { what, .. }) if what.contains(about)), "{result:?}");
    };
    block_on(async {
        let mut many = pool.begin();
        (0..Transaction::MAX_WRITES).try_for_each(|key| many.put(&table, key.to_string(), "v"))?;
        refuses(many.delete(&table, "one more"), "keys that the transaction writes");
        refuses(many.put(&table, vec![0; Table::MAX_KEY_BYTES + 1], ""), "key's length");
        many.put(&table, "0", vec![0; Table::MAX_VALUE_BYTES])?;
        refuses(many.put(&table, "1", vec![0; Table::MAX_VALUE_BYTES]), "bytes of what the transaction writes");
        many.delete(&table, "0")?;
        for _ in 0..Transaction::MAX_SCANS {
            many.scan_prefix(&table, "none").next().await?;
        }
        refuses(many.scan_prefix(&table, "none").next().await.map(drop), "scans");
        many.commit().await?;
        assert_eq!(table.scan_prefix("").collect().await?.len(), Transaction::MAX_WRITES - 1);

        let mut wide = pool.begin();
        let rows = Transaction::MAX_WRITES - 1;
        for _ in 0..Transaction::MAX_READS / rows {
            wide.scan_prefix(&table, "").collect().await?;
        }
        refuses(wide.scan_prefix(&table, "").collect().await.map(drop), "keys that the transaction reads");

        let mut old = pool.begin();
        old.put(&table, "late", "")?;
        old.set_max_age(Duration::from_millis(1));
        thread::sleep(Duration::from_millis(3));
        refuses(old.get(&table, "1").await.map(drop), "age");
        refuses(old.commit().await, "age");
        assert_eq!(table.get("late").await?, None);
        Ok(())
    })
}

#[test]
fn an_error_from_an_inconsistent_read_is_not_returned() -> Result<()> {
    let (pool, _folder) = pool(128 * MIB, 2);
    let (table, mut tries) = (table(&pool, "t"), 0);
    let outcome: Result<(), Box<dyn std::error::Error>> = block_on(pool.transact(async |transaction| {
        tries += 1;
        let seen = transaction.get(&table, "a").await?;
        transaction.put(&table, "b", "")?;
        if tries == 1 {
            table.put("a", "new").await?;
        }
        Err(format!("{:?}", seen.map(|seen| seen.len())).into())
    }));
    assert_eq!((outcome.unwrap_err().to_string(), tries), ("Some(3)".to_owned(), 2));
    assert_eq!(block_on(table.get("b"))?, None);
    Ok(())
}

#[test]
fn transfers_keep_their_sum_and_a_long_reader_is_not_starved() -> Result<()> {
    let (pool, _folder) = pool(128 * MIB, 3);
    let (accounts, done) = (table(&pool, "accounts"), AtomicBool::new(false));
    let transfer = |seed: u64| {
        let (mut rng, mut made) = (Rng::with_seed(seed), 0);
        while made < 30 || !done.load(Ordering::Relaxed) {
            let moves = [(rng.u8(..5), -7), (rng.u8(..5), 7), (9, 1)];
            block_on(pool.transact(async |transaction| {
                transaction.set_durability(Durability::Relaxed);
                for (account, amount) in moves {
                    let balance = number(transaction.get(&accounts, [account]).await?);
                    transaction.put(&accounts, [account], (balance + amount).to_le_bytes())?;
                }
                Ok::<_, Error>(())
            }))?;
            made += 1;
        }
        Ok::<_, Error>(made)
    };
    let audit = async |transaction: &mut Transaction| {
        let mut sum = 0;
        for account in 0..5 {
            sum += number(transaction.get(&accounts, [account]).await?);
            thread::sleep(Duration::from_millis(5));
        }
        Ok::<_, Error>(sum)
    };
    let (sums, made) = thread::scope(|scope| {
        let threads: Vec<_> = (0..6).map(|seed| scope.spawn(move || transfer(seed))).collect();
        let sums: Result<Vec<_>> = (0..10).map(|_| block_on(pool.transact(audit))).collect();
        done.store(true, Ordering::Relaxed);
        (sums, threads.into_iter().map(|thread| thread.join().unwrap()).sum::<Result<i64>>())
    });
    assert_eq!(sums?, [0; 10]);
    assert_eq!(number(block_on(accounts.get([9]))?), made?);
    Ok(())
}

#[test]
fn the_retry_helper_can_be_spawned() {
    let (pool, _folder) = pool(128 * MIB, 2);
    let (table, pool) = (table(&pool, "t"), std::sync::Arc::new(pool));
    let work = sendable(async move {
        let own = table.clone();
        pool.transact(async move |transaction| {
            let rows = transaction.scan_prefix(&own, "").collect().await?;
            transaction.put(&own, "rows", [rows.len() as u8])
        })
        .await?;
        table.get("rows").await
    });
    assert_eq!(thread::spawn(move || block_on(work)).join().unwrap(), Ok(Some(vec![0])));
}
