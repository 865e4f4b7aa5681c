//! What a program that embeds a pool expects from other stores: blocking calls, any spelling of a key, and streams.

use std::ops::Bound;
use std::thread;

use futures_lite::future::block_on;
use futures_util::TryStreamExt;
use wearless::{Batch, Error, Result, TableConfig, VolumeConfig, blocking};

use super::*;

fn keys(rows: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>>) -> String {
    rows.map(|row| String::from_utf8(row.unwrap().0).unwrap()).collect()
}

#[test]
fn a_program_without_an_executor_spells_keys_and_ranges_as_it_likes() -> Result<()> {
    let (pool, _folder) = pool(64 * MIB, 3);
    let pool = blocking::Pool::from(pool);
    let table = pool.create_table(&TableConfig::new("t"))?;
    let (bytes, text) = (b"a".to_vec(), String::from("b"));
    table.put(&bytes, &text)?;
    table.put(&text, &bytes)?;
    table.put(b"c", [1, 2])?;
    table.put("d", vec![])?;
    assert_eq!((table.get(&bytes)?, table.contains(&text)?, table.contains("e")?), (Some(b"b".to_vec()), true, false));
    assert_eq!(keys(table.range(..)), "abcd");
    assert_eq!(keys(table.range(&text..)), "bcd");
    assert_eq!(keys(table.range(.."c").reverse()), "ba");
    assert_eq!(keys(table.range(&bytes[..]..=b"c").limit(2)), "ab");
    assert_eq!(keys(table.range((Bound::Excluded("a"), Bound::Excluded("d")))), "bc");

    let seen = pool.transact(|transaction| {
        transaction.delete(&table, &bytes)?;
        transaction.put(&table, "e", &text)?;
        Ok::<_, Error>(keys(transaction.range(&table, ..)))
    })?;
    assert_eq!((&*seen, &*keys(table.range(..))), ("bcde", "bcde"));
    let volume = pool.create_volume(&VolumeConfig::new("v", MIB))?;
    let [zeros, ones] = [0, 1].map(|byte| vec![byte; 4096]);
    assert_eq!([0, 1].map(|_| volume.compare_and_write(0, &zeros, &ones)), [Ok(true), Ok(false)]);
    assert!(matches!(volume.compare_and_write(0, &ones, [0; 8192]), Err(Error::Invalid(_))));
    assert_eq!(volume.read(0, 4096)?, ones);
    pool.close()
}

#[test]
fn a_scan_is_a_stream_that_other_threads_can_take() -> Result<()> {
    let (pool, _folder) = pool(64 * MIB, 3);
    let (table, mut batch) = (block_on(pool.create_table(&TableConfig::new("t")))?, Batch::new());
    (0..1000u32).for_each(|number| _ = batch.put(number.to_be_bytes(), "row"));
    assert!(matches!(block_on(table.write(batch.clone())), Err(Error::Invalid(why)) if why.contains("write_atomic")));
    block_on(table.write_atomic(batch))?;
    let numbers =
        table.range(..).map_ok(|(key, _)| u32::from_be_bytes(key.try_into().unwrap())).try_collect::<Vec<_>>();
    assert_eq!(thread::spawn(|| block_on(numbers)).join().unwrap()?, Vec::from_iter(0..1000));

    block_on(pool.delete_table("t"))?;
    let rows: Vec<_> = futures_lite::stream::block_on(table.range(..)).collect();
    assert!(matches!(rows[..], [Err(Error::NotFound { .. })]));
    Ok(())
}

#[test]
fn of_threads_that_insert_one_key_one_succeeds() -> Result<()> {
    let (pool, _folder) = pool(64 * MIB, 2);
    let table = blocking::Table::from(block_on(pool.create_table(&TableConfig::new("t")))?);
    for key in 0..50 {
        assert!(!table.replace([key], "early")? && !table.contains([key])?);
        let winners: Vec<_> = thread::scope(|scope| {
            let racers = [0, 1, 2, 3].map(|racer| (racer, table.clone()));
            let racers = racers
                .map(|(racer, table)| scope.spawn(move || table.insert([key], [racer]).unwrap().then_some(racer)));
            racers.into_iter().filter_map(|racer| racer.join().unwrap()).collect()
        });
        assert_eq!(table.get([key])?, Some(winners), "the one winner's number is the value");
        assert!(table.replace([key], "late")?);
    }
    Ok(())
}

#[test]
fn handles_that_are_kept_do_not_keep_a_closed_pool_from_opening() -> Result<()> {
    let folder = folder();
    let config = config(folder.path(), 64 * MIB, 2);
    let pool = Pool::open_or_format(&config)?;
    let table = block_on(pool.create_table(&TableConfig::new("old")))?;
    let _kept = (block_on(pool.create_volume(&VolumeConfig::new("v", MIB)))?, table.range(..), pool.begin());
    block_on(pool.rename_table("old", "new"))?;
    block_on(table.put("key", "value"))?;
    pool.close()?;

    let pool = blocking::Pool::open(&config)?;
    assert_eq!(block_on(table.get("key")), Err(Error::Closed));
    assert_eq!(pool.table("new")?.get("key")?, Some(b"value".to_vec()));
    assert!(matches!(pool.table("old"), Err(Error::NotFound { .. })));
    Ok(())
}
