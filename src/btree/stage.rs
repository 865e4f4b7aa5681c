//! The steps before updates are applied: long values are written, and then all nodes that they need are loaded.

use super::descent::{Loaded, Seek, Stop};
use super::{Node, NodeRef, Trees, node_id, overflow};
use crate::error::Result;
use crate::format::node::{CELL_HEADER_BYTES, Change, MAX_CELL_BYTES, Overflow};
use crate::format::{Intended, Intent, ObjectId, PageId};
use crate::store::Kept;

/// A put, or a delete if it has no value.
#[derive(Clone, Debug)]
pub struct Update {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

/// Updates to one table whose long values are stored. Dropped without being applied, it leaves nothing behind.
pub struct Staged<'a> {
    pub(super) table: ObjectId,
    pub(super) updates: &'a [Update],
    /// By the place of their update, ascending.
    long_values: Vec<(usize, Kept<'a>, Overflow)>,
}

/// The nodes for some [`Staged`] updates. They suffice only until the caller next waits.
pub struct Ready {
    pub(super) loaded: Loaded,
    /// Saves a second descent if there is just one update.
    pub(super) only_path: Option<Vec<NodeRef>>,
}

impl Staged<'_> {
    pub(super) fn long_value(&self, place: usize) -> Option<(&Kept<'_>, Overflow)> {
        let (_, kept, overflow) =
            &self.long_values[self.long_values.binary_search_by_key(&place, |long| long.0).ok()?];
        Some((kept, *overflow))
    }

    /// The updates as the log holds them for [`Trees::restage`].
    pub fn intents(&self) -> impl Iterator<Item = Intent> {
        self.updates.iter().enumerate().map(|(place, Update { key, value })| {
            let short = || value.clone().map_or(Intended::Absent, Intended::Short);
            let value = self.long_value(place).map_or_else(short, |(_, overflow)| Intended::Long(overflow));
            Intent { table: self.table, key: key.clone(), value }
        })
    }
}

impl Trees {
    pub async fn stage<'a>(&'a self, table: ObjectId, updates: &'a [Update]) -> Result<Staged<'a>> {
        let mut long_values = Vec::new();
        for (place, Update { key, value }) in updates.iter().enumerate() {
            if let Some(value) =
                value.as_ref().filter(|value| CELL_HEADER_BYTES + key.len() + value.len() > MAX_CELL_BYTES)
            {
                let (kept, overflow) = Box::pin(self.write_long(table, value)).await?;
                long_values.push((place, kept, overflow));
            }
        }
        Ok(Staged { table, updates, long_values })
    }

    /// Takes up what was staged before a restart. `long` says for each update where its value is, if that is long.
    pub fn restage<'a>(&'a self, table: ObjectId, updates: &'a [Update], long: &[Option<Overflow>]) -> Staged<'a> {
        let keep = |place, overflow| (place, self.store.keep(overflow::pages(table, overflow)), overflow);
        let long_values = long.iter().enumerate().filter_map(|(place, long)| Some(keep(place, (*long)?))).collect();
        Staged { table, updates, long_values }
    }

    pub async fn load_for(&self, staged: &[Staged<'_>]) -> Result<Ready> {
        self.load_paths(staged, false).await
    }

    /// For updates that cannot be refused any more. A node that cannot be read is declared lost, with all its keys.
    pub async fn load_or_give_up(&self, staged: &[Staged<'_>]) -> Result<Ready> {
        self.load_paths(staged, true).await
    }

    /// Declares the node lost at which the way to `key` ends, unless someone is reading it again.
    fn give_up(&self, table: ObjectId, key: &[u8], loaded: &Loaded, missing: &mut Vec<PageId>) {
        let mut id = node_id(table, 0);
        drop(self.descend(table, Seek::At(key), loaded, |frame, child| id = node_id(table, frame.page().child(child))));
        if self.cache.is_loading(id) {
            missing.push(id);
        } else if !self.cache.contains(id) {
            self.change(&self.cache.insert(id, Node::lost()), Change::Image(Node::LOST));
        }
    }

    async fn load_paths(&self, staged: &[Staged<'_>], gives_up: bool) -> Result<Ready> {
        let keys = || staged.iter().flat_map(|staged| staged.updates.iter().map(|update| (staged.table, &update.key)));
        let (count, mut loaded) = (keys().count(), Loaded::default());
        loop {
            let (mut paths, mut missing) = (Vec::with_capacity(count), Vec::new());
            for (table, key) in keys() {
                match self.path(table, key, &loaded) {
                    Ok(path) => paths.push(path),
                    Err(Stop::Missing(id)) => missing.push(id),
                    Err(Stop::Failed(error)) if !gives_up || !error.is_media_error() => return Err(error),
                    Err(Stop::Failed(error)) => {
                        tracing::warn!("{error}; its keys are lost");
                        self.give_up(table, key, &loaded, &mut missing);
                    }
                }
            }
            if missing.is_empty() && count == 1 {
                return Ok(Ready { loaded, only_path: paths.pop() });
            }
            loaded.pin(paths.into_iter().flatten());
            if missing.is_empty() {
                return Ok(Ready { loaded, only_path: None });
            }
            missing.sort_unstable();
            missing.dedup();
            Box::pin(self.load_all(&missing, &mut loaded)).await;
        }
    }
}
