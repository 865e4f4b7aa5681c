//! Checks a whole tree that nobody is changing.

use super::descent::Stop;
use super::{KeyRange, Trees, node_id};
use crate::base::error::{Error, Result};
use crate::format::{ObjectId, PageId};

/// What a walk through a tree found.
#[derive(Default)]
pub struct TreeReport {
    pub keys: u64,
    /// How many stored nodes and overflow pages the walk reached.
    pub pages: u64,
    /// Keys that cannot be read, and why.
    pub damage: Vec<(KeyRange, Error)>,
}

impl Trees {
    pub async fn verify(&self, table: ObjectId) -> Result<TreeReport> {
        let mut report = TreeReport::default();
        let mut ahead: Vec<(PageId, Option<u8>, KeyRange)> = vec![(node_id(table, 0), None, KeyRange::default())];
        while let Some((id, above, range)) = ahead.pop() {
            let sound = |loaded: &_| {
                let frame = self.resident(id, above, loaded)?;
                let inside = |key: Vec<u8>| range.start <= key && range.end.as_ref().is_none_or(|end| key < *end);
                let put_buffer = self.put_buffer.borrow();
                let all_inside = frame
                    .page()
                    .cells_under(put_buffer.rows(id), &KeyRange::default())
                    .iter()
                    .all(|cell| inside(cell.key()));
                if all_inside {
                    Ok(frame)
                } else {
                    Err(Stop::Failed(self.store.damaged(id, "its keys are not its own")))
                }
            };
            let frame = match self.when_resident(sound).await {
                Ok(frame) => frame,
                Err(error) if error.is_media_error() => {
                    report.damage.push((range, error));
                    continue;
                }
                Err(error) => return Err(error),
            };

            report.pages += self.store.pin([id]).await.map(|_pins| u64::from(self.store.entry(id).is_some()))?;
            let mut long_values = Vec::new();
            {
                let node = frame.page();
                if node.is_leaf() {
                    report.keys += node.cells_under(self.put_buffer.borrow().rows(id), &range).len() as u64;
                    long_values.extend(
                        (0..node.len()).filter_map(|index| Some((node.overflow(index)?, node.cell(index).key()))),
                    );
                }
                for child in (0..=node.len()).rev().filter(|_| !node.is_leaf()) {
                    let start =
                        child.checked_sub(1).map_or_else(|| range.start.clone(), |index| node.cell(index).key());
                    let end = if child < node.len() { Some(node.cell(child).key()) } else { range.end.clone() };
                    ahead.push((node_id(table, node.child(child)), Some(node.header.level), KeyRange { start, end }));
                }
            }
            for (overflow, key) in long_values {
                report.pages += overflow.pages();
                match self.store.read_long(table, overflow).await {
                    Err(error) if error.is_media_error() => {
                        report.damage.push((KeyRange { end: Some(KeyRange::after(&key)), start: key }, error));
                    }
                    result => drop(result?),
                }
            }
        }
        Ok(report)
    }
}
