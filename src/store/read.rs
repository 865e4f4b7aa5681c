//! Reads pages from the drive. No byte is handed on before it has passed its checksum.

use std::rc::Rc;

use super::{Sealed, Store};
use crate::base::error::{Error, Result};
use crate::base::options::Compression;
use crate::format::{Entry, PageId, SLOT_BYTES};
use crate::zones::Zone;

/// How often each copy is read before a page counts as damaged.
const READ_ATTEMPTS: u32 = 2;

impl Store {
    pub fn damaged(&self, id: PageId, why: impl ToString) -> Error {
        self.codec.damaged(id, why)
    }

    /// A page's bytes, if it is mapped.
    pub async fn read(&self, id: PageId) -> Result<Option<Vec<u8>>> {
        let entry = match self.entry_for_user(id) {
            None => Box::pin(self.pin([id])).await.map(|_pins| self.entry(id))?,
            cached => cached,
        };
        match entry {
            Some(entry) => self.read_entry(id, entry).await.map(Some),
            None => Ok(None),
        }
    }

    /// Reads and decompresses one page. `entry` must be the page's entry at the time of the call.
    pub async fn read_entry(&self, id: PageId, entry: Entry) -> Result<Vec<u8>> {
        let _pinned = self.pin_zone(id, entry)?;
        self.page_reads.set(self.page_reads.get() + u64::from(!id.kind().is_metadata()));
        self.fetch_one(id, entry, |stored| self.codec.restore(id, entry.location.codec(), stored)).await?
    }

    /// Like [`Self::read_entry`], but shows the page to `visit`, which saves copying one that is not compressed.
    pub(super) async fn read_with<R>(&self, id: PageId, entry: Entry, visit: impl FnOnce(&[u8]) -> R) -> Result<R> {
        let _pinned = self.pin_zone(id, entry)?;
        let restore = |stored: &[u8]| match entry.location.codec() {
            Compression::None => Ok(visit(stored)),
            codec => self.codec.restore(id, codec, stored).map(|page| visit(&page)),
        };
        self.fetch_one(id, entry, restore).await?
    }

    /// Reads pages into their places in `out`: the `n`th 4 KiB for a page given with `n`. Each must have the length
    /// of its place. The entries must be those at the time of the call, so the pages are read as of one moment.
    pub async fn read_into(&self, pages: &[(usize, PageId, Entry)], out: &mut [u8]) -> Result<()> {
        let mut result = Ok(());
        self.page_reads.set(self.page_reads.get() + pages.len() as u64);
        let wanted: Vec<_> = pages.iter().map(|&(_, id, entry)| (id, entry)).collect();
        let expand = |index: usize, stored: &[u8]| {
            let (place, id, entry) = pages[index];
            let place = out.chunks_mut(SLOT_BYTES).nth(place).expect("`out` has room for every page");
            match self.codec.expand(id, entry.location.codec(), stored, place) {
                Ok(len) if len == place.len() => {}
                Ok(_) => result = Err(self.damaged(id, "it is too short")),
                Err(error) => result = Err(error),
            }
        };
        let failures = self.fetch(&wanted, expand).await?;
        failures.into_iter().next().map_or(result, |(_, error)| Err(error))
    }

    /// Restores a page that has not left memory.
    pub fn unseal(&self, page: &Sealed, out: &mut [u8]) {
        self.codec.expand(page.id, page.codec, &page.bytes, out).expect("a page that was just compressed decompresses");
    }

