//! The part of a check that follows shared blocks, within shards and between them.

use std::rc::Rc;
use std::sync::Arc;

use super::Pool;
use crate::base::error::{Error, Result};
use crate::format::{Link, PageId, PageKind, ShardId};
use crate::shard::{Findings, MOST_NAMED, Shard};

impl Pool {
    /// Reports where names, counts of names and remote references disagree, in a pool that was opened read-only.
    pub(super) async fn miscounted_links(&self) -> Result<Vec<String>> {
        let releasing = self.shards.call_all(async |shard: Rc<Shard>| Ok(shard.store.refs_to_release(usize::MAX)));
        let releasing = Arc::new(releasing.await?);
        let balances =
            self.shards.call_all(async move |shard: Rc<Shard>| shard.blocks.balance(&releasing).await).await?;
        if balances.iter().any(|balance| balance.incomplete) {
            return Ok(Vec::new());
        }
        let wrong = balances.iter().enumerate().filter(|(_, balance)| balance.shared != 0);
        let mut miscounts: Vec<_> =
            wrong.map(|(shard, _)| format!("shard {shard}: shared blocks are miscounted")).collect();
        if balances.iter().fold(0, |sum, balance| balance.granted.wrapping_add(sum)) != 0 {
            miscounts.push("the shards disagree on the blocks that they have granted each other".into());
        }
        Ok(miscounts)
    }

    /// Adds to each shard's findings the names that lead to a damaged page: first within a shard, then across.
    pub(super) async fn trace_damage(&self, findings: &mut [Findings]) -> Result<()> {
        for kind in [PageKind::Shared, PageKind::Granted] {
            let has_kind = |(id, _): &&(PageId, Error)| id.may_span(kind);
            let damaged = findings.iter().map(|found| found.damaged.iter().filter(has_kind).cloned().collect());
            let damaged: Arc<Vec<Vec<_>>> = Arc::new(damaged.collect());
            if damaged.iter().all(Vec::is_empty) {
                continue;
            }
            for (number, findings) in findings.iter_mut().enumerate() {
                let (damaged, own) = (damaged.clone(), ShardId(number as u16));
                let trace = async move |shard: Rc<Shard>| {
                    let mut names = Vec::new();
                    let visit = |name, link| {
                        let (shard, id) = match link {
                            Link::Shared(number) => (own, Link::shared_ids(number).0),
                            Link::Remote { owner, ref_id } => (owner, Link::granted_id(own, ref_id)),
                            _ => return,
                        };
                        let mut damaged = damaged.get(usize::from(shard.0)).into_iter().flatten();
                        if id.kind() == kind
                            && names.len() < MOST_NAMED
                            && let Some((_, cause)) =
                                damaged.find(|(page, _)| (page.span().0..=page.span().1).contains(&id))
                        {
                            names.push((name, cause.clone()));
                        }
                    };
                    shard.blocks.each_link(visit).await?;
                    Ok(names)
                };
                findings.damaged.extend(self.shards.call(number, trace).await?);
            }
        }
        Ok(())
    }
}
