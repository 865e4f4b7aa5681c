//! Tells the placement policy what the store knows of pages, and lays them out in slots by its answers.

use std::borrow::Borrow;

use super::pack::pack;
use super::{Sealed, Store};
use crate::base::error::Result;
use crate::format::{History, Hotness, PageId, PageKind, Record, SLOT_BYTES, node};
use crate::policy::{Choice, Now, Write};
use crate::zones::Class;

/// A subscriber to the users' page writes. Each new version comes with its hotness, and each unmapped page with none.
pub type Observer = Box<dyn Fn(PageId, Option<Hotness>)>;

/// Pages that go to one lane in one append.
pub(super) struct Load {
    pub lane: u8,
    pub mirrored: bool,
    /// Each page's index, slot and offset, in the order in which they lie.
    pub pages: Vec<(usize, usize, usize)>,
    pub slots: usize,
}

impl Store {
    /// Has `observer` told of page writes from now on, in place of any earlier observer.
    pub fn observe(&self, observer: Observer) {
        self.observer.replace(Some(observer));
    }

    pub(super) async fn choose(&self, class: Class, pages: &[impl Borrow<Sealed>]) -> Result<Vec<Choice>> {
        if pages.is_empty() || !matches!(class, Class::User | Class::Survivor) {
            // A summary lives as long as a zone of data, and would keep a zone of the map's pages from emptying.
            let lasts = |page: &Sealed| page.id.is_of_summaries() && !self.space().is_short();
            let choose = |page: &Sealed| Choice { lane: if lasts(page) { u8::MAX } else { 0 }, ..Choice::default() };
            return Ok(pages.iter().map(|page| choose(page.borrow())).collect());
        }
        let pages = pages.iter().map(Borrow::<Sealed>::borrow);
        let unknown = pages.clone().filter(|page| page.moved_from.is_none() && page.lifetime.is_none());
        let (_, _pins) = self.pin_reachable(unknown.map(|page| page.id).collect()).await?;

        let (space, mut placer) = (self.space(), self.placer.borrow_mut());
        let (victims, observer) = (self.victims.borrow(), self.observer.borrow());
        let describe = |page: &Sealed| {
            let moved = page.moved_from.is_some();
            if let Some(observer) = observer.as_ref().filter(|_| !moved) {
                observer(page.id, Some(page.hotness));
            }
            let stored = page.moved_from.or_else(|| self.cached_entry(page.id));
            let before = stored
                .map(|entry| victims.before(self.layout().locate(entry.location.slot()).0, entry.seal.stamp, space));
            let unread = moved && page.history.is_none() && placer.reads_history() && page.id.kind() == PageKind::Node;
            let history = if unread { self.history_of(page) } else { page.history };
            Write { id: page.id, moved, before, lifetime: page.lifetime, history }
        };
        let writes: Vec<_> = pages.map(describe).collect();
        let now = Now { time: self.clock(), pages: self.ledger().total.pages.max(1) as f32 };
        let choices = placer.place(&writes, now);

        space.tick(writes.iter().filter(|write| !write.moved).count() as u64);
        space.set_skew(self.zones.allocator.shard, placer.skew());
        if let Some(weights) = placer.learner.as_mut().and_then(|learner| learner.weights()) {
            self.record(&Record::Learned(weights));
        }
        Ok(choices)
    }

    fn history_of(&self, page: &Sealed) -> Option<History> {
        let mut bytes = [0; SLOT_BYTES];
        let len = self.codec.expand(page.id, page.codec, &page.bytes, &mut bytes).ok()?;
        node::history(&bytes[..len]).ok()
    }

    pub(super) fn note_unmapped(&self, id: PageId) {
        self.placer.borrow_mut().note_death(id);
        if let Some(observer) = &*self.observer.borrow()
            && !id.kind().is_metadata()
        {
            observer(id, None);
        }
    }
}

/// Packs each lane's pages, which are given as their lane, whether they are mirrored, and their length. A slot that is
/// no more than half full goes along with the next colder lane, so that more lanes mean no more padding.
pub(super) fn loads(pages: &[(u8, bool, usize)]) -> Vec<Load> {
    let mut order: Vec<_> = (0..pages.len()).collect();
    let key = |&page: &usize| (pages[page].1, pages[page].0);
    order.sort_by_key(key);
    let (mut loads, mut carried) = (Vec::new(), Vec::new());
    let mut runs = order.chunk_by(|a, b| key(a) == key(b)).peekable();
    while let Some(run) = runs.next() {
        let (mirrored, lane) = key(&run[0]);
        let members: Vec<_> = carried.drain(..).chain(run.iter().copied()).collect();
        let (places, mut slots) = pack(&members.iter().map(|&page| pages[page].2).collect::<Vec<_>>());
        let mut placed: Vec<_> = members.into_iter().zip(places).map(|(page, (slot, at))| (page, slot, at)).collect();
        let last = placed.iter().filter(|(_, slot, _)| slot + 1 == slots);
        let is_sparse = last.clone().all(|&(page, _, at)| at + pages[page].2 <= SLOT_BYTES / 2);
        if is_sparse && runs.peek().is_some_and(|next| key(&next[0]).0 == mirrored) {
            carried.extend(last.map(|&(page, ..)| page));
            slots -= 1;
            placed.retain(|&(_, slot, _)| slot < slots);
        }
        placed.sort_unstable_by_key(|&(_, slot, at)| (slot, at));
        loads.extend((slots > 0).then_some(Load { lane, mirrored, pages: placed, slots }));
    }
    loads
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn lanes_add_no_padding_to_pages_that_pair_up() {
        let pages: Vec<_> = [0, 0, 0, 1, 1, 2, 4, 4].map(|lane| (lane, false, 1700)).into();
        let loads: Vec<_> = loads(&pages).iter().map(|load| (load.lane, load.slots)).collect();
        assert_eq!(loads, [(0, 1), (1, 1), (2, 1), (4, 1)]);
    }

    proptest! {
        #[test]
        fn each_page_is_loaded_once_and_never_hotter(
            pages in prop::collection::vec((0..4u8, any::<bool>(), 1..=SLOT_BYTES), 0..60)
        ) {
            let mut seen = Vec::new();
            for load in loads(&pages) {
                for (page, slot, _) in load.pages {
                    prop_assert!(slot < load.slots && pages[page].0 <= load.lane && pages[page].1 == load.mirrored);
                    seen.push(page);
                }
            }
            seen.sort_unstable();
            prop_assert!(seen.into_iter().eq(0..pages.len()));
        }
    }
}
