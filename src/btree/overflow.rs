//! Values that are too long for a leaf. They go straight to the store, once, and the log gets only their mapping.

use super::Trees;
use crate::device::{Cause, Class};
use crate::error::{Result, check_limit};
use crate::format::node::Overflow;
use crate::format::{ObjectId, PageId, PageKind, PageRange, SLOT_BYTES};
use crate::store::{Copies, Kept};

/// How many pages are compressed, or restored, without yielding.
const STEP_PAGES: usize = 64;

pub fn pages(table: ObjectId, overflow: Overflow) -> PageRange {
    PageRange { first: PageId::new(PageKind::Overflow, table, overflow.first), count: overflow.pages() }
}

impl Trees {
    /// Stores a value in pages that are doomed, unless the caller spares them before it lets go.
    pub(super) async fn write_long(&self, table: ObjectId, value: &[u8]) -> Result<(Kept<'_>, Overflow)> {
        let store = &self.store;
        let overflow = Overflow { first: store.next_index(PageKind::Overflow, table), len: value.len() as u32 };
        let written = overflow.first + overflow.pages();
        check_limit("the number of overflow pages that the table has had in one shard", written, PageId::INDEXES)?;
        let kept = store.keep(pages(table, overflow));
        store.doom(kept.range);

        let mut ids = kept.range.ids();
        for step in value.chunks(STEP_PAGES * SLOT_BYTES) {
            let pages: Vec<_> =
                step.chunks(SLOT_BYTES).zip(&mut ids).map(|(page, id)| store.seal(id, page, Copies::One)).collect();
            let placed = store.place(Class::User, Cause::User, &pages).await?;
            store.wait_for_memory().await;
            let _pins = store.pin(pages.iter().map(|page| page.id)).await?;
            store.publish(
                &placed,
                None,
                pages.iter().zip(&placed.entries).map(|(page, entry)| (page.id, Some(*entry))),
            );
        }
        Ok((kept, overflow))
    }

    /// `overflow` must be in a leaf at the time of the call. It stays readable even if its key is then overwritten.
    pub(super) async fn read_long(&self, table: ObjectId, overflow: Overflow) -> Result<Vec<u8>> {
        let store = &self.store;
        let kept = store.keep(pages(table, overflow));
        let mut value = vec![0; overflow.len as usize];
        let mut ids = kept.range.ids();
        for step in value.chunks_mut(STEP_PAGES * SLOT_BYTES) {
            let ids: Vec<_> = ids.by_ref().take(STEP_PAGES).collect();
            let _pins = store.pin(ids.iter().copied()).await?;
            let locate = |(place, id)| {
                Ok((place, id, store.entry(id).ok_or_else(|| store.damaged(id, "it is not in the map"))?))
            };
            let pages: Vec<_> = ids.into_iter().enumerate().map(locate).collect::<Result<_>>()?;
            store.read_into(&pages, step).await?;
        }
        Ok(value)
    }
}
