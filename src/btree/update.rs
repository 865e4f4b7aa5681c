//! Puts and deletes, and the splits that they cause.

use super::cells::{self, Cell};
use super::descent::Stop;
use super::stage::{Ready, Staged, Update};
use super::{NodeRef, Trees};
use crate::error::Result;
use crate::format::PageId;
use crate::format::node::{self, Change, Header, Value};

/// The leaves that updates have left underfull, each with a key of its own.
#[must_use]
pub struct Shrunk<'a>(Vec<(PageId, &'a [u8])>);

impl Trees {
    /// Applies all of `staged`, in order and at one moment. They are durable once the log is.
    pub fn apply<'a>(&self, staged: &[Staged<'a>], Ready { loaded, mut only_path }: Ready) -> Shrunk<'a> {
        let mut shrunk = Vec::new();
        for staged @ &Staged { table, updates, .. } in staged {
            for (place, Update { key, value }) in updates.iter().enumerate() {
                // Splits add only nodes that are dirty, and so stay in memory.
                let path = match only_path.take().map_or_else(|| self.path(table, key, &loaded), Ok) {
                    Ok(path) => path,
                    Err(Stop::Missing(id)) => panic!("{id} is not pinned"),
                    // It has been given up.
                    Err(Stop::Failed(_)) => continue,
                };
                let leaf = &path[path.len() - 1];
                let old = leaf
                    .page()
                    .search(key)
                    .ok()
                    .map(|index| (leaf.page().overflow(index), leaf.page().cell(index).value.bytes.len()));
                if let Some((Some(overflow), _)) = old {
                    self.store.doom(super::overflow::pages(table, overflow));
                }
                let new_len = match (value, staged.long_value(place)) {
                    (_, Some((kept, overflow))) => {
                        self.store.spare(kept);
                        self.put(&path, key, Value { bytes: &overflow.encode(), overflows: true })
                    }
                    (Some(bytes), None) => self.put(&path, key, Value { bytes, overflows: false }),
                    (None, None) if old.is_some() => {
                        self.change(leaf, Change::Remove(key));
                        0
                    }
                    (None, None) => 0,
                };
                if old.is_some_and(|(_, len)| new_len < len || value.is_none()) && leaf.page().is_underfull() {
                    shrunk.push((leaf.id, &key[..]));
                }
            }
        }
        shrunk.dedup_by_key(|(leaf, _)| *leaf);
        Shrunk(shrunk)
    }

    /// Merges what updates have left underfull. It fails only if the pool has.
    pub async fn merge(&self, Shrunk(leaves): Shrunk<'_>) -> Result<()> {
        for (leaf, key) in leaves {
            Box::pin(self.merge_around(leaf.object(), key)).await?;
        }
        Ok(())
    }

    /// Puts a cell into the last node of `path`, splitting as far up as it takes. Returns the value's length.
    fn put(&self, path: &[NodeRef], key: &[u8], value: Value) -> usize {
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
        let point = cells::split_point(&cells, node.is_leaf(), preferred);
        let first_gone = cells[point].key();
        let (separator, right) = if node.is_leaf() {
            let shortest = &first_gone[..=cells[point].shared_with(&cells[point - 1])];
            (shortest, cells::build(header, &cells[point..]))
        } else {
            let first_child = node::decode_child(cells[point].value.bytes).expect("it was checked when it came in");
            (&first_gone[..], cells::build(Header { first_child, ..header }, &cells[point + 1..]))
        };
        let left = ancestors.is_empty().then(|| cells::build(header, &cells[..point]));
        drop(cells);
        drop(node);

        let right = self.create(table, &right).to_le_bytes();
        let pointer = Value { bytes: &right, overflows: false };
        if let Some(left) = left {
            let header = Header { level: header.level + 1, first_child: self.create(table, &left) };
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
