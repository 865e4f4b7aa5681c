//! Tables at their limits.

use futures_lite::future::block_on;
use wearless::{Batch, Durability, Engine, Error, Result, Table, TableConfig};

use super::*;

fn with_table_of(engine: Engine, size: u64, test: impl AsyncFnOnce(&Pool, Table) -> Result<()>) {
    let ((pool, _folder), mut config) = (pool(size, 2), TableConfig::new("t"));
    config.engine = engine;
    block_on(async { test(&pool, pool.create_table(&config).await?).await }).unwrap();
    pool.close().unwrap();
}

/// With each engine.
fn with_table(size: u64, test: impl AsyncFn(&Pool, Table) -> Result<()>) {
    [Engine::BTree, Engine::Lsm].into_iter().for_each(|engine| with_table_of(engine, size, &test));
}

async fn stored(pool: &Pool) -> Result<u64> {
    pool.checkpoint().await?;
    Ok(pool.status().await.objects[0].logical)
}

#[test]
fn a_task_runs_on_the_reactor_that_it_names() {
    with_table(64 * MIB, async |pool, table| {
        let task = async move || (std::thread::current().name().map(str::to_owned), table.put("key", "value").await);
        let (thread, written) = pool.on_reactor(0, task).await?;
        assert!(thread.unwrap().starts_with("reactor_"));
        let refusal = pool.on_reactor(1, async || ()).await.unwrap_err();
        assert_eq!(refusal.to_string(), "there is no reactor 1: the pool has 1");
        written
    });
}

#[test]
fn the_longest_key_and_value_are_kept_and_longer_ones_refused() {
    with_table(128 * MIB, async |_, table| {
        let (key, value) = (vec![7; Table::MAX_KEY_BYTES], bytes(&mut Rng::with_seed(1), Table::MAX_VALUE_BYTES, 0.7));
        table.put(&key[..], &value[..]).await?;
        table.put("", "").await?;
        table.compact().await?;
        assert!(table.scan_prefix([]).collect().await? == [(vec![], vec![]), (key.clone(), value.clone())]);

        let refusal = table.put(vec![7; 1025], "").await.unwrap_err();
        assert_eq!(refusal.to_string(), "the key's length in bytes is 1025, and the limit is 1024");
        let refusal = table.put(&key[..], vec![0; Table::MAX_VALUE_BYTES + 1]).await.unwrap_err();
        assert!(matches!(refusal, Error::Limit { limit: 16_777_216, .. }));
        assert!(table.get(key).await? == Some(value));
        Ok(())
    });
}

#[test]
fn a_batch_that_is_refused_changes_nothing() {
    with_table(64 * MIB, async |_, table| {
        let in_shard = |shard| {
            (0u32..).map(u32::to_be_bytes).filter(|key| table.shard_of(key) == shard).take(1025).collect::<Vec<_>>()
        };
        let batch_of = |keys: &[[u8; 4]]| {
            let mut batch = Batch::new();
            keys.iter().for_each(|key| _ = batch.put(key, "value"));
            batch
        };
        let refusal = table.write(batch_of(&[in_shard(0)[0], in_shard(1)[0]])).await.unwrap_err();
        assert!(refusal.to_string().contains("must stay in one shard"), "{refusal}");
        assert!(matches!(table.write(batch_of(&in_shard(0))).await, Err(Error::Limit { actual: 1025, .. })));
        assert_eq!(table.scan_prefix([]).collect().await?, []);
        table.write(batch_of(&in_shard(0)[..1024])).await?;
        assert_eq!(table.scan_prefix([]).collect().await?.len(), 1024);
        Ok(())
    });
}

