//! Remapping: a stored page changes its name or gains another, and no data is written.
//!
//! A page with one name has its entry there. When the page gains a second name, its entry moves among the shard's
//! shared pages, beside a reference count, and each name becomes a link to it. So cleaning moves the page once, and the
//! last name frees it. A name never leads to another shard's page directly: that shard keeps a name of its own for the
//! page, which it has granted to the remote reference.
//!
//! An edit is made in one step and logged in one piece, so reference counts and names agree after any crash.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::{MapPage, Pins, Placed, Store};
use crate::base::error::{Result, check_limit};
use crate::cache::Frame;
use crate::format::{Entry, Link, Linking, ObjectId, PageId, PageKind, PageRange, Record, Target};

/// A view of the map at one moment, and changes to it.
#[doc(alias = "reference count")]
pub struct Edit<'a> {
    store: &'a Store,
    changes: BTreeMap<PageId, Option<Target>>,
    /// The map page that was looked at last.
    holder: Option<Rc<Frame<MapPage>>>,
    /// Ids whose entries are not in memory. If there are any, the edit is void.
    missing: Vec<PageId>,
    /// The ids that were looked at, if they are to be pinned.
    seen: Option<Vec<PageId>>,
    newly_shared: u64,
    renamed: usize,
    /// The ids of the remote references that have lost their names, and so must be released.
    ref_ids: Vec<u64>,
}

impl Store {
    /// Runs `plan` until it finds all its entries in memory, and then makes its changes and returns, without waiting
    /// in between. Only that last run counts, so `plan` must have no effects. New entries come from `placed`.
    pub async fn edit<R>(&self, placed: &Placed, plan: impl FnMut(&mut Edit) -> R) -> Result<R> {
        self.run_edit(Some(placed), false, plan).await.map(|(result, _)| result)
    }

    /// Like [`Self::remap`], for a plan that prepares a later edit. Where the map is paged, what the plan has looked at
    /// comes back pinned, so that the edit need not read it again.
    pub async fn look_ahead<R>(&self, plan: impl FnMut(&mut Edit) -> R) -> Result<(R, Pins)> {
        self.run_edit(None, self.map.is_paged(), plan).await
    }

    async fn run_edit<R>(
        &self,
        placed: Option<&Placed>,
        keeps: bool,
        mut plan: impl FnMut(&mut Edit) -> R,
    ) -> Result<(R, Pins)> {
        let mut pins = Pins::default();
        loop {
            let missing = {
                let (changes, holder, missing, ref_ids) = Default::default();
                let seen = keeps.then(Vec::new);
                let mut edit =
                    Edit { store: self, changes, holder, missing, seen, newly_shared: 0, renamed: 0, ref_ids };
                let result = plan(&mut edit);
                if edit.missing.is_empty() {
                    let kept = edit.seen.take().map(|seen| self.map.pin_known(seen)).unwrap_or_default();
                    return edit.commit(placed).map(|()| (result, kept));
                }
                edit.missing
            };
            pins.append(Box::pin(self.pin(missing)).await?);
        }
    }

    /// Like [`Self::edit`], with no new pages.
    pub async fn remap<R>(&self, plan: impl FnMut(&mut Edit) -> R) -> Result<R> {
        self.run_edit(None, false, plan).await.map(|(result, _)| result)
    }

    fn publish_links(&self, linkings: Vec<Linking>) {
        if !linkings.is_empty() {
            let at = self.record(&Record::Linked(Cow::Borrowed(&linkings)));
            linkings.iter().for_each(|linking| _ = self.set_target(linking.id, linking.new.map(Target::from), at));
        }
    }
}

