//! Hands each call on a table to the engine that has it. Locks are the caller's business.

use super::Shard;
use crate::base::error::Result;
use crate::base::options::Engine;
use crate::btree::{KeyRange, PinnedPaths, ReadPurpose, Rows, Shrunk, Staged, TreeReport, Update, Wanted};
use crate::format::ObjectId;

impl Shard {
    pub(super) async fn look_up(&self, table: ObjectId, key: &[u8], purpose: ReadPurpose) -> Result<Option<Vec<u8>>> {
        match self.lsm.engine(table) {
            Engine::BTree => self.trees.get(table, key, purpose).await,
            Engine::Lsm => Box::pin(self.lsm.get(table, key)).await,
        }
    }

    pub(super) async fn rows(&self, table: ObjectId, range: KeyRange, reverse: bool, wanted: Wanted) -> Result<Rows> {
        match self.lsm.engine(table) {
            Engine::BTree => self.trees.scan(table, range, reverse, wanted).await,
            Engine::Lsm => Box::pin(self.lsm.scan(table, range, reverse, wanted.most)).await,
        }
    }

    pub(super) async fn stage<'a>(&'a self, table: ObjectId, updates: &'a [Update]) -> Result<Staged<'a>> {
        let engine = self.lsm.engine(table);
        if engine == Engine::Lsm {
            self.lsm.pace(table, updates).await?;
        }
        self.trees.stage(table, engine, updates).await
    }

    /// Applies all of `staged` at one moment.
    pub(super) fn apply<'a>(&self, staged: &[Staged<'a>], ready: PinnedPaths) -> Shrunk<'a> {
        self.lsm.apply(staged);
        self.trees.apply(staged, ready)
    }

    pub async fn verify(&self, table: ObjectId) -> Result<TreeReport> {
        match self.lsm.engine(table) {
            Engine::BTree => self.trees.verify(table).await,
            Engine::Lsm => self.lsm.verify(table).await,
        }
    }
}