#[test]
fn shared_prefixes_are_stored_once_and_underfull_nodes_merge() {
    with_table_of(Engine::BTree, 64 * MIB, async |pool, table| {
        let table = table.with_durability(Durability::Relaxed);
        let key = |number: u32| [&[b'p'; 900][..], &number.to_be_bytes()].concat();
        for number in 0..4000 {
            table.put(key(number), [1; 200]).await?;
        }
        let full = stored(pool).await?;
        assert!(full < 4000 * 400, "rows of 1,104 bytes take {full} in all");
        for number in (0..4000).filter(|number| number % 20 != 0) {
            table.delete(key(number)).await?;
        }
        let thinned = stored(pool).await?;
        assert!(thinned < full / 5, "a twentieth of the rows take {thinned} of {full}");
        Ok(())
    });
}

#[test]
fn values_of_each_length_around_a_page_are_kept_and_their_room_comes_back() {
    with_table(128 * MIB, async |pool, table| {
        let (table, mut rng) = (table.with_durability(Durability::Relaxed), Rng::with_seed(1));
        let mut rows = std::collections::BTreeMap::new();
        for (key_len, len) in
            [4, Table::MAX_KEY_BYTES].into_iter().flat_map(|key| (4060..4120).map(move |len| (key, len)))
        {
            rows.insert(bytes(&mut rng, key_len, 1.0), bytes(&mut rng, len - key_len, 1.0));
        }
        for (key, value) in &rows {
            table.put(&key[..], &value[..]).await?;
        }
        table.compact().await?;
        assert!(table.scan_prefix([]).collect().await?.into_iter().eq(rows.clone()) && stored(pool).await? > 0);
        for key in rows.into_keys() {
            table.delete(key).await?;
        }
        table.compact().await?;
        assert_eq!(stored(pool).await?, 0);
        Ok(())
    });
}

#[test]
fn a_tables_engine_is_kept_and_cannot_be_changed_by_the_config() {
    let folder = folder();
    let mut config = config(folder.path(), 64 * MIB, 2);
    config.tables.push(TableConfig::new("t"));
    config.tables[0].engine = Engine::Lsm;
    let pool = Pool::open_or_format(&config).unwrap();
    assert_eq!(block_on(pool.table("t")).unwrap().engine(), Engine::Lsm);
    pool.close().unwrap();
    config.tables[0].engine = Engine::BTree;
    let refusal = Pool::open(&config).err().unwrap().to_string();
    assert!(refusal.contains("was created with `engine` lsm"), "{refusal}");
}

#[test]
fn names_are_checked_and_handles_end_with_the_pool() {
    let (pool, _folder) = pool(64 * MIB, 2);
    let table = block_on(async {
        for number in 0..200 {
            pool.create_table(&TableConfig::new(format!("table {number}")))
                .await?
                .put("number", number.to_string())
                .await?;
        }
        assert_eq!(pool.tables().await?.len(), 200);
        assert!(matches!(pool.create_table(&TableConfig::new("table 7")).await, Err(Error::Exists { .. })));
        assert!(matches!(pool.create_table(&TableConfig::new("")).await, Err(Error::Invalid(_))));
        assert_eq!(pool.volume("table 7").await.unwrap_err().to_string(), "there is no volume named \"table 7\"");
        let table = pool.table("table 7").await?;
        assert_eq!(table.scan_prefix([]).collect().await?, [(b"number".to_vec(), b"7".to_vec())]);
        Ok::<_, Error>(table)
    })
    .unwrap();
    drop(pool);
    assert_eq!(block_on(table.get("number")), Err(Error::Closed));
}

#[test]
fn operations_can_move_between_threads() {
    fn is_send(_: impl Future + Send) {}
    with_table(64 * MIB, async |pool, table| {
        is_send(async { table.scan_prefix("a").next().await.and(table.put("k", "v").await) });
        is_send(async { pool.volume("v").await?.write(0, [0; 4096]).await.and(pool.sync().await) });
        is_send(async {
            (pool.status().await, pool.scrub(None).await, pool.create_table(&TableConfig::new("u")).await)
        });
        std::thread::scope(|scope| {
            for thread in 0..4u8 {
                let table = &table;
                scope
                    .spawn(move || (0..50).for_each(|number| block_on(table.put([thread, number], [number])).unwrap()));
            }
        });
        assert_eq!(table.scan_prefix([]).collect().await?.len(), 200);
        Ok(())
    });
}
