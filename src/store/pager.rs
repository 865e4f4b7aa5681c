//! What a buffer pool needs of the storage beneath it, and the page store as that storage.

use futures_util::future::{FutureExt, LocalBoxFuture};

use super::{Copies, Page, Store};
use crate::base::error::Result;
use crate::cache::{Cache, Taken};
use crate::format::{PageId, SLOT_BYTES};
use crate::zones::{Cause, Class};

/// Reads the pages that a [`Cache`] misses, and writes back its dirty ones.
pub trait Pager<T> {
    /// The bytes that were last written for a page, if there are any.
    fn read(&self, id: PageId) -> LocalBoxFuture<'_, Result<Option<Vec<u8>>>>;

    /// Writes dirty frames of `cache`. A frame that changes meanwhile stays dirty.
    fn write_back<'a>(
        &'a self,
        cache: &'a Cache<T>,
        frames: Vec<Taken<T>>,
        class: Class,
        cause: Cause,
    ) -> LocalBoxFuture<'a, Result<()>>;

    /// The bytes that a page would take on the drive.
    fn stored_len(&self, id: PageId, page: &[u8]) -> usize;

    /// The most that the cache's dirty pages may weigh, for the pager to be sure of room for them.
    fn dirty_limit(&self) -> usize;
}

impl<T: Page> Pager<T> for Store {
    fn read(&self, id: PageId) -> LocalBoxFuture<'_, Result<Option<Vec<u8>>>> {
        Store::read(self, id).boxed_local()
    }

    fn write_back<'a>(
        &'a self,
        cache: &'a Cache<T>,
        frames: Vec<Taken<T>>,
        class: Class,
        cause: Cause,
    ) -> LocalBoxFuture<'a, Result<()>> {
        Store::write_back(self, cache, frames, class, cause).boxed_local()
    }

    fn stored_len(&self, id: PageId, page: &[u8]) -> usize {
        self.codec.seal(id, 0, page, Copies::One).bytes.len()
    }

    /// A checkpoint must be able to write all dirty pages, with the cleaning which that takes, in the log that is left.
    fn dirty_limit(&self) -> usize {
        let budget = &self.space().budget;
        let by_pool = budget.capacity / u64::from(budget.shards) / 4;
        let by_log = 8 * u64::from(self.log.size()) * SLOT_BYTES as u64;
        by_pool.min(by_log) as usize
    }
}