    /// Shows `visit` the stored bytes of each page that is intact, with its index. Returns the others.
    pub(super) async fn fetch(
        &self,
        pages: &[(PageId, Entry)],
        mut visit: impl FnMut(usize, &[u8]),
    ) -> Result<Vec<(usize, Error)>> {
        let _pinned = pages.iter().map(|&(id, entry)| self.pin_zone(id, entry)).collect::<Result<Vec<_>>>()?;
        let mut order: Vec<_> = (0..pages.len()).collect();
        if pages.len() > 1 {
            order.sort_by_key(|&index| pages[index].1.location.slot());
            let slots: Vec<_> = order.iter().map(|&index| pages[index].1.location.slot()).collect();
            let mut seen = vec![false; pages.len()];
            let check = |nth: usize, slot: &[u8]| {
                let (id, entry) = pages[order[nth]];
                let stored = &slot[entry.location.within()];
                if self.codec.is_intact(id, entry.seal, stored) {
                    seen[order[nth]] = true;
                    visit(order[nth], stored);
                }
            };
            self.drive().read_spans(&slots, |nth| pages[order[nth]].1.location.span(), check).await?;
            order.retain(|&index| !seen[index]);
        }
        let mut failures = Vec::new();
        for index in order {
            match self.fetch_one(pages[index].0, pages[index].1, |stored| visit(index, stored)).await {
                Err(error) if error.is_media_error() => failures.push((index, error)),
                result => result?,
            }
        }
        Ok(failures)
    }

    /// Tries each copy of a page. The page's zone must be pinned.
    async fn fetch_one<R>(&self, id: PageId, entry: Entry, visit: impl FnOnce(&[u8]) -> R) -> Result<R> {
        let location = entry.location;
        let mut failure = None;
        for attempt in 0..READ_ATTEMPTS * location.copies() {
            match self.drive().read(location.slot().plus(attempt % location.copies()), location.span()).await {
                Ok(slot) if self.codec.is_intact(id, entry.seal, &slot[location.within()]) => {
                    return Ok(visit(&slot[location.within()]));
                }
                Ok(_) => {}
                Err(error) if error.is_media_error() => failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        let offset = location.slot().0 * SLOT_BYTES as u64;
        let mismatch = || format!("its checksum fails at byte {offset} of {}", self.drive().name());
        Err(self.damaged(id, failure.map_or_else(mismatch, |error| error.to_string())))
    }

    /// Reads every copy of each page. Returns, for each, how many are intact.
    pub async fn count_intact(&self, pages: &[(PageId, Entry)]) -> Result<Vec<u32>> {
        let _pinned = pages.iter().filter_map(|&(id, entry)| self.pin_zone(id, entry).ok()).collect::<Vec<_>>();
        let mut unproven: Vec<_> = (0..pages.len())
            .flat_map(|index| {
                let location = pages[index].1.location;
                (0..location.copies()).map(move |copy| (location.slot().plus(copy), index))
            })
            .filter(|&(_, index)| self.pin_zone(pages[index].0, pages[index].1).is_ok())
            .collect();
        unproven.sort_unstable();
        let mut intact = vec![0; pages.len()];
        for _ in 0..READ_ATTEMPTS {
            let slots: Vec<_> = unproven.iter().map(|(slot, _)| *slot).collect();
            let mut proven = vec![false; slots.len()];
            let check = |nth: usize, slot: &[u8]| {
                let (id, entry) = pages[unproven[nth].1];
                proven[nth] = self.codec.is_intact(id, entry.seal, &slot[entry.location.within()]);
                intact[unproven[nth].1] += u32::from(proven[nth]);
            };
            self.drive().read_spans(&slots, |nth| pages[unproven[nth].1].1.location.span(), check).await?;
            let mut proven = proven.into_iter();
            unproven.retain(|_| proven.next() == Some(false));
        }
        Ok(intact)
    }

    /// Keeps a page's zone from being reset while it is read.
    fn pin_zone(&self, id: PageId, entry: Entry) -> Result<Rc<Zone>> {
        let (zone, _) = self.layout().locate(entry.location.slot());
        let pinned = self.adopted.borrow().get(&zone).map(|adopted| adopted.zone.clone());
        pinned.ok_or_else(|| self.damaged(id, "it is mapped to a zone that the shard does not own"))
    }
}
