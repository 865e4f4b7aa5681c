//! Scrubs a pool while it serves. A pass goes in parts, so that whoever runs it can keep its place over a restart.

use std::rc::Rc;
use std::sync::MutexGuard;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::{CheckReport, Pool};
use crate::base::error::Result;
use crate::format::{PageId, SLOT_BYTES};
use crate::shard::{Findings, MOST_NAMED, Shard};

/// A part of a pass reads for about this many seconds, or without a rate this many pages in each shard.
const PART_SECONDS: u64 = 5;
const PART_PAGES: u64 = 1 << 20;

/// A pass over all stored pages, as far as it has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScrubPass {
    /// For each shard, the map page at which it goes on, unless it is done.
    next: Vec<Option<u64>>,
    report: CheckReport,
}

impl ScrubPass {
    /// The findings so far.
    pub fn report(&self) -> &CheckReport {
        &self.report
    }

    /// The pass with no more than `most` of its damage named. The count of damaged pages stays.
    pub fn shortened(&self, most: usize) -> Self {
        let mut pass = self.clone();
        pass.report.damage.truncate(most);
        pass
    }
}

/// What the pool's status tells of scrubs.
#[derive(Clone, Default)]
pub(super) struct Scrubs {
    pub ended: u64,
    /// The last one's report, unless it failed.
    pub last: Option<CheckReport>,
    /// The pages that a pass which is under way has read.
    pub pages: Option<u64>,
}

impl Pool {
    /// Reads every stored page while the pool goes on serving, at most `bytes_per_second` if that is given, and
    /// writes anew those that are damaged in one place and whole in another.
    pub async fn scrub(&self, bytes_per_second: Option<u64>) -> Result<CheckReport> {
        let mut pass = self.new_scrub();
        loop {
            if let Some(report) = self.scrub_part(&mut pass, bytes_per_second).await? {
                return Ok(report);
            }
        }
    }

    pub(crate) fn new_scrub(&self) -> ScrubPass {
        ScrubPass { next: vec![Some(PageId::MAP_ROOT.0); self.shards.len()], report: CheckReport::default() }
    }

    /// Whether a pass that was stored can be one over this pool.
    pub(crate) fn can_resume(&self, pass: &ScrubPass) -> bool {
        let is_of_map = |&next: &u64| (1..=PageId::ROOT_LEVEL).contains(&PageId(next).level());
        let CheckReport { pages, damaged_pages, degraded_pages, .. } = pass.report;
        pass.next.len() == self.shards.len()
            && pass.next.iter().flatten().all(is_of_map)
            && (pages | damaged_pages | degraded_pages) < 1 << 62
    }

    /// Takes a pass some seconds further, and returns its report if that was the end. If the future is dropped, the
    /// pass stays where it was.
    pub(crate) async fn scrub_part(&self, pass: &mut ScrubPass, rate: Option<u64>) -> Result<Option<CheckReport>> {
        self.scrubs().pages = Some(pass.report.pages);
        let outcome = self.advance(pass, rate).await;
        let mut scrubs = self.scrubs();
        if outcome.is_ok() && pass.next.iter().any(Option::is_some) {
            scrubs.pages = Some(pass.report.pages);
            return Ok(None);
        }
        let report = outcome.map(|()| pass.report.clone());
        *scrubs = Scrubs { ended: scrubs.ended + 1, last: report.clone().ok(), pages: None };
        report.map(Some)
    }

    async fn advance(&self, pass: &mut ScrubPass, rate: Option<u64>) -> Result<()> {
        let unfinished = pass.next.iter().flatten().count().max(1) as u64;
        let rate = rate.map(|rate| (rate / unfinished).max(1));
        let pages = rate
            .map_or(PART_PAGES, |rate| (rate / SLOT_BYTES as u64).saturating_mul(PART_SECONDS).clamp(1, PART_PAGES));
        let part = async |shard: usize| match pass.next.get(shard).copied().flatten() {
            Some(from) => {
                self.shards
                    .call(shard, async move |shard: Rc<Shard>| shard.scrub(PageId(from), pages, rate).await)
                    .await
            }
            None => Ok(Findings::default()),
        };
        let mut findings = join_all((0..self.shards.len()).map(part)).await.into_iter().collect::<Result<Vec<_>>>()?;
        self.trace_damage(&mut findings).await?;
        let objects = self.objects().await?;

        self.name_damage(&mut pass.report, &findings, &objects, |_| true);
        pass.report.damage.truncate(MOST_NAMED * self.shards.len());
        pass.next = findings.iter().map(|found| found.next.map(|next| next.0)).collect();
        Ok(())
    }

    /// Never locked on a reactor of a server.
    pub(super) fn scrubs(&self) -> MutexGuard<'_, Scrubs> {
        self.scrubs.lock().expect("nothing panics under the lock on scrubs")
    }
}
