//! Brings a map page into the cache, with all the updates that have not reached its stored version.

use std::ops::RangeInclusive;
use std::rc::Rc;

use futures_lite::future::zip;

use super::MapPage;
use crate::base::error::Result;
use crate::cache::Frame;
use crate::format::delta::{self, PAGE_BITS, Region, Update};
use crate::format::{Entry, PageId};
use crate::store::Store;

impl Store {
    /// A page of the map. One that has never been stored has only its buffered updates.
    pub(super) async fn map_page(&self, id: PageId) -> Result<Rc<Frame<MapPage>>> {
        self.map.cache.get_or_load(id, async || Box::pin(self.load(id)).await).await
    }

    pub(super) fn has_deltas(&self) -> bool {
        self.ledger().spaces.contains_key(&PageId::DELTAS)
    }

    /// The ids under which a map page's entries may be stored: its own, its lower delta page's and its upper one's.
    fn sources(&self, id: PageId) -> [Option<PageId>; 3] {
        let (region, index) = Region::of(id.child(0));
        let has_deltas = id.level() == 1 && region.takes_deltas() && self.has_deltas();
        [Some(id), has_deltas.then(|| region.lower_delta(index)), has_deltas.then(|| region.upper_delta())]
    }

    async fn load(&self, id: PageId) -> Result<MapPage> {
        let indexes = delta::neighbours(Region::of(id.child(0)).1, PAGE_BITS);
        loop {
            let sources = self.sources(id);
            let _pins = self.pin(sources.into_iter().flatten()).await?;
            let locate = || sources.map(|source| source.and_then(|id| Some((id, self.entry(id)?))));
            let located @ [own, lower, upper] = locate();
            let deltas = zip(self.read_delta(lower, indexes.clone()), self.read_delta(upper, indexes.clone()));
            let (page, (lower, upper)) = zip(self.read_map_page(id, own), deltas).await;
            // A flush may have moved updates from the buffer to newer versions than those that were read.
            if self.sources(id) == sources && locate() == located {
                let (mut page, lower, upper, updates) = (page?, lower?, upper?, self.map.updates.borrow());
                for update in lower.iter().chain(&upper).chain(updates.of_page(id)) {
                    page.set(update.index() as u8, update.target());
                }
                return Ok(page);
            }
        }
    }

    async fn read_map_page(&self, id: PageId, stored: Option<(PageId, Entry)>) -> Result<MapPage> {
        let mut page = MapPage::new(id, Rc::downgrade(&self.map.updates));
        if let Some((_, entry)) = stored {
            self.map.count(1, 0);
            self.read_with(id, entry, |bytes| page.decode(bytes)).await?.map_err(|why| self.damaged(id, why))?;
        }
        Ok(page)
    }

    /// The updates of a delta page that lie within `indexes`. A page that is not stored has none.
    pub(super) async fn read_delta(
        &self,
        stored: Option<(PageId, Entry)>,
        indexes: RangeInclusive<u16>,
    ) -> Result<Vec<Update>> {
        let Some((id, entry)) = stored else { return Ok(Vec::new()) };
        self.map.count(1, 0);
        let decode = |bytes: &[u8]| delta::decode(bytes, indexes).map(<[Update]>::to_vec);
        self.read_with(id, entry, decode).await?.map_err(|why| self.damaged(id, why))
    }
}
