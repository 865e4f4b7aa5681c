//! Checks a whole table that nobody is changing.

use super::pages::ReadFor;
use super::{Lsm, Table};
use crate::base::error::{Error, Result};
use crate::btree::{KeyRange, TreeReport};
use crate::format::lsm::{Counts, Fence, Run, Value};
use crate::format::{ObjectId, PageId, PageKind};

/// Notes a media error as damage to the keys from `first` to `last`, and passes any other error on.
fn note<T>(report: &mut TreeReport, [first, last]: [&[u8]; 2], result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_media_error() => {
            report.damage.push((KeyRange { start: first.to_vec(), end: Some(KeyRange::after(last)) }, error));
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Lsm {
    /// The pages that have been given up, of which the map may know nothing any more.
    pub fn lost_pages(&self) -> Vec<(PageId, Error)> {
        let of_table = |table: &Table| -> Vec<_> {
            table.tiers.borrow().scars.iter().map(|scar| (scar.page, self.lost(scar))).collect()
        };
        self.tables.borrow().values().flat_map(|table| of_table(table)).collect()
    }

    pub async fn verify(&self, id: ObjectId) -> Result<TreeReport> {
        let table = self.table(id);
        let mut report = TreeReport { pages: table.manifest.borrow().page_count(), ..TreeReport::default() };
        if let Err(error) = table.expect_all_runs() {
            report.damage.push((KeyRange::default(), error));
            return Ok(report);
        }
        for scar in &table.tiers.borrow().scars {
            report.damage.push((KeyRange { start: scar.start.clone(), end: Some(scar.end.clone()) }, self.lost(scar)));
        }
        let tiers: Vec<_> = table.tiers.borrow().all.values().map(|tier| tier.runs.clone()).collect();
        for runs in tiers {
            for (nth, run) in runs.iter().enumerate() {
                let checked = match nth > 0 && runs[nth - 1].last >= run.first {
                    true => Err(self.store.damaged(table.page(PageKind::Index, run.first_index), "its run overlaps")),
                    false => self.verify_run(&table, run, &mut report).await,
                };
                note(&mut report, [&run.first, &run.last], checked)?;
            }
        }
        let long_values: Vec<_> = {
            let memtables = table.memtables.borrow();
            let items = memtables.both().into_iter().flat_map(|memtable| memtable.range(&KeyRange::default()));
            items.filter_map(|(key, value)| Some((key.to_vec(), value.overflow()?))).collect()
        };
        for (key, overflow) in long_values {
            self.verify_value(&table, &key, Value::Long(overflow), &mut report).await?;
        }

        // The keys are counted up to the first damage.
        let mut rest = Some(KeyRange::default());
        while let Some(range) = rest.take() {
            match self.scan_with(id, range, false, usize::MAX, false).await {
                Err(error) if error.is_media_error() && !report.damage.is_empty() => {}
                found => {
                    found.map(|found| (report.keys, rest) = (report.keys + found.rows.len() as u64, found.rest))?
                }
            }
        }
        Ok(report)
    }

    async fn verify_run(&self, table: &Table, run: &Run, report: &mut TreeReport) -> Result<()> {
        report.pages += run.hints.len() as u64 + run.blocks;
        let (mut counts, mut blocks, mut last) = (Counts::default(), 0, None);
        let mut agrees = true;
        for (nth, hint) in run.hints.iter().enumerate() {
            let index = self.index(table, run, nth, ReadFor::Merge).await?;
            agrees &= run.hint(index.last()) == *hint;
            for fence in &index.fences()[index.place(&run.first)..] {
                blocks += 1;
                agrees &= last.replace(fence.last().to_vec()).is_none_or(|last| *last < *fence.first());
                let id = table.page(PageKind::Items, fence.block);
                if table.tiers.borrow().is_lost(id) {
                    continue;
                }
                let block = self.block(table, fence.block, ReadFor::Merge).await.and_then(|block| {
                    let is_its_own = Fence::of(fence.block, &block, block.len(), fence.fill) == *fence;
                    if is_its_own { Ok(block) } else { Err(self.store.damaged(id, "its keys are not its own")) }
                });
                let Some(block) = note(report, [fence.first().max(&run.first), fence.last()], block)? else { continue };
                for item in block.place(&run.first)..block.len() {
                    counts += block.counts(item..item + 1);
                    self.verify_value(table, block.key(item), block.value(item), report).await?;
                }
            }
        }
        agrees &= blocks == run.blocks && last.as_ref() == Some(&run.last);
        match agrees && (counts == run.counts || !report.damage.is_empty()) {
            true => Ok(()),
            false => Err(self.store.damaged(table.page(PageKind::Index, run.first_index), "it contradicts its run")),
        }
    }

    async fn verify_value(&self, table: &Table, key: &[u8], value: Value<'_>, report: &mut TreeReport) -> Result<()> {
        let Some(overflow) = value.overflow() else { return Ok(()) };
        report.pages += overflow.pages();
        note(report, [key, key], self.store.read_long(table.id, overflow).await).map(drop)
    }
}
