//! Merges nodes that have become underfull with their neighbours. The tree is sound without merging, so each merge is a
//! step of its own after the update that made it worthwhile.

use super::cells::{self, Cell};
use super::descent::{Loaded, Stop};
use super::{NodeRef, Trees, node_id};
use crate::base::error::Result;
use crate::format::node::{Change, Value};
use crate::format::{ObjectId, SLOT_BYTES};

/// The largest merged node. Some room is left, so that the next put does not split the node again.
const MERGED_BYTES: usize = SLOT_BYTES * 7 / 8;

impl Trees {
    /// Merges the underfull nodes on the path to `key`, as far as they fit with a neighbour.
    pub(super) async fn merge_around(&self, table: ObjectId, key: &[u8]) -> Result<()> {
        loop {
            match self.when_resident(|loaded| self.merge_one(table, key, loaded)).await {
                Ok(true) => {}
                // A damaged neighbour is no reason to fail an update that has been made.
                Err(error) if !error.is_media_error() => return Err(error),
                _ => return Ok(()),
            }
        }
    }

    fn merge_one(&self, table: ObjectId, key: &[u8], loaded: &Loaded) -> Result<bool, Stop> {
        let path = self.path(table, key, loaded)?;
        for pair in path.windows(2).rev().filter(|pair| pair[1].page().is_underfull()) {
            let parent = &pair[0];
            let own = parent.page().search(key).map_or_else(|index| index, |index| index + 1);
            let separators = parent.page().len();
            for separator in own.saturating_sub(1)..separators.min(own + 1) {
                if self.merge_children(parent, separator, loaded)? {
                    return Ok(true);
                }
            }
        }
        let [root, only_child, ..] = &path[..] else { return Ok(false) };
        if root.page().len() > 0 || self.has_buffered(only_child.id) {
            return Ok(false);
        }
        let mut image = Vec::new();
        only_child.page().write_image(&mut image);
        self.change(root, Change::Image(&image));
        self.destroy(only_child);
        Ok(true)
    }

    /// Merges the children on both sides of a cell of `parent`, if they fit in one node.
    fn merge_children(&self, parent: &NodeRef, separator: usize, loaded: &Loaded) -> Result<bool, Stop> {
        let (key, level) = (parent.page().cell(separator).key(), parent.page().header.level);
        let [left, right] = [0, 1].map(|side| node_id(parent.id.object(), parent.page().child(separator + side)));
        if self.has_buffered(left) || self.has_buffered(right) {
            return Ok(false);
        }
        let (left, right) = (self.resident(left, Some(level), loaded)?, self.resident(right, Some(level), loaded)?);
        let image = {
            let (left, right) = (left.page(), right.page());
            let first_child = right.header.first_child.to_le_bytes();
            let between = (!left.is_leaf()).then(|| Cell::new(&key, Value { bytes: &first_child, overflows: false }));
            let cells: Vec<_> = left.cells().chain(between).chain(right.cells()).collect();
            let most = if left.len() == 0 || right.len() == 0 { SLOT_BYTES } else { MERGED_BYTES };
            if cells::size_of_node(&cells) > most {
                return Ok(false);
            }
            (right.len() > 0 || between.is_some()).then(|| cells::build(left.header, &cells))
        };
        if let Some(image) = image {
            self.change(&left, Change::Image(&image));
        }
        self.change(parent, Change::Remove(&key));
        self.destroy(&right);
        Ok(true)
    }
}
