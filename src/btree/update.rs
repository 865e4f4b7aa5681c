//! Puts and deletes, and the splits that they cause.

use super::cells::{self, Cell};
use super::descent::{Loaded, Seek, Stop};
use super::stage::{PinnedPaths, Staged, Update, Way};
use super::{NodeRef, Trees};
use crate::base::error::Result;
use crate::format::node::{self, Change, Header, Value};
use crate::format::{ObjectId, PageId, SLOT_BYTES};

/// The compressed size at which two leaves share a slot: half a slot, less room for a leaf's history and for later
/// values that compress worse.
const PAIRED_BYTES: usize = SLOT_BYTES / 2 - 96;

/// The leaves that updates have left underfull, each with a key that leads to it.
#[must_use]
pub struct Shrunk<'a>(Vec<(PageId, &'a [u8])>);

impl Trees {
    /// Applies the B-tree updates among `staged`, in order and at one moment. The updates are durable once the log is.
    pub fn apply<'a>(&self, staged: &[Staged<'a>], PinnedPaths { mut loaded, ways }: PinnedPaths) -> Shrunk<'a> {
        let (mut shrunk, mut ways) = (Vec::new(), ways.into_iter());
        for staged @ &Staged { table, updates, .. } in Staged::of_trees(staged) {
            for ((place, Update { key, value }), way) in updates.iter().enumerate().zip(&mut ways) {
                let short = value.as_deref().filter(|_| staged.long_value(place).is_none());
                self.rows.borrow_mut().update(table, key, short);
                let path = match way {
                    Way::Buffer(leaf) => {
                        self.buffer_put(leaf, key, value.as_ref().expect("only puts are buffered"));
                        continue;
                    }
                    Way::Change(path) => path.or_else(|| self.pinned_path(table, key, &loaded)),
                };
                let Some(mut path) = path else {
                    self.rows.borrow_mut().update(table, key, None);
                    continue;
                };
                // A delete must not make its leaf grow, as it works in a full pool too.
                if value.is_some() && self.has_buffered(path[path.len() - 1].id) {
                    loaded.pin(path.iter().cloned());
                    self.absorb(path);
                    path = self
                        .pinned_path(table, key, &loaded)
                        .expect("the leaf has just been changed, so its path is pinned");
                }
                let leaf = &path[path.len() - 1];
                let old_len = self.forget_value(leaf, key);
                let has_shrunk = match (value, staged.long_value(place)) {
                    (_, Some((guard, overflow))) => {
                        self.store.cancel_free(guard);
                        Some(self.put(&path, key, Value { bytes: &overflow.encode(), overflows: true })) < old_len
                    }
                    (Some(bytes), None) => Some(self.put(&path, key, Value { bytes, overflows: false })) < old_len,
                    (None, None) => {
                        if old_len.is_some() {
                            self.change(leaf, Change::Remove(key));
                        }
                        self.unbuffer(leaf.id, key) || old_len.is_some()
                    }
                };
                if has_shrunk && leaf.page().is_underfull() {
                    shrunk.push((leaf.id, &key[..]));
                }
            }
        }
        shrunk.dedup_by_key(|(leaf, _)| *leaf);
        Shrunk(shrunk)
    }

    /// The path to the leaf for `key`. `None` if a node on the path has been declared lost; any buffered put of `key`
    /// is then dropped, so that the key does not keep an older value.
    fn pinned_path(&self, table: ObjectId, key: &[u8], loaded: &Loaded) -> Option<Vec<NodeRef>> {
        // Splits add only nodes that are dirty, and so stay in memory.
        match self.path(table, key, loaded) {
            Ok(path) => Some(path),
            Err(Stop::Missing(id)) => panic!("{id} is not pinned"),
            Err(Stop::Failed(_)) => {
                if let Ok(leaf) = self.approach(table, Seek::At(key), loaded, |_, _| {}) {
                    self.unbuffer(leaf.id(), key);
                }
                None
            }
        }
    }

    /// Schedules a free of the value that a leaf has for `key`, if that value is long. Returns the bytes that the value
    /// takes in the leaf.
    pub(super) fn forget_value(&self, leaf: &NodeRef, key: &[u8]) -> Option<usize> {
        let node = leaf.page();
        let index = node.search(key).ok()?;
        if let Some(overflow) = node.overflow(index) {
            self.store.schedule_free(overflow.range(leaf.id.object()));
        }
        Some(node.cell(index).value.bytes.len())
    }

    /// Merges the leaves that updates have left underfull. Fails only if the pool has failed.
    pub async fn merge(&self, Shrunk(leaves): Shrunk<'_>) -> Result<()> {
        for (leaf, key) in leaves {
            Box::pin(self.merge_around(leaf.object(), key)).await?;
        }
        Ok(())
    }

    /// How many of `cells` a leaf should keep in order to fit half a slot, if all of them would compress to a little
    /// over half a slot and so take a whole one.
    fn to_pair_up(&self, leaf: PageId, cells: &[Cell]) -> Option<usize> {
        let stored = self.pager.stored_len(leaf, &cells::build(Header::default(), cells));
        let is_just_over = stored > SLOT_BYTES / 2 && stored <= PAIRED_BYTES * 3 / 2;
        is_just_over.then(|| cells.len() * PAIRED_BYTES / stored).filter(|&kept| 3 * kept >= 2 * cells.len())
    }

    /// Puts a cell into the last node of `path`, splitting as far up as it takes. Returns the value's length.
    pub(super) fn put(&self, path: &[NodeRef], key: &[u8], value: Value) -> usize {
        let (frame, ancestors) = path.split_last().expect("a path starts at the root");
        if frame.page().has_room_for(key, value) {
            self.change(frame, Change::Put(key, value));
            return value.bytes.len();
        }

        let table = frame.id.object();
        let node = frame.page();
        let (header, (cells, new)) = (node.header, node.cells_with(key, value));
        // Keys that come in ascending order leave full nodes behind.
        let preferred = node.continues_run(new).then_some(new + 1);
        let mut point = cells::split_point(&cells, node.is_leaf(), preferred);
        if let Some(fewer) =
            preferred.filter(|_| node.is_leaf()).and_then(|_| self.to_pair_up(frame.id, &cells[..point]))
        {
            point = cells::split_point(&cells, true, Some(fewer));
        }
        let first_gone = cells[point].key();
        let (separator, right) = if node.is_leaf() {
            let shortest = &first_gone[..=cells[point].shared_with(&cells[point - 1])];
            (shortest, cells::build(header, &cells[point..]))
        } else {
            let first_child =
                node::decode_child(cells[point].value.bytes).expect("a cell is checked when it enters a node");
            (&first_gone[..], cells::build(Header { first_child, ..header }, &cells[point + 1..]))
        };
        let left = ancestors.is_empty().then(|| cells::build(header, &cells[..point]));
        drop(cells);
        drop(node);

        let right = self.create(table, &right).to_le_bytes();
        let pointer = Value { bytes: &right, overflows: false };
        if let Some(left) = left {
            let header = Header { level: header.level + 1, first_child: self.create(table, &left), ..header };
            self.change(frame, Change::Image(&cells::build(header, &[Cell::new(separator, pointer)])));
        } else {
            self.change(frame, Change::Truncate(&first_gone));
            if new < point {
                self.change(frame, Change::Put(key, value));
            }
            self.put(ancestors, separator, pointer);
        }
        value.bytes.len()
    }
}
