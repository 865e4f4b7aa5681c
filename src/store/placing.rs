//! Tells the placement policy what the store knows of pages, and has it choose their lanes.

use std::borrow::Borrow;

use super::{Sealed, Store};
use crate::base::error::Result;
use crate::format::{History, Hotness, PageId, PageKind, Record, SLOT_BYTES, node};
use crate::policy::{Choice, Now, Write};
use crate::zones::Class;

/// A subscriber to the users' page writes. Each new version comes with its hotness, and each unmapped page with none.
pub type Observer = Box<dyn Fn(PageId, Option<Hotness>)>;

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
