//! What a shard can tell about itself: its figures, and whether all that it has stored is intact.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Shard;
use crate::base::error::{Error, Result};
use crate::format::{ObjectId, PageId, PageKind, SLOT_BYTES, Usage};
use crate::lsm::LsmStatus;
use crate::store::{MapCosts, SIZE_CLASSES, whole_map_bytes};

/// How many damaged pages one shard names. The rest are only counted.
pub const MOST_NAMED: usize = 4096;
/// How many cached nodes are looked at for the leaves' fill.
const SAMPLE: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct ShardStatus {
    /// The room that pages take, by [`PageId::space`].
    pub spaces: BTreeMap<PageId, Usage>,
    pub links: BTreeMap<PageId, u64>,
    pub sizes: [u64; SIZE_CLASSES],
    pub written_for: FxHashMap<ObjectId, u64>,
    pub node_bytes: u64,
    pub map_bytes: u64,
    /// The memory that the whole map would take, and that it may.
    pub whole_map_bytes: u64,
    pub map_capacity: u64,
    pub map_costs: MapCosts,
    pub page_reads: u64,
    pub dirty_bytes: u64,
    pub hits: u64,
    pub misses: u64,
    pub log_bytes: u64,
    /// The number and the bytes of a sample of the cached leaves.
    pub leaves: (u64, u64),
    pub lsm: BTreeMap<ObjectId, LsmStatus>,
}

/// What reading a shard's pages found.
#[derive(Debug, Default)]
pub struct Findings {
    pub pages: u64,
    /// Pages with no intact copy. If one is a map page, all that lay beneath it is lost too.
    pub damaged: Vec<(PageId, Error)>,
    pub damaged_pages: u64,
    /// Pages that are damaged on the drive but whole elsewhere: in their mirror or the cache, or not needed.
    pub degraded_pages: u64,
    /// Where the ledger and the map disagree.
    pub miscounts: Vec<String>,
    /// The mapped pages that are not scheduled to be freed, by [`PageId::space`].
    pub wanted: BTreeMap<PageId, u64>,
    /// The map page at which the reading is to go on, unless it has come to the end.
    pub next: Option<PageId>,
}

impl Findings {
    fn add_damage(&mut self, id: PageId, error: Error) {
        self.damaged_pages += 1;
        if self.damaged.len() < MOST_NAMED {
            self.damaged.push((id, error));
        }
    }
}

impl Shard {
    pub fn status(&self) -> ShardStatus {
        let (nodes, map) = (&self.trees.cache, &self.store.map);
        let mut leaves = (0, 0);
        nodes.sample(SAMPLE, |frame| {
            let node = frame.page();
            if node.is_leaf() && frame.id.index() != 0 && !node.is_lost() {
                leaves = (leaves.0 + 1, leaves.1 + node.size() as u64);
            }
        });
        let ((hits, misses), of_blocks) = (nodes.hits_and_misses(), self.lsm.cache.hits_and_misses());
        ShardStatus {
            spaces: self.store.ledger().spaces.clone(),
            links: self.store.ledger().links.clone(),
            sizes: self.store.sizes(),
            written_for: self.store.written_for.borrow().clone(),
            node_bytes: (self.trees.weight() + self.lsm.cache.weight() + self.lsm.resident_bytes()) as u64,
            map_bytes: map.weight() as u64,
            whole_map_bytes: whole_map_bytes(&self.store.ledger()),
            map_capacity: map.capacity() as u64,
            map_costs: map.costs.get(),
            page_reads: self.store.page_reads.get(),
            dirty_bytes: (nodes.dirty_weight() + self.trees.put_buffer.borrow().weight() + map.dirty_weight()) as u64,
            hits: hits + of_blocks.0 + self.trees.rows.borrow().hits,
            misses: misses + of_blocks.1,
            log_bytes: self.store.log.slots() * SLOT_BYTES as u64,
            leaves,
            lsm: self.lsm.status(),
        }
    }

