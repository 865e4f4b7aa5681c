//! Plain reads and writes, which are outside transactions. Both wait for the commits that have their keys locked. Only
//! a write that has met such a lock takes locks itself.

use std::rc::Rc;

use super::Part;
use crate::base::error::Result;
use crate::btree::{KeyRange, ReadPurpose, Rows, Update, Wanted};
use crate::format::ObjectId;
use crate::shard::Shard;

impl Shard {
    pub(in crate::shard) fn has_locks(&self) -> bool {
        !self.commits.locks.is_empty()
    }

    pub async fn get(&self, table: ObjectId, key: &[u8], purpose: ReadPurpose) -> Result<Option<Vec<u8>>> {
        let locks = &self.commits.locks;
        if !locks.is_empty() {
            Box::pin(locks.wait_for(locks.against_read(table, key))).await;
        }
        self.look_up(table, key, purpose).await
    }

    /// Scans rows from one end of `range`.
    pub async fn scan(&self, table: ObjectId, range: KeyRange, reverse: bool, wanted: Wanted) -> Result<Rows> {
        let locks = &self.commits.locks;
        if !locks.is_empty() {
            Box::pin(locks.wait_for(locks.against_scan(table, &range))).await;
        }
        self.rows(table, range, reverse, wanted).await
    }

    /// Applies `updates` atomically. With `durable`, returns once they would survive a crash.
    pub async fn update(&self, table: ObjectId, updates: &[Update], durable: bool) -> Result<()> {
        let keys = || updates.iter().map(|update| (table, &update.key[..]));
        let (locks, reservations) = (&self.commits.locks, &self.commits.reservations);
        if !reservations.is_empty() {
            Box::pin(reservations.wait_for(reservations.against_writes(keys()))).await;
        }
        let admitted = self.admit_updates(updates.iter()).await?;
        let staged = [self.stage(table, updates).await?];
        let (mut loaded, mut locked) = (self.trees.load_for(&staged).await?, None);
        if !locks.against_writes(keys()).is_empty() {
            locked = Some(Box::pin(self.commits.lock(Rc::new(Part::writing(keys())))).await);
            loaded = Box::pin(self.trees.load_for(&staged)).await?;
        }
        let shrunk = self.apply(&staged, loaded);
        drop(locked);
        self.trees.merge(shrunk).await?;
        drop(admitted);
        if durable {
            self.store.log.sync().await;
        }
        Ok(())
    }
}
