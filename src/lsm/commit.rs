//! Commits a step of a flush or compaction. One edit of the map enters the step's index and manifest pages, and frees
//! all the pages that the step has used up.

use std::rc::Rc;

use super::pages::Page;
use super::{Lsm, Table, manifest};
use crate::base::error::Result;
use crate::format::lsm::{Index, Listed, Run};
use crate::format::{PageId, PageKind, PageRange, Target};
use crate::store::{Copies, FreeGuard, Placed, Sealed};
use crate::zones::Cause;

/// What one step changes in a table. If the change is dropped without being committed, its new pages are freed.
#[derive(Default)]
pub struct Change<'a> {
    pub gone: Vec<Listed>,
    pub new: Vec<Listed>,
    /// The old blocks and index pages, which the commit frees.
    pub freed: Vec<PageId>,
    pub indexes: Vec<(Sealed, Rc<Index>)>,
    /// The guards on the new pages, which are scheduled to be freed until the commit cancels that.
    pub guards: Vec<FreeGuard<'a>>,
    /// The long values that have lost their items.
    pub scheduled_frees: Vec<PageRange>,
}

impl Change<'_> {
    pub(super) fn remove_run(&mut self, table: &Table, run: Rc<Run>) {
        self.freed.extend(run.indexes().map(|number| table.page(PageKind::Index, number)));
        self.gone.push(Listed::Run(run));
    }
}

impl Lsm {
    /// Writes `pages`. A checkpoint may be waiting for them, so they are paced as a checkpoint's own writes are.
    pub(super) async fn place(&self, cause: Cause, pages: &[impl std::borrow::Borrow<Sealed>]) -> Result<Placed> {
        let (store, space) = (&self.store, self.store.space());
        store.wait_for_memory().await;
        store.zones.wait_until(|| store.checkpoint_class().may_write(space)).await?;
        store.place(store.checkpoint_class(), cause, pages).await
    }

    /// Commits `change`. Nothing waits after the commit's last record, so the caller may add to that piece of the log.
    pub(super) async fn commit(&self, table: &Table, change: Change<'_>) -> Result<()> {
        let store = &self.store;
        let changed = table.manifest.borrow().changed(&change.gone, &change.new);
        let (mut listings, mut emptied) = (Vec::new(), Vec::new());
        for (id, page) in changed.iter().map(|(number, page)| (table.page(PageKind::Manifest, *number), page)) {
            match page.is_empty() {
                true => emptied.push(id),
                false => listings.push(store.seal(id, &manifest::encode(page), Copies::Two)),
            }
        }
        let pages: Vec<_> = change.indexes.iter().map(|(sealed, _)| sealed).chain(&listings).collect();
        let placed = self.place(Cause::Metadata, &pages).await?;
        let (freed, _pins) = store.pin_reachable(change.freed.clone()).await?;
        let edit = store.edit(&placed, |edit| {
            pages.iter().zip(&placed.entries).for_each(|(page, entry)| edit.set(page.id, Some(Target::Page(*entry))));
            emptied.iter().chain(&freed).for_each(|&id| edit.set(id, None));
        });
        edit.await?;
        change.guards.iter().for_each(|guard| store.cancel_free(guard));
        change.scheduled_frees.iter().for_each(|range| store.schedule_free(*range));

        let mut tiers = table.tiers.borrow_mut();
        change.gone.iter().for_each(|listed| tiers.remove(listed));
        change.new.iter().for_each(|listed| tiers.insert(listed));
        self.change_manifest(table, |manifest| manifest.replace(changed));
        table.version.set(table.version.get() + 1);
        change.freed.iter().filter_map(|&id| self.cache.peek(id)).for_each(|frame| self.cache.remove(&frame));
        change.indexes.into_iter().for_each(|(sealed, index)| _ = self.cache.insert(sealed.id, Page::Index(index)));
        self.may_free_room.set(true);
        self.progress.notify();
        Ok(())
    }
}
