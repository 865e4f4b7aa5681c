//! Puts and deletes, and the splits that they cause.

use super::cells::{self, Cell};
use super::descent::{Loaded, Stop};
use super::{NodeRef, Trees};
use crate::error::Result;
use crate::format::ObjectId;
use crate::format::node::{self, CELL_HEADER_BYTES, Change, Header, MAX_CELL_BYTES, Value};

/// A put, or a delete if it has no value.
#[derive(Clone, Debug)]
pub struct Update {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

impl Update {
    /// The value, if it is too long for a leaf.
    fn long_value(&self) -> Option<&[u8]> {
        self.value.as_deref().filter(|value| CELL_HEADER_BYTES + self.key.len() + value.len() > MAX_CELL_BYTES)
    }
}

impl Trees {
    /// Applies all of `updates`, in order and at one moment, or none. They are durable once the log is.
    pub async fn update(&self, table: ObjectId, updates: &[Update]) -> Result<()> {
        let mut long_values = Vec::new();
        for value in updates.iter().filter_map(Update::long_value) {
            long_values.push(Box::pin(self.write_long(table, value)).await?);
        }

        let mut loaded = Loaded::default();
        let mut first_path = loop {
            let (mut paths, mut missing) = (Vec::with_capacity(updates.len()), Vec::new());
            for update in updates {
                match self.path(table, &update.key, &loaded) {
                    Ok(path) => paths.push(path),
                    Err(Stop::Missing(id)) => missing.push(id),
                    Err(Stop::Failed(error)) => return Err(error),
                }
            }
            if missing.is_empty() && updates.len() == 1 {
                break paths.pop();
            }
            loaded.pin(paths.into_iter().flatten());
            if missing.is_empty() {
                break None;
            }
            missing.sort_unstable();
            missing.dedup();
            Box::pin(self.load_all(&missing, &mut loaded)).await;
        };

        let mut long_values = long_values.iter();
        let mut shrunk = Vec::new();
        for update @ Update { key, value } in updates {
            // Splits add only nodes that are dirty, and so stay in memory.
            let path = first_path.take().or_else(|| self.path(table, key, &loaded).ok()).expect("its nodes are pinned");
            let leaf = &path[path.len() - 1];
            let old = leaf
                .page()
                .search(key)
                .ok()
                .map(|index| (leaf.page().overflow(index), leaf.page().cell(index).value.bytes.len()));
            if let Some((Some(overflow), _)) = old {
                self.store.doom(super::overflow::pages(table, overflow));
            }
            let new_len = match value {
                Some(_) if update.long_value().is_some() => {
                    let (kept, overflow) = long_values.next().expect("each was written above");
                    self.store.spare(kept);
                    self.put(&path, key, Value { bytes: &overflow.encode(), overflows: true })
                }
                Some(bytes) => self.put(&path, key, Value { bytes, overflows: false }),
                None if old.is_some() => {
                    self.change(leaf, Change::Remove(key));
                    0
                }
                None => 0,
            };
            if old.is_some_and(|(_, len)| new_len < len || value.is_none()) && leaf.page().is_underfull() {
                shrunk.push((leaf.id, key));
            }
        }
        drop((first_path, loaded));

        shrunk.dedup_by_key(|(leaf, _)| *leaf);
        for (_, key) in shrunk {
            Box::pin(self.merge_around(table, key)).await?;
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
