//! Values that are too long for a leaf or a block. They go straight to the store, once, and the log gets only their mapping.

use super::{Copies, FreeGuard, Store};
use crate::base::error::{Result, check_limit};
use crate::format::node::Overflow;
use crate::format::{ObjectId, PageId, PageKind, SLOT_BYTES};
use crate::zones::{Cause, Class};

/// How many pages are compressed, or restored, without yielding.
const STEP_PAGES: usize = 64;

impl Store {
    /// Stores a value in pages that are scheduled to be freed. The caller keeps them by cancelling that before it drops
    /// the guard.
    pub async fn write_long(&self, table: ObjectId, value: &[u8]) -> Result<(FreeGuard<'_>, Overflow)> {
        let overflow = Overflow { first: self.next_index(PageKind::Overflow, table), len: value.len() as u32 };
        let written = overflow.first + overflow.pages();
        check_limit("the number of overflow pages that the table has had in one shard", written, PageId::INDEXES)?;
        let guard = self.guard(overflow.range(table));
        self.schedule_free(guard.range);

        let mut ids = guard.range.ids();
        for step in value.chunks(STEP_PAGES * SLOT_BYTES) {
            let pages: Vec<_> =
                step.chunks(SLOT_BYTES).zip(&mut ids).map(|(page, id)| self.seal(id, page, Copies::One)).collect();
            let placed = self.place(Class::User, Cause::User, &pages).await?;
            self.publish_sealed(&placed, &pages).await?;
        }
        Ok((guard, overflow))
    }

    /// Reads a long value, which must belong to its key at the time of the call. The read succeeds even if the key is
    /// overwritten meanwhile.
    pub async fn read_long(&self, table: ObjectId, overflow: Overflow) -> Result<Vec<u8>> {
        let guard = self.guard(overflow.range(table));
        let mut value = vec![0; overflow.len as usize];
        let mut ids = guard.range.ids();
        for step in value.chunks_mut(STEP_PAGES * SLOT_BYTES) {
            let ids: Vec<_> = ids.by_ref().take(STEP_PAGES).collect();
            let _pins = self.pin(ids.iter().copied()).await?;
            let locate =
                |(place, id)| Ok((place, id, self.entry(id).ok_or_else(|| self.damaged(id, "it is not in the map"))?));
            let pages: Vec<_> = ids.into_iter().enumerate().map(locate).collect::<Result<_>>()?;
            self.read_into(&pages, step).await?;
        }
        Ok(value)
    }
}
