//! Copies that write no data: the target's shard takes remote references to the source's pages, and then names them. A
//! page in the target's own shard goes the same way.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::join_all;

use super::Blocks;
use super::remote_refs::Found;
use crate::base::error::{Error, Result, check_limit};
use crate::format::{Link, ObjectId, PageId, PageKind, PageRange, ShardId};
use crate::store::{Edit, FreeGuard};

/// How often a source that is being overwritten is looked up again.
const ATTEMPTS: usize = 8;

/// Blocks that are to take other blocks' contents, at one moment.
pub struct Run {
    pub target: PageRange,
    /// For each block, the source's shard and name.
    pub sources: Vec<(ShardId, PageId)>,
}

impl Blocks {
    /// The most blocks in one call of [`Self::copy`].
    pub const COPY_BLOCKS: u64 = 4096;

    /// Gives each run's target the contents of its sources. A source's name is looked for in `layers` first. Where a
    /// source has nothing at all, the target becomes zeros, unless there are layers: then the target stays as it is.
    pub async fn copy(self: &Rc<Self>, layers: &[ObjectId], runs: &[Run]) -> Result<()> {
        let store = &self.store;
        let _turn = self.copying.acquire(1).await;
        for _ in 0..ATTEMPTS {
            store.wait_for_room().await;
            let count: u64 = runs.iter().map(|run| run.target.count).sum();
            let last = store.next_index(PageKind::RemoteRef, ObjectId(0)) + count;
            check_limit("the number of blocks that one shard has ever been copied", last, PageId::INDEXES)?;
            let issue = |run: &Run| {
                let first = PageId::remote_ref(store.next_index(PageKind::RemoteRef, ObjectId(0)));
                let guard = store.guard(PageRange { first, count: run.target.count });
                store.schedule_free(guard.range);
                guard
            };
            let ref_ids: Vec<_> = runs.iter().map(issue).collect();

            let sources = runs.iter().flat_map(|run| &run.sources);
            let mut found: Vec<_> = sources.map(|&(shard, name)| Found::Elsewhere(shard, name)).collect();
            let first_ref_id = last - count;
            assert_eq!(store.next_index(PageKind::RemoteRef, ObjectId(0)), last, "a reference id would be used twice");
            self.take_refs(layers, first_ref_id, &mut found).await?;
            let indirect: Vec<_> = found.iter().map(|found| matches!(found, Found::Elsewhere(..))).collect();
            self.take_refs(&[], first_ref_id, &mut found).await?;
            if found.iter().zip(indirect).any(|(found, remote)| remote && !matches!(found, Found::Granted(_))) {
                continue;
            }

            let mut found = &found[..];
            for (run, ref_ids) in runs.iter().zip(&ref_ids) {
                let found = found.split_off(..run.sources.len()).expect("each source was looked up");
                self.name(run.target, ref_ids, found, layers.is_empty()).await?;
            }
            return Ok(());
        }
        Err(Error::damaged("the source of a copy", "a page that it shares is not with its owner"))
    }

    /// Asks the owners for every page that is elsewhere. The `n`th page has the `n`th reference id.
    async fn take_refs(self: &Rc<Self>, layers: &[ObjectId], first_ref_id: u64, found: &mut [Found]) -> Result<()> {
        let mut wanted = BTreeMap::<_, Vec<_>>::new();
        for (found, ref_id) in found.iter().zip(first_ref_id..) {
            if let Found::Elsewhere(shard, name) = *found {
                wanted.entry(shard).or_default().push((name, ref_id));
            }
        }
        let referrer = self.shard;
        if wanted.keys().any(|&owner| owner != referrer) {
            // A crash must not forget an id that an owner has seen.
            self.store.log.sync().await;
        }
        let ask = |(&owner, wanted): (&ShardId, &Vec<_>)| {
            let (layers, wanted) = (layers.to_vec(), wanted.clone());
            self.ask(owner, async move |owner: Rc<Self>| owner.grant(referrer, &layers, &wanted).await)
        };
        // All owners must have answered before an error lets the references be released.
        for (answers, wanted) in join_all(wanted.iter().map(ask)).await.into_iter().zip(wanted.values()) {
            for (answer, (_, ref_id)) in answers?.into_iter().zip(wanted) {
                found[(ref_id - first_ref_id) as usize] = answer;
            }
        }
        Ok(())
    }

    async fn name(&self, target: PageRange, ref_ids: &FreeGuard<'_>, found: &[Found], wholly: bool) -> Result<()> {
        assert_eq!([ref_ids.range.count, found.len() as u64], [target.count; 2], "each block has one source");
        let _turn = self.turn_to_remap(target).await;
        self.store.wait_for_room().await;
        let name_all = |edit: &mut Edit| {
            for ((id, ref_id), found) in target.ids().zip(ref_ids.range.first.index()..).zip(found) {
                match *found {
                    Found::Granted(owner) if owner == self.shard => {
                        self.layers.vacate(edit, id);
                        edit.rename(Link::granted_id(owner, ref_id), id);
                    }
                    Found::Granted(owner) => self.layers.replace(edit, id, Some(Link::Remote { owner, ref_id }.into())),
                    Found::Nothing if !wholly => {}
                    _ => self.layers.replace(edit, id, None),
                }
            }
        };
        self.store.remap(name_all).await?;
        self.store.cancel_free(ref_ids);
        Ok(())
    }
}
