//! Recovers the batches of blocks that the log does not have yet, by their trailers, and writes nothing.
//!
//! Batches count in order and each as a whole, so they end at the first that is not whole. That one was torn only if no
//! later trailer says that it had been durable. Otherwise it is damaged, and is never passed over in silence.
//! Nor is a block whose place in the map cannot be read, though the blocks after it are mapped.

use std::collections::BTreeMap;

use super::Layers;
use crate::base::error::{Error, Result};
use crate::format::{BatchId, Entry, Frontier, Lsn, PageId, Record, ShardId, Target, Trailer, Window, ZoneId};
use crate::store::{Edit, Store};

/// A slot that was misread must not pass for a torn one, so what is not found is looked for up to so often.
const ATTEMPTS: usize = 3;

/// The trailers of one batch by their part, each with its append. A write that was tried again may have left several.
type Parts = BTreeMap<u16, Vec<(Trailer, Window)>>;

/// What the log says of trailers.
#[derive(Default)]
pub struct RollForward {
    frontier: Option<Frontier>,
    layers: Layers,
}

#[derive(Default)]
pub struct Rolled {
    /// The appends whose blocks have been mapped.
    pub appends: Vec<Window>,
    pub damage: Option<Error>,
}

impl RollForward {
    /// Takes each record from the redo position on, in order.
    pub fn note(&mut self, record: &Record) {
        match record {
            Record::Opened => *self = Self::default(),
            Record::Frontier(frontier) => self.frontier = Some(frontier.clone()),
            Record::Advanced(next) => self.frontier.iter_mut().for_each(|frontier| frontier.next = *next),
            Record::Layered { volume, layers } => self.layers.set(*volume, layers.to_vec()),
            _ => {}
        }
    }

    /// Maps the batches that follow the log's end. Their records wait in the log's buffer, and become durable together
    /// with the new epoch's first. `written` says how much of a zone is worth searching.
    pub async fn run(self, store: &Store, shard: ShardId, written: impl Fn(ZoneId) -> u32) -> Result<Rolled> {
        let mut rolled = Rolled::default();
        let Some(frontier) = self.frontier else { return Ok(rolled) };
        let (mut found, end) = (search(store, &frontier, written).await?, store.log.durable());
        let flushed = found.values().flat_map(batch_ids).map(|batch| batch.flushed).fold(end, Lsn::max);
        found.retain(|_, parts| batch_ids(parts).all(|batch| batch.needs <= end));
        let confirmed = found.values().flat_map(batch_ids).map(|batch| batch.confirmed).fold(0, u64::max);

        let (mut next, mut why) = (frontier.next, None);
        while let Some(parts) = found.get(&next)
            && let Some(whole) = choose(store, parts, next < confirmed).await?
        {
            #[cfg(test)]
            crate::base::marks::Mark::RolledForward.hit();
            let blocks: Vec<_> = whole.iter().flat_map(|(trailer, _)| &trailer.blocks).copied().collect();
            if map(store, &self.layers, &blocks).await?.is_some() {
                for block in blocks.chunks(1) {
                    why = map(store, &self.layers, block).await?.or(why);
                }
            }
            rolled.appends.extend(whole.iter().map(|(_, append)| append.clone()));
            next = next.saturating_add(1);
        }
        store.catch_up_clock();
        if next < confirmed {
            why = Some(format!("batch {next} of blocks is missing, and those before {confirmed} had been durable"));
        } else if flushed > end {
            why = Some(format!("the log ends at position {}, and had been durable up to {}", end.0, flushed.0));
        }
        rolled.damage =
            why.map(|why| Error::damaged(format!("the record of the newest writes of shard {}", shard.0), why));
        Ok(rolled)
    }
}

/// Maps all these blocks, or says why the map cannot take them and maps none.
async fn map(store: &Store, layers: &Layers, blocks: &[(PageId, Option<Entry>)]) -> Result<Option<String>> {
    let map_all =
        |edit: &mut Edit| blocks.iter().for_each(|&(id, new)| layers.replace(edit, id, new.map(Target::Page)));
    match store.remap(map_all).await {
        Err(error) if error.is_media_error() => {
            store.drive().expect_readable().await.map(|()| Some(format!("a block cannot be mapped, as {error}")))
        }
        mapped => mapped.map(|()| None),
    }
}

/// The trailers in the frontier's windows that it has not passed, by their batch.
async fn search(store: &Store, frontier: &Frontier, written: impl Fn(ZoneId) -> u32) -> Result<BTreeMap<u64, Parts>> {
    let mut found = BTreeMap::<_, Parts>::new();
    for Window { zone, offsets } in frontier.windows.iter().filter(|window| store.adoption(window.zone).is_some()) {
        let window = Window { zone: *zone, offsets: offsets.start..offsets.end.min(written(*zone)) };
        for attempt in 0..ATTEMPTS {
            let mut has_news = false;
            let keep = |trailer: Trailer, append| {
                if trailer.batch.epoch == frontier.epoch && trailer.batch.number >= frontier.next {
                    let copies = found.entry(trailer.batch.number).or_default().entry(trailer.part).or_default();
                    if copies.iter().all(|(_, other)| *other != append) {
                        copies.push((trailer, append));
                        has_news = true;
                    }
                }
            };
            store.find_trailers(&window, keep).await?;
            store.drive().expect_readable().await?;
            if attempt > 0 && !has_news {
                break;
            }
        }
    }
    Ok(found)
}

fn batch_ids(parts: &Parts) -> impl Iterator<Item = BatchId> {
    parts.values().flatten().map(|(trailer, _)| trailer.batch)
}

/// One trailer for each part of a batch, if it is whole. A batch that `is_confirmed` counts with damaged blocks too,
/// which then fail when they are read.
async fn choose<'a>(store: &Store, parts: &'a Parts, is_confirmed: bool) -> Result<Option<Vec<&'a (Trailer, Window)>>> {
    let mut chosen = Vec::new();
    for copies in parts.values() {
        let mut best = copies.first().filter(|_| is_confirmed);
        for copy in copies {
            if is_intact(store, &copy.0).await? {
                best = Some(copy);
                break;
            }
        }
        chosen.extend(best);
    }
    let is_whole = !chosen.is_empty() && chosen.iter().all(|(trailer, _)| usize::from(trailer.parts) == chosen.len());
    Ok(is_whole.then_some(chosen))
}

async fn is_intact(store: &Store, trailer: &Trailer) -> Result<bool> {
    let mut unproven: Vec<_> = trailer.blocks.iter().filter_map(|&(id, entry)| Some((id, entry?))).collect();
    for _ in 0..ATTEMPTS {
        let mut copies = store.count_intact(&unproven).await?.into_iter();
        unproven.retain(|_| copies.next() == Some(0));
        if unproven.is_empty() {
            return Ok(true);
        }
    }
    store.drive().expect_readable().await.map(|()| false)
}