    /// Reads every copy of about `most` mapped pages, from the map page `from` on, at most `rate` bytes a second. A
    /// running shard writes degraded pages anew. One that has not been started cannot change meanwhile, so if all its
    /// pages are read, its ledger is checked against the map too.
    pub async fn scrub(&self, from: PageId, most: u64, rate: Option<u64>) -> Result<Findings> {
        let store = &self.store;
        let (mut findings, read) = (Findings::default(), Cell::new(0));
        let (mut zones, mut spaces) = (BTreeMap::<_, Usage>::new(), BTreeMap::<_, Usage>::new());
        let visit = async |ids: Result<Vec<PageId>, (PageId, Error)>| {
            let ids = match ids {
                Ok(ids) => ids,
                Err((id, error)) => {
                    findings.add_damage(id, error);
                    return Ok(());
                }
            };
            let began = self.reactor.now();
            let pages: Vec<_> = ids.into_iter().filter_map(|id| Some((id, store.entry(id)?))).collect();
            let intact = store.count_intact(&pages).await?;

            let mut degraded = Vec::new();
            for (&(id, entry), intact) in pages.iter().zip(intact) {
                let is_scheduled = store
                    .ledger()
                    .scheduled_frees
                    .range(..=id)
                    .next_back()
                    .is_some_and(|(first, count)| id.0 - first.0 < *count);
                read.set(read.get() + 1);
                zones.entry(store.layout().locate(entry.location.slot()).0).or_default().add(entry.location);
                spaces.entry(id.space()).or_default().add(entry.location);
                *findings.wanted.entry(id.space()).or_default() += u64::from(!is_scheduled);
                if intact == entry.location.copies() || is_scheduled || store.entry(id) != Some(entry) {
                    continue;
                }
                let cached = self.trees.cache.contains(id) || store.map.contains(id);
                if intact > 0 || cached || id.kind() == PageKind::Summary {
                    degraded.push(id);
                } else if id.kind() != PageKind::Map {
                    // The walk itself reports a map page, when it tries to go beneath it.
                    if let Err(error) = store.read(id).await {
                        findings.add_damage(id, error);
                    }
                }
            }
            findings.degraded_pages += degraded.len() as u64;
            if self.started.get() && !degraded.is_empty() {
                self.admit(0).await?;
                store.rewrite(&self.trees.cache, degraded).await?;
            }
            if let Some(rate) = rate {
                let due = Duration::from_secs_f64((pages.len() * SLOT_BYTES) as f64 / rate as f64);
                self.reactor.sleep(due.saturating_sub(self.reactor.now() - began)).await;
            }
            Ok(())
        };
        let next = store.walk_from(from, || read.get() >= most, visit).await?;
        (findings.pages, findings.next) = (read.get(), next);
        for (id, error) in self.lsm.lost_pages() {
            let is_in_this_part = from.span().0 <= id && next.is_none_or(|next| id < next.span().0);
            if is_in_this_part && findings.damaged.iter().all(|(named, _)| *named != id) {
                findings.add_damage(id, error);
            }
        }

        let is_whole = from == PageId::MAP_ROOT && next.is_none();
        if is_whole && !self.started.get() && findings.damaged.iter().all(|(id, _)| id.kind() != PageKind::Map) {
            let ledger = store.ledger();
            for (zone, account) in &ledger.zones {
                let mapped = zones.remove(zone).unwrap_or_default();
                if mapped != account.live {
                    findings
                        .miscounts
                        .push(format!("zone {} has {} pages, counted as {}", zone.0, mapped.pages, account.live.pages));
                }
            }
            findings.miscounts.extend(zones.keys().map(|zone| format!("zone {} has pages, and is not owned", zone.0)));
            if spaces != ledger.spaces {
                findings.miscounts.push("the room that tables and volumes take is miscounted".into());
            }
        }
        Ok(findings)
    }
}