impl Edit<'_> {
    pub fn get(&mut self, id: PageId) -> Option<Target> {
        if let Some(changed) = self.changes.get(&id) {
            return *changed;
        }
        self.seen.iter_mut().for_each(|seen| seen.push(id));
        if let Some(pinned) = self.store.map.pinned(id) {
            return pinned;
        }
        let (parent, place) = id.parent().expect("the map's root is never edited");
        if self.holder.as_ref().is_none_or(|holder| holder.id != parent) {
            self.holder = self.store.map.cache.get(parent);
        }
        let cached = self.holder.as_ref().map(|holder| holder.page().get(place));
        let known = cached.or_else(|| self.store.map.peek_uncached(id));
        self.missing.extend(known.is_none().then_some(id));
        known?
    }

    /// Changes an entry and nothing else. The commit needs the old one, so it is looked at first.
    fn replace(&mut self, id: PageId, new: Option<Target>) {
        self.get(id);
        self.changes.insert(id, new);
    }

    /// If this shard has the page that `id` names: the id under which its entry stands, the entry, and its reference
    /// count.
    pub fn resolve(&mut self, id: PageId) -> Option<(PageId, Entry, u64)> {
        let target = self.get(id)?;
        match target.link() {
            None => Some((id, target.page()?, 1)),
            Some(Link::Shared(number)) => {
                let (page, _) = Link::shared_ids(number);
                Some((page, self.get(page)?.page()?, self.ref_count(number)))
            }
            Some(_) => None,
        }
    }

    /// Gives a name a page, a link or nothing. Whatever the name led to before loses one reference.
    pub fn set(&mut self, id: PageId, new: Option<Target>) {
        match self.get(id).and_then(Target::link) {
            Some(Link::Shared(number)) => {
                let count = self.ref_count(number).saturating_sub(1);
                self.set_ref_count(number, count);
            }
            Some(Link::Remote { ref_id, .. }) => self.ref_ids.push(ref_id),
            _ => {}
        }
        self.changes.insert(id, new);
    }

    /// Moves whatever `from` has to `to`.
    pub fn rename(&mut self, from: PageId, to: PageId) {
        let target = self.get(from).map(|target| match target {
            Target::Page(entry) => {
                self.renamed += 1;
                Target::Page(Entry { seal: self.store.codec.rename(entry.seal, from, to), ..entry })
            }
            link => link,
        });
        self.changes.insert(from, None);
        self.set(to, target);
    }

    /// Makes `name` another name of the page that `id` has in this shard.
    pub fn share(&mut self, id: PageId, name: PageId) {
        let number = match self.get(id).map(Target::link) {
            Some(Some(Link::Shared(number))) => number,
            Some(None) => {
                // Beyond the limit the edit is refused whole.
                let number = self.next_shared().min(Link::MOST_SHARED - 1);
                self.newly_shared += 1;
                self.rename(id, Link::shared_ids(number).0);
                self.set_ref_count(number, 1);
                self.changes.insert(id, Some(Link::Shared(number).into()));
                number
            }
            _ => unreachable!("{id} has no page in this shard"),
        };
        let count = self.ref_count(number) + 1;
        self.set_ref_count(number, count);
        self.set(name, Some(Link::Shared(number).into()));
    }

    fn next_shared(&self) -> u64 {
        self.store.next_index(PageKind::Shared, ObjectId(0)).div_ceil(2) + self.newly_shared
    }

    fn ref_count(&mut self, number: u64) -> u64 {
        match self.get(Link::shared_ids(number).1).and_then(Target::link) {
            Some(Link::RefCount(count)) => count,
            _ => 0,
        }
    }

    fn set_ref_count(&mut self, number: u64, count: u64) {
        let (page, counter) = Link::shared_ids(number);
        self.replace(counter, (count > 0).then(|| Link::RefCount(count).into()));
        if count == 0 {
            self.replace(page, None);
        }
    }

    fn commit(mut self, placed: Option<&Placed>) -> Result<()> {
        if self.changes.is_empty() {
            return Ok(());
        }
        let store = self.store;
        check_limit("the number of pages that one shard has ever shared", self.next_shared(), Link::MOST_SHARED)?;
        let remaps_blocks = placed.is_none() && self.changes.keys().any(|id| id.kind() == PageKind::Block);
        // An id has a page or a link, never both: so links go first, and come last.
        let (mut gone, mut pages, mut links) = (Vec::new(), Vec::new(), Vec::new());
        for (id, new) in self.changes {
            let old = store.target(id);
            if old == new {
                continue;
            }
            let (page, link) = (new.and_then(Target::page), new.and_then(Target::link));
            let replaces = old.and_then(Target::link).is_some();
            if page.is_some() || old.and_then(Target::page).is_some() {
                pages.push((id, page));
            }
            if link.is_some() || replaces {
                if link.is_some() { &mut links } else { &mut gone }.push(Linking { id, new: link, replaces });
            }
        }
        store.publish_links(gone);
        store.unsummarized.set(store.unsummarized.get() + self.renamed);
        store.publish(placed.unwrap_or(&Placed::default()), None, pages);
        store.publish_links(links);

        self.ref_ids.sort_unstable();
        for run in self.ref_ids.chunk_by(|a, b| a + 1 == *b) {
            store.schedule_free(PageRange { first: PageId::remote_ref(run[0]), count: run.len() as u64 });
        }
        if remaps_blocks {
            store.remapped.set(store.log.head());
        }
        Ok(())
    }
}
