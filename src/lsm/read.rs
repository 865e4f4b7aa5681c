//! Point lookups. A get sees the table as it was when the get began, and begins again if a step has freed a page that
//! it needed.

use std::rc::Rc;

use super::pages::ReadFor;
use super::{Lsm, Table};
use crate::base::error::{Error, Result};
use crate::format::lsm::{Block, Scar, Value, filter};
use crate::format::{ObjectId, PageKind};

impl Lsm {
    pub async fn get(&self, table: ObjectId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let table = self.table(table);
        let overflow = loop {
            match table.memtables.borrow().get(key) {
                Some(Value::Deleted) => return Ok(None),
                Some(Value::Short(bytes)) => return Ok(Some(bytes.to_vec())),
                Some(Value::Long(overflow)) => break overflow,
                None => {}
            }
            let version = table.version.get();
            let found = self.search(&table, key).await;
            let is_stale = table.version.get() != version;
            match found.as_ref().map(|found| found.as_ref().map(|(block, item)| block.value(*item))) {
                Ok(None | Some(Value::Deleted)) => return Ok(None),
                Ok(Some(Value::Short(bytes))) => return Ok(Some(bytes.to_vec())),
                Ok(Some(Value::Long(overflow))) if !is_stale => break overflow,
                Err(error) if !is_stale || !error.is_media_error() => return Err(error.clone()),
                _ => {}
            }
        };
        Box::pin(self.store.read_long(table.id, overflow)).await.map(Some)
    }

    /// The newest item for `key` in any run.
    async fn search(&self, table: &Table, key: &[u8]) -> Result<Option<(Rc<Block>, usize)>> {
        table.expect_all_runs()?;
        let (runs, scars) = {
            let tiers = table.tiers.borrow();
            let mut scars: Vec<_> = tiers.scars.iter().filter(|scar| scar.covers(key)).cloned().collect();
            scars.sort_by_key(|scar| scar.tier);
            let lowest = scars.last().map_or(0, |scar| scar.tier);
            (tiers.covering(key, lowest..).cloned().collect::<Vec<_>>(), scars)
        };
        let hash = filter::Hash::of(key);
        for run in runs {
            let (_, index) = self.index_for(table, &run, key, ReadFor::User).await?;
            let fence = &index.fences()[index.place(key)];
            let is_lost = || scars.iter().any(|scar| scar.page == table.page(PageKind::Items, fence.block));
            if fence.first() <= key && hash.matches(fence.filter()) && !is_lost() {
                let block = self.block(table, fence.block, ReadFor::User).await?;
                let item = block.place(key);
                if item < block.len() && block.key(item) == key {
                    return Ok(Some((block, item)));
                }
            }
        }
        scars.last().map_or(Ok(None), |scar| Err(self.lost(scar)))
    }

    pub(super) fn lost(&self, scar: &Scar) -> Error {
        self.store.damaged(scar.page, "it could not be read for a merge, and its keys are lost")
    }
}

impl Table {
    pub(super) fn expect_all_runs(&self) -> Result<()> {
        if self.lacks_runs.get() { self.expect_sound() } else { Ok(()) }
    }

    pub(super) fn expect_sound(&self) -> Result<()> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }
}
