//! Rows that are cached without their leaves: what that saves, and that none outlives its value.

use super::*;
use crate::base::marks::Mark;

const LEN: usize = 100;

#[test]
fn hot_rows_stay_in_memory_though_their_leaves_would_not_fit() {
    const KEYS: u64 = 40_000;
    let data = vec![DriveKind::Zns.sized_for(4, 4)];
    let mut case = Case::new(Scenario { memory: 512 * KIB, data, ..Scenario::plain(DriveKind::Zns, 1) });
    let reads = case.run(async |Open { pool, table, .. }| {
        for number in 0..KEYS {
            table.put(key(number), value(number, LEN)).await?;
        }
        pool.checkpoint().await?;
        let (mut rng, mut before) = (Rng::with_seed(1), 0);
        // Each of these thousand rows has a leaf to itself.
        for _ in 0..20 {
            before = pool.status().await.cache.misses;
            for number in (0..2000).map(|_| 40 * rng.u64(..KEYS / 40)) {
                assert_eq!(table.get(key(number)).await?, Some(value(number, LEN)));
            }
        }
        Ok(pool.status().await.cache.misses - before)
    });
    assert!(reads < 400, "{reads} of the last 2,000 gets read a leaf");
}

#[test]
fn every_kind_of_write_reaches_a_cached_row() {
    let mut case = Case::on(DriveKind::Zns);
    case.run(async |Open { pool, table, .. }| {
        let cache = async |table: &Table| {
            table.put("key", "old").await?;
            let before = Mark::RowFound.hits();
            for _ in 0..3 {
                assert_eq!(table.get("key").await?.as_deref(), Some(&b"old"[..]));
            }
            assert!(Mark::RowFound.hits() > before);
            Ok::<_, Error>(())
        };
        for new in [Some(b"new".to_vec()), Some(Vec::new()), Some(value(1, 10_000)), None] {
            for in_transaction in [false, true] {
                cache(&table).await?;
                let mut transaction = pool.begin();
                match (new.clone(), in_transaction) {
                    (Some(new), false) => table.put("key", new).await?,
                    (Some(new), true) => transaction.put(&table, "key", new)?,
                    (None, false) => table.delete("key").await?,
                    (None, true) => transaction.delete(&table, "key")?,
                }
                transaction.commit().await?;
                assert_eq!(table.get("key").await?, new);
            }
        }
        cache(&table).await?;
        pool.delete_table("t").await?;
        let successor = pool.create_table(&TableConfig::new("t")).await?;
        assert_eq!(successor.get("key").await?, None);
        cache(&successor).await?;
        assert!(matches!(table.get("key").await, Err(Error::NotFound { .. })));
        Ok(())
    });
}
