//! The steps before updates are applied: long values are written, and then all nodes that they need are loaded.

use super::buffering::Plan;
use super::descent::{Leaf, Loaded, Seek, Stop};
use super::{Node, NodeRef, Trees, node_id};
use crate::base::error::Result;
use crate::base::options::Engine;
use crate::format::node::{Change, Overflow};
use crate::format::{Intended, Intent, ObjectId, PageId};
use crate::store::FreeGuard;

/// A put, or a delete if it has no value.
#[derive(Clone, Debug)]
pub struct Update {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

/// Updates to one table whose long values are stored. If the updates are dropped unapplied, those values are freed.
pub struct Staged<'a> {
    pub table: ObjectId,
    pub engine: Engine,
    pub(super) updates: &'a [Update],
    /// The long values, each with the index of its update, in ascending order of that index.
    long_values: Vec<(usize, FreeGuard<'a>, Overflow)>,
}

/// The pinned nodes that some [`Staged`] updates need. The nodes suffice only until the caller next waits.
pub struct PinnedPaths {
    pub(super) loaded: Loaded,
    /// How each update is to be applied, in the order of the updates.
    pub(super) ways: Vec<Way>,
}

pub(super) enum Way {
    /// The update is a put that is buffered for this leaf.
    Buffer(PageId),
    /// The update changes its leaf. The path to the leaf is kept if no other update can alter the path.
    Change(Option<Vec<NodeRef>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Apply,
    ApplyOrGiveUp,
    Pin,
}

impl Staged<'_> {
    pub(super) fn of_trees(all: &[Self]) -> impl Iterator<Item = &Self> {
        all.iter().filter(|staged| staged.engine == Engine::BTree)
    }

    /// The guards on the pages of the updates' long values.
    pub fn guards(&self) -> impl Iterator<Item = &FreeGuard<'_>> {
        self.long_values.iter().map(|(_, guard, _)| guard)
    }

    pub(super) fn long_value(&self, place: usize) -> Option<(&FreeGuard<'_>, Overflow)> {
        let (_, guard, overflow) =
            &self.long_values[self.long_values.binary_search_by_key(&place, |long| long.0).ok()?];
        Some((guard, *overflow))
    }

    /// The updates in the form in which they are logged, and from which [`Trees::restage`] takes them up.
    pub fn intents(&self) -> impl Iterator<Item = Intent> {
        self.updates.iter().enumerate().map(|(place, Update { key, value })| {
            let short = || value.clone().map_or(Intended::Absent, Intended::Short);
            let value = self.long_value(place).map_or_else(short, |(_, overflow)| Intended::Long(overflow));
            Intent { table: self.table, engine: self.engine, key: key.clone(), value }
        })
    }
}

impl Trees {
    pub async fn stage<'a>(&'a self, table: ObjectId, engine: Engine, updates: &'a [Update]) -> Result<Staged<'a>> {
        let mut long_values = Vec::new();
        for (place, Update { key, value }) in updates.iter().enumerate() {
            if let Some(value) = value.as_ref().filter(|value| key.len() + value.len() > engine.max_inline_bytes()) {
                let (guard, overflow) = Box::pin(self.store.write_long(table, value)).await?;
                long_values.push((place, guard, overflow));
            }
        }
        Ok(Staged { table, engine, updates, long_values })
    }

