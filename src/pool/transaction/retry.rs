//! Runs a transaction until it commits.
//!
//! Trying again at once could starve a long transaction for good. So a later try first reserves what the last try
//! touched: younger writers then keep off until it ends, and those that try again queue up by seniority.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Transaction;
use crate::base::error::Error;
use crate::btree::Update;
use crate::pool::{Durability, Pool};
use crate::shard::Part;

/// How long a reservation may hold others up. The lease doubles with each try, up to `LONGEST_LEASE`.
const FIRST_LEASE: Duration = Duration::from_millis(100);
const LONGEST_LEASE: Duration = Duration::from_secs(5);

impl Pool {
    /// How often [`Pool::transact`] tries.
    pub const MAX_TRIES: u32 = 100;

    /// Runs `body` in a transaction and commits it, as often as conflicts make that necessary.
    ///
    /// If `body` fails, the transaction is rolled back. The error of `body` is returned only if the transaction's reads
    /// were consistent; otherwise the try counts as a conflict. `body` should have no effects outside the transaction.
    /// [`Error::Conflict`] is returned after [`Pool::MAX_TRIES`], or once all tries together have taken the
    /// transaction's greatest age.
    ///
    /// Where the future must be `Send`, the compiler needs `body` to own what it uses: write `async move`, with clones
    /// of the tables.
    ///
    /// ```
    /// # use wearless::{Error, Pool, Table};
    /// async fn rename(pool: &Pool, files: &Table, from: &str, to: &str) -> Result<bool, Error> {
    ///     pool.transact(async |transaction| {
    ///         let Some(contents) = transaction.get(files, from).await? else { return Ok(false) };
    ///         transaction.delete(files, from)?;
    ///         transaction.put(files, to, contents)?;
    ///         Ok(true)
    ///     })
    ///     .await
    /// }
    /// ```
    pub async fn transact<T, E: From<Error>>(
        &self,
        body: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.begin().run(body).await
    }
}

impl Transaction {
    /// Does what [`Pool::transact`] does, with this empty transaction as the first try.
    pub(super) async fn run<T, E: From<Error>>(
        self,
        mut body: impl AsyncFnMut(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let (shards, seniority, began) = (self.shards.clone(), self.seniority, self.began);
        let mut transaction = self;
        let (mut tries, mut lease, mut reservation) = (1, FIRST_LEASE, None);
        loop {
            let result = body(&mut transaction).await;
            let (footprint, max_age) = (transaction.footprint(), transaction.max_age);
            let ending = if result.is_ok() {
                transaction.commit().await
            } else {
                transaction.tables.values_mut().for_each(|touched| touched.writes.clear());
                transaction.durability = Durability::Relaxed;
                transaction.submit().await
            };
            drop(reservation);
            match ending {
                Ok(()) => return result,
                Err(Error::Conflict { .. }) if tries < Pool::MAX_TRIES && began.elapsed() < max_age => {}
                Err(error) => return Err(error.into()),
            }
            drop(result);
            reservation = Some(shards.reserve(footprint, seniority, lease).await?);
            (tries, lease) = (tries + 1, LONGEST_LEASE.min(2 * lease));
            transaction = Self::new(shards.clone(), seniority);
        }
    }

    /// The keys and ranges that the transaction has touched in each shard, without their values.
    fn footprint(&self) -> BTreeMap<usize, Part> {
        let mut parts = BTreeMap::<usize, Part>::new();
        for (&id, touched) in &self.tables {
            for key in touched.reads.keys().filter(|key| !touched.writes.contains_key(*key)) {
                parts.entry(touched.table.shard_of(key)).or_default().access_mut(id).reads.push((key.clone(), None));
            }
            for key in touched.writes.keys() {
                let update = Update { key: key.clone(), value: None };
                parts.entry(touched.table.shard_of(key)).or_default().access_mut(id).updates.push(update);
            }
            for scanned in &touched.scans {
                for shard in scanned.shards.clone() {
                    parts.entry(shard).or_default().access_mut(id).scans.push((scanned.range.clone(), Vec::new()));
                }
            }
        }
        parts
    }
}
