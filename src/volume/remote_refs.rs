//! Remote references: pages that one shard, the referrer, names and another, the owner, has.
//!
//! The referrer gives each reference an id that it never uses again, and the owner grants the page under that id by
//! keeping a name of its own for it. An id is scheduled to be freed, durably, before it is shown to an owner. The edit
//! that names the reference cancels that free, and the edit that takes the name away schedules it again. Scheduled ids
//! are released: the owners revoke their grants, and may be told twice. So no crash leaks a page, or leaves a name
//! without one.
//!
//! What an owner does here never waits for another shard.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Blocks;
use crate::base::error::{Error, Result};
use crate::format::{Link, ObjectId, PageId, PageRange, SLOT_BYTES, ShardId, Target};
use crate::reactor::yield_now;

/// How long references gather before they are released, as each release costs the log a write.
const GATHERING: Duration = Duration::from_millis(50);
const RELEASED_AT_ONCE: usize = 1024;
/// How many blocks are granted without yielding.
const STEP_BLOCKS: usize = 256;

/// What an owner found under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Zeros,
    /// A page, which that shard has now granted.
    Granted(ShardId),
    /// A remote reference: the page's true owner, and its name there.
    Elsewhere(ShardId, PageId),
}

impl Blocks {
    /// Runs `work` on a shard, which may be this one.
    pub(super) async fn ask<R, F>(
        self: &Rc<Self>,
        shard: ShardId,
        work: impl FnOnce(Rc<Self>) -> F + Send + 'static,
    ) -> Result<R>
    where
        R: Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        if shard == self.shard {
            return work(self.clone()).await;
        }
        match self.peers.get(usize::from(shard.0)) {
            Some(peer) => peer.call(work).await,
            None => Err(Error::damaged(format!("a link in shard {}", self.shard.0), "it names no shard")),
        }
    }

    /// Grants the page of each name under its reference id. A name is looked for in `layers` first.
    pub(super) async fn grant(
        &self,
        referrer: ShardId,
        layers: &[ObjectId],
        wanted: &[(PageId, u64)],
    ) -> Result<Vec<Found>> {
        if wanted.iter().any(|(id, _)| self.buffer.get(*id).is_some()) && layers.is_empty() {
            self.buffer.drain().await;
        }
        let mut found = Vec::with_capacity(wanted.len());
        for step in wanted.chunks(STEP_BLOCKS) {
            self.store.wait_for_log().await;
            let grant_all = |edit: &mut crate::store::Edit| {
                let grant = |&(id, ref_id): &(PageId, u64)| {
                    let mut names = layers.iter().map(|&layer| id.in_object(layer)).chain([id]);
                    let Some((name, target)) = names.find_map(|name| Some((name, edit.get(name)?))) else {
                        return Found::Nothing;
                    };
                    match Target::link(target) {
                        Some(Link::Hole | Link::RefCount(_)) => Found::Zeros,
                        Some(Link::Remote { owner, ref_id }) => {
                            Found::Elsewhere(owner, Link::granted_id(self.shard, ref_id))
                        }
                        Some(Link::Shared(_)) | None => {
                            edit.share(name, Link::granted_id(referrer, ref_id));
                            Found::Granted(self.shard)
                        }
                    }
                };
                step.iter().map(grant).collect::<Vec<_>>()
            };
            found.extend(self.store.remap(grant_all).await?);
            yield_now().await;
        }
        if referrer != self.shard {
            // The sync is for zeros too: the copy must not outlive the trim that made them.
            self.store.log.sync().await;
        }
        Ok(found)
    }

    /// Reads blocks through their remote references, each given with its place, into `out`. False if one has been
    /// released meanwhile.
    pub(super) async fn read_remote(
        self: &Rc<Self>,
        mut blocks: Vec<(ShardId, PageId, usize)>,
        out: &mut [u8],
    ) -> Result<bool> {
        blocks.sort_unstable();
        for blocks in blocks.chunk_by(|a, b| a.0 == b.0) {
            let names: Vec<_> = blocks.iter().map(|&(_, name, _)| name).collect();
            let read = async move |owner: Rc<Self>| owner.read_granted(&names).await;
            let Some(bytes) = self.ask(blocks[0].0, read).await? else { return Ok(false) };
            for (&(.., place), block) in blocks.iter().zip(bytes.chunks(SLOT_BYTES)) {
                out[place * SLOT_BYTES..][..SLOT_BYTES].copy_from_slice(block);
            }
        }
        Ok(true)
    }

    async fn read_granted(&self, names: &[PageId]) -> Result<Option<Vec<u8>>> {
        let resolve = |edit: &mut crate::store::Edit| {
            let pages = names
                .iter()
                .enumerate()
                .map(|(place, &name)| edit.resolve(name).map(|(id, entry, _)| (place, id, entry)));
            pages.collect::<Vec<_>>()
        };
        let Some(pages) = self.store.remap(resolve).await?.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let mut bytes = vec![0; names.len() * SLOT_BYTES];
        self.store.read_into(&pages, &mut bytes).await.map(|()| Some(bytes))
    }

    /// Releases the references that are scheduled to be freed, until the pool stops.
    pub async fn release_remote_refs(self: &Rc<Self>) -> Result<()> {
        let (store, referrer) = (&self.store, self.shard);
        loop {
            store.wake_reaper.until(|| !store.refs_to_release(1).is_empty()).await;
            if store.may_release_refs() {
                self.reactor.sleep(GATHERING).await;
            }
            let ref_ids = store.refs_to_release(RELEASED_AT_ONCE);
            // The references' names must be gone for good before their pages are.
            store.log.protect().await;
            // A reference that was never named does not know its owner, so all shards are told.
            let tell = |owner| {
                let ref_ids = ref_ids.clone();
                self.ask(ShardId(owner as u16), async move |owner: Rc<Self>| owner.revoke(referrer, &ref_ids).await)
            };
            join_all((0..self.peers.len()).map(tell)).await.into_iter().collect::<Result<()>>()?;
            ref_ids.iter().for_each(|ref_ids| store.settle_free(ref_ids.first));
        }
    }

    async fn revoke(&self, referrer: ShardId, ref_ids: &[PageRange]) -> Result<()> {
        let (space, before) = (Link::granted_id(referrer, 0), self.store.log.head());
        for ref_ids in ref_ids {
            if !self.store.ledger().links.contains_key(&space) {
                break;
            }
            let names = PageRange { first: Link::granted_id(referrer, ref_ids.first.index()), ..*ref_ids };
            self.store.unmap_what_can_be(names).await?;
        }
        if self.store.log.head() != before {
            self.store.log.sync().await;
        }
        Ok(())
    }
}
