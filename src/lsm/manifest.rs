//! Which page of a table's manifest lists each run and scar. A step writes anew only the pages that it changes.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use rustc_hash::FxHashMap;

use super::{Lsm, Table};
use crate::base::error::{Error, Result};
use crate::format::lsm::Listed;
use crate::format::{PageId, PageKind};

/// A manifest page takes no more runs or scars beyond this size, as it is written twice with each change.
const PAGE_BYTES: usize = 1024;
/// The memory that a run or scar takes beside twice its encoding, which is the most that its keys can come to.
const LISTED_BYTES: usize = 256;
/// How often a page is read in vain before it counts as lost, and how far apart the tries are.
const TRIES: u32 = 4;
const BETWEEN_TRIES: Duration = Duration::from_millis(250);

/// Manifest pages, by their index. An empty page is not stored.
pub type Pages = BTreeMap<u64, Vec<Listed>>;

#[derive(Default)]
pub struct Manifest {
    pages: Pages,
    /// By a run's first index page, the manifest page that lists the run.
    page_of_run: FxHashMap<u64, u64>,
    /// An index above that of every stored manifest page, even an unreadable one.
    next_page: u64,
    memory: usize,
}

pub fn encode<'a>(listed: impl IntoIterator<Item = &'a Listed>) -> Vec<u8> {
    let mut bytes = Vec::new();
    listed.into_iter().for_each(|listed| listed.encode(&mut bytes));
    bytes
}

impl Manifest {
    pub fn page_count(&self) -> u64 {
        self.pages.len() as u64
    }

    fn page_of(&self, listed: &Listed) -> u64 {
        match listed {
            Listed::Run(run) => self.page_of_run[&run.first_index],
            Listed::Scar(_) => {
                *self.pages.iter().find(|(_, page)| page.contains(listed)).expect("every scar is listed").0
            }
        }
    }

    /// The pages that would differ without `gone` and with `new`, as they would then be.
    pub fn changed(&self, gone: &[Listed], new: &[Listed]) -> Pages {
        let mut changed = Pages::new();
        for listed in gone {
            let number = self.page_of(listed);
            changed.entry(number).or_insert_with(|| self.pages[&number].clone()).retain(|other| other != listed);
        }
        let mut next_page = self.next_page;
        for listed in new {
            let has_room = |page: &[Listed]| page.is_empty() || encode(page.iter().chain([listed])).len() <= PAGE_BYTES;
            let newest = self.pages.last_key_value().filter(|(number, _)| !changed.contains_key(number));
            let (number, mut page) = match changed.iter().chain(newest).find(|(_, page)| has_room(page)) {
                Some((number, page)) => (*number, page.clone()),
                None => (next_page, Vec::new()),
            };
            next_page = next_page.max(number + 1);
            page.push(listed.clone());
            changed.insert(number, page);
        }
        changed
    }

    pub fn replace(&mut self, pages: Pages) {
        let memory = |page: &[Listed]| page.len() * LISTED_BYTES + 2 * encode(page).len();
        let runs = |page: &[Listed]| -> Vec<_> {
            page.iter()
                .filter_map(|listed| if let Listed::Run(run) = listed { Some(run.first_index) } else { None })
                .collect()
        };
        for old in pages.keys().filter_map(|number| self.pages.remove(number)) {
            self.memory -= memory(&old);
            runs(&old).into_iter().for_each(|run| _ = self.page_of_run.remove(&run));
        }
        for (number, page) in pages.into_iter().filter(|(_, page)| !page.is_empty()) {
            self.memory += memory(&page);
            self.page_of_run.extend(runs(&page).into_iter().map(|run| (run, number)));
            self.next_page = self.next_page.max(number + 1);
            self.pages.insert(number, page);
        }
    }
}

impl Lsm {
    pub(super) fn change_manifest<R>(&self, table: &Table, change: impl FnOnce(&mut Manifest) -> R) -> R {
        let mut manifest = table.manifest.borrow_mut();
        let (before, result) = (manifest.memory, change(&mut manifest));
        self.manifest_memory.set(self.manifest_memory.get() + manifest.memory - before);
        result
    }

    /// Reads a table's manifest. Damage fails only this table, and only until the pool is opened again.
    pub(super) async fn read_manifest(&self, table: &Table) -> Result<()> {
        let mut from = table.page(PageKind::Manifest, 0);
        let (end, mut pages) = (PageId(from.0 + PageId::INDEXES), Pages::new());
        let give_up = |error: Error, above: PageId| {
            tracing::warn!("{error}; the table can only be deleted");
            table.failure.replace(Some(error));
            table.lacks_runs.set(true);
            let mut manifest = table.manifest.borrow_mut();
            manifest.next_page = manifest.next_page.max(above.index());
        };
        while from < end {
            let passed = Cell::new(from);
            let list = async || {
                let mut next = from;
                let listed = self.store.pass_mapped(&mut next, end).await;
                passed.set(next);
                listed
            };
            let listed = self.with_retries(list).await?;
            // What is flushed from now on is listed beyond a lost part of the map, and found there at the next opening.
            let above = if passed.get() < end { passed.get() } else { PageId(end.0 - PageId::INDEXES / 2) };
            from = passed.get();
            let ids = listed.map(|(ids, _)| ids).map_err(|error| give_up(error, above)).unwrap_or_default();
            let read = |id| self.with_retries(async move || self.read_page(id, Listed::decode_page).await);
            for (id, page) in ids.iter().zip(join_all(ids.iter().copied().map(read)).await) {
                match page? {
                    Ok(page) => _ = pages.insert(id.index(), page),
                    Err(error) => give_up(error, above),
                }
            }
        }
        // The runs are inserted in key order, so that each goes to its tier's end.
        let mut all: Vec<_> = pages.values().flatten().collect();
        all.sort_by_key(|listed| if let Listed::Run(run) = listed { Some(&run.last) } else { None });
        all.into_iter().for_each(|listed| table.tiers.borrow_mut().insert(listed));
        self.change_manifest(table, |manifest| manifest.replace(pages));
        Ok(())
    }

    /// Calls `read` until it succeeds, or has failed often enough while the drive is seen to work. The inner error is
    /// then lasting damage.
    pub(super) async fn with_retries<T>(&self, read: impl AsyncFn() -> Result<T>) -> Result<Result<T>> {
        let mut tries = 0;
        loop {
            tries += 1;
            match read().await {
                Err(error) if error.is_media_error() => {
                    self.store.drive().expect_readable().await?;
                    if tries == TRIES {
                        return Ok(Err(error));
                    }
                    self.reactor.sleep(BETWEEN_TRIES).await;
                }
                result => return result.map(Ok),
            }
        }
    }
}
