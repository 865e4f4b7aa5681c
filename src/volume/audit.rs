//! What a check needs to know of links: whether names, reference counts and remote references agree, and whose a
//! damaged page is.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Blocks;
use crate::base::error::Result;
use crate::format::{Link, PageId, PageKind, PageRange, ShardId};

/// Sums that are zero if all agree. Each link adds a hash of what it names, and what is named takes it away again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Balance {
    /// The sum over names and reference counts, which is zero in each shard.
    pub shared: u64,
    /// The sum over remote references and grants, which is zero over all shards.
    pub granted: u64,
    /// Whether a part of the map could not be read, so that the sums tell nothing.
    pub incomplete: bool,
}

fn hash(what: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    what.hash(&mut hasher);
    hasher.finish()
}

impl Blocks {
    /// Shows `visit` each link that can be read. False if some cannot.
    pub async fn each_link(&self, mut visit: impl FnMut(PageId, Link)) -> Result<bool> {
        let (store, mut whole) = (&self.store, true);
        if store.ledger().links.is_empty() {
            return Ok(true);
        }
        let visit_all = async |ids: Result<Vec<PageId>, _>| {
            whole &= ids.is_ok();
            let links = ids.into_iter().flatten().filter_map(|id| Some((id, store.target(id)?.link()?)));
            links.for_each(|(id, link)| visit(id, link));
            Ok(())
        };
        store.walk(visit_all).await?;
        Ok(whole)
    }

    /// The balance of a shard that cannot change meanwhile. `releasing` has, for each shard and in order, the remote
    /// references that await their release.
    pub async fn balance(&self, releasing: &[Vec<PageRange>]) -> Result<Balance> {
        let (mut shared, mut granted) = (0u64, 0u64);
        let is_releasing = |id: PageId| {
            let (ref_id, ranges) = (PageId::remote_ref(id.index()), releasing.get(usize::from(id.object().0)));
            ranges.is_some_and(|ranges| {
                ranges
                    .get(ranges.partition_point(|range| range.end() <= ref_id))
                    .is_some_and(|range| range.first <= ref_id)
            })
        };
        let visit = |id: PageId, link| {
            match link {
                Link::Hole => {}
                Link::Shared(number) => shared = shared.wrapping_add(hash(number)),
                Link::RefCount(count) => shared = shared.wrapping_sub(hash(id.index() / 2).wrapping_mul(count)),
                Link::Remote { owner, ref_id } => granted = granted.wrapping_add(hash((owner, self.shard, ref_id))),
            }
            if id.kind() == PageKind::Granted && !is_releasing(id) {
                granted = granted.wrapping_sub(hash((self.shard, ShardId(id.object().0), id.index())));
            }
        };
        let incomplete = !self.each_link(visit).await?;
        // Each shared page has a count, and each count a page.
        let (ledger, (space, _)) = (self.store.ledger(), Link::shared_ids(0));
        let pages = ledger.spaces.get(&space).map_or(0, |usage| usage.pages);
        shared = shared.wrapping_add(pages ^ ledger.links.get(&space).copied().unwrap_or(0));
        Ok(Balance { shared, granted, incomplete })
    }
}
