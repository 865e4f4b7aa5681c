//! Validation: checks that what a transaction has read still stands. Values are compared, so rows need no versions.

use super::{Part, Refusal, Row};
use crate::btree::{KeyRange, ReadPurpose, Wanted};
use crate::format::ObjectId;
use crate::reactor::yield_now;
use crate::shard::Shard;

/// How many keys or ranges are checked without yielding.
const STEP: usize = 64;

impl Shard {
    /// Refuses `part` if any key or range that it has read has changed. `part` must be locked.
    pub(super) async fn validate(&self, part: &Part) -> Result<(), Refusal> {
        let check = async {
            for access in &part.tables {
                for ((key, value), nth) in access.reads.iter().zip(1..) {
                    if self.look_up(access.table, key, ReadPurpose::Transaction).await? != *value {
                        return Err(Refusal::Conflict(access.table, key.clone()));
                    }
                    pause(nth).await;
                }
                for ((range, rows), nth) in access.scans.iter().zip(1..) {
                    self.validate_range(access.table, range, rows).await?;
                    pause(nth).await;
                }
            }
            Ok(())
        };
        // These reads count as no uses, or every page that a transaction reads once would seem to be in demand.
        self.trees.cache.without_uses(self.lsm.cache.without_uses(check)).await
    }

    async fn validate_range(&self, table: ObjectId, range: &KeyRange, rows: &[Row]) -> Result<(), Refusal> {
        let (mut rest, mut expected) = (Some(range.clone()), rows.iter());
        while let Some(range) = rest {
            let found = self.rows(table, range, false, Wanted::up_to(expected.len() + 1)).await?;
            for row in found.rows {
                match expected.next() {
                    Some(seen) if *seen == row => {}
                    Some((key, _)) if *key < row.0 => return Err(Refusal::Conflict(table, key.clone())),
                    _ => return Err(Refusal::Conflict(table, row.0)),
                }
            }
            rest = found.rest;
            if rest.is_some() {
                yield_now().await;
            }
        }
        expected.next().map_or(Ok(()), |(key, _)| Err(Refusal::Conflict(table, key.clone())))
    }
}

async fn pause(nth: usize) {
    if nth.is_multiple_of(STEP) {
        yield_now().await;
    }
}