    /// Takes up what was staged before a restart. `long` says for each update where its value is, if that is long.
    pub fn restage<'a>(
        &'a self,
        table: ObjectId,
        engine: Engine,
        updates: &'a [Update],
        long: &[Option<Overflow>],
    ) -> Staged<'a> {
        let guard = |place, overflow: Overflow| (place, self.store.guard(overflow.range(table)), overflow);
        let long_values = long.iter().enumerate().filter_map(|(place, long)| Some(guard(place, (*long)?))).collect();
        Staged { table, engine, updates, long_values }
    }

    pub async fn load_for(&self, staged: &[Staged<'_>]) -> Result<PinnedPaths> {
        self.load_paths(staged, Purpose::Apply).await
    }

    /// Pins the leaves of all `staged` updates in memory, including those whose puts could be buffered.
    pub async fn pin_for(&self, staged: &[Staged<'_>]) -> Result<PinnedPaths> {
        self.load_paths(staged, Purpose::Pin).await
    }

    /// Like [`Self::load_for`], for updates that cannot be refused any more. A node that cannot be read is declared
    /// lost, with all its keys.
    pub async fn load_or_give_up(&self, staged: &[Staged<'_>]) -> Result<PinnedPaths> {
        self.load_paths(staged, Purpose::ApplyOrGiveUp).await
    }

    /// Declares lost the node at which the descent to `key` stops, unless another task is reading that node again.
    fn give_up(&self, table: ObjectId, key: &[u8], loaded: &Loaded, missing: &mut Vec<PageId>) {
        let mut id = node_id(table, 0);
        drop(self.descend(table, Seek::At(key), loaded, |frame, child| id = node_id(table, frame.page().child(child))));
        if self.cache.is_loading(id) {
            missing.push(id);
        } else if !self.cache.contains(id) {
            self.change(&self.cache.insert(id, Node::lost()), Change::Image(Node::LOST));
        }
    }

    /// Decides how one update is applied. `value` is given only for a put that may be buffered. `plan` is absent if the
    /// update is the only one.
    fn way(
        &self,
        (table, key, value): (ObjectId, &[u8], Option<&[u8]>),
        loaded: &Loaded,
        plan: Option<&mut Plan>,
    ) -> Result<Way, Stop> {
        let mut path = Vec::with_capacity(8);
        let leaf = self.approach(table, Seek::At(key), loaded, |frame, _| path.push(frame.clone()))?;
        if let Leaf::Child(id) = leaf {
            let buffered_bytes = value.and_then(|value| self.would_buffer(id, key, value, plan.as_deref()));
            plan.into_iter().for_each(|plan| plan.note(id, buffered_bytes));
            if buffered_bytes.is_some() {
                return Ok(Way::Buffer(id));
            }
        }
        path.push(self.reach(leaf, loaded)?);
        Ok(Way::Change(Some(path)))
    }

    async fn load_paths(&self, staged: &[Staged<'_>], purpose: Purpose) -> Result<PinnedPaths> {
        let (count, mut loaded) =
            (Staged::of_trees(staged).map(|staged| staged.updates.len()).sum(), Loaded::default());
        loop {
            let (mut ways, mut missing) = (Vec::with_capacity(count), Vec::new());
            let mut plan = (count > 1).then(Plan::default);
            for staged in Staged::of_trees(staged) {
                for (place, Update { key, value }) in staged.updates.iter().enumerate() {
                    let value =
                        value.as_deref().filter(|_| purpose != Purpose::Pin && staged.long_value(place).is_none());
                    match self.way((staged.table, key, value), &loaded, plan.as_mut()) {
                        Ok(way) => ways.push(way),
                        Err(Stop::Missing(id)) => missing.push(id),
                        Err(Stop::Failed(error)) if purpose == Purpose::ApplyOrGiveUp && error.is_media_error() => {
                            tracing::warn!("{error}; its keys are lost");
                            self.give_up(staged.table, key, &loaded, &mut missing);
                            ways.push(Way::Change(None));
                        }
                        Err(Stop::Failed(error)) => return Err(error),
                    }
                }
            }
            if count > 1 || !missing.is_empty() {
                let paths =
                    ways.iter_mut().filter_map(|way| if let Way::Change(path) = way { path.take() } else { None });
                loaded.pin(paths.flatten());
            }
            if missing.is_empty() {
                return Ok(PinnedPaths { loaded, ways });
            }
            missing.sort_unstable();
            missing.dedup();
            Box::pin(self.load_all(&missing, &mut loaded)).await;
        }
    }
}
