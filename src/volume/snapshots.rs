//! Work on whole layers: giving a volume a snapshot's contents, deleting a layer, and telling whose room is whose. Each
//! job costs what is mapped, goes in steps, and may be started again after a crash.

use std::rc::Rc;

use super::{Blocks, Run, block_id};
use crate::base::error::Result;
use crate::format::{Link, ObjectId, PageId, PageRange, ShardId, Target};
use crate::reactor::yield_now;
use crate::store::Edit;

/// The blocks that one page of the map has.
const CHUNK: u64 = 256;

/// The stored bytes that a volume or snapshot sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    /// The bytes of pages that have no other name.
    pub own: u64,
    pub shared: u64,
}

impl Blocks {
    /// The first block of the first chunk, from `from` on, in which any of `chain` has anything. Blocks that change
    /// move from the volume to a layer, so the search starts at the newest.
    async fn next_chunk(&self, chain: &[ObjectId], from: u64) -> Result<Option<u64>> {
        let mut first = PageId::INDEXES;
        for &object in chain.iter().rev() {
            if from < first {
                let start = block_id(object, from);
                let (ids, _) = self.store.next_mapped(start, PageId(start.0 + (first - from))).await?;
                first = ids.first().map_or(first, |id| id.index() / CHUNK * CHUNK);
            }
        }
        Ok((first < PageId::INDEXES).then_some(first))
    }

    /// Gives some blocks of `target`, from `from` on, the contents that they have in the first object of `chain` that
    /// has any. Returns where to go on, unless that was the end. The chain has at least one layer.
    pub async fn restore(self: &Rc<Self>, chain: &[ObjectId], target: ObjectId, mut from: u64) -> Result<Option<u64>> {
        let last = *chain.last().expect("a chain has a layer");
        let mut runs = Vec::new();
        while runs.len() < (Self::COPY_BLOCKS / CHUNK) as usize
            && let Some(first) = self.next_chunk(chain, from).await?
        {
            let sources = (first..first + CHUNK).map(|index| (self.shard, block_id(last, index))).collect();
            runs.push(Run { target: PageRange { first: block_id(target, first), count: CHUNK }, sources });
            from = first + CHUNK;
        }
        if runs.is_empty() {
            return Ok(None);
        }
        self.copy(&chain[..chain.len().max(2) - 1], &runs).await.map(|()| Some(from))
    }

    /// Empties a chunk of a layer, from `from` on, into the one before it, which takes what it saw through this one.
    /// Returns where to go on, unless that was the end.
    pub async fn merge(&self, layer: ObjectId, older: ObjectId, from: u64) -> Result<Option<u64>> {
        let Some(first) = self.next_chunk(&[layer], from).await? else { return Ok(None) };
        self.store.wait_for_room().await;
        let merge = |edit: &mut Edit| {
            for id in (first..first + CHUNK).map(|index| block_id(layer, index)) {
                match edit.get(id).map(|_| edit.get(id.in_object(older))) {
                    Some(None) => edit.rename(id, id.in_object(older)),
                    Some(Some(_)) => edit.set(id, None),
                    None => {}
                }
            }
        };
        self.store.remap(merge).await.map(|()| Some(first + CHUNK))
    }

    /// The share of each of a volume's layers, oldest first, and last of the volume itself.
    pub async fn shares(self: &Rc<Self>, chain: &[ObjectId]) -> Result<Vec<Share>> {
        let mut shares = vec![Share::default(); chain.len()];
        if let [volume] = *chain
            && !self.store.ledger().links.contains_key(&block_id(volume, 0))
        {
            let own = self.store.ledger().spaces.get(&block_id(volume, 0)).map_or(0, |usage| usage.bytes);
            return Ok(vec![Share { own, shared: 0 }]);
        }
        let mut from = 0;
        while let Some(first) = self.next_chunk(chain, from).await? {
            from = first + CHUNK;
            // Each page that the chunk has, by the shard and name under which it is weighed, with all that see it.
            let list = |edit: &mut Edit| {
                let (mut pages, mut seen_from) = (Vec::new(), [0; CHUNK as usize]);
                for (nth, &object) in chain.iter().enumerate() {
                    for (index, seen_from) in (first..).zip(&mut seen_from) {
                        let id = block_id(object, index);
                        let Some(target) = edit.get(id) else { continue };
                        let viewers = std::mem::replace(seen_from, nth + 1)..nth + 1;
                        match Target::link(target) {
                            Some(Link::Hole) => {}
                            Some(Link::Remote { owner, ref_id }) => {
                                pages.push((owner, Link::granted_id(self.shard, ref_id), viewers));
                            }
                            _ => pages.push((self.shard, id, viewers)),
                        }
                    }
                }
                pages
            };
            let mut pages: Vec<(ShardId, _, _)> = self.store.remap(list).await?;
            pages.sort_by_key(|(shard, ..)| *shard);
            for pages in pages.chunk_by(|a, b| a.0 == b.0) {
                let names: Vec<_> = pages.iter().map(|(_, name, _)| *name).collect();
                let weights = self.ask(pages[0].0, async move |owner: Rc<Self>| owner.weigh(&names).await).await?;
                for ((.., viewers), (bytes, names)) in pages.iter().zip(weights) {
                    match &mut shares[viewers.clone()] {
                        [only] if names == 1 => only.own += bytes,
                        all => all.iter_mut().for_each(|share| share.shared += bytes),
                    }
                }
            }
            yield_now().await;
        }
        Ok(shares)
    }

    /// The stored bytes of each name's page, and how many names it has.
    async fn weigh(&self, names: &[PageId]) -> Result<Vec<(u64, u64)>> {
        let weigh = |edit: &mut Edit| {
            let found = names.iter().map(|&name| edit.resolve(name));
            found.map(|page| page.map_or((0, 1), |(_, entry, names)| (entry.location.stored_bytes(), names))).collect()
        };
        self.store.remap(weigh).await
    }
}
