//! Each zone's reverse map: which pages were written to the zone.
//!
//! The list grows in the ledger, and moves from there into summary pages. A summary only tells cleaning where to look.
//! The map decides what is live, and the ledger's count whether a zone is empty, so a lost summary loses no data.

use futures_util::future::join_all;

use super::{BATCH_PAGES, Copies, Store};
use crate::base::error::Result;
use crate::format::summary::{self, Content};
use crate::format::{PageId, Record, ZoneId};
use crate::reactor::yield_now;
use crate::zones::{Cause, Class};

/// Summaries are written when this many pages have been published, so that they fill their slots.
const BATCH_CONTENTS: usize = 6 * summary::CAPACITY;
/// A shorter list stays in the ledger. After a snapshot, renamed blocks come to old zones one at a time, and would
/// otherwise each get a summary page.
const SHORTEST_PIECE: u32 = 16;
/// How many pieces of a summary are read at once.
const READ_AHEAD: usize = 8;

/// What a zone held at one moment, to be read a few pieces at a time.
pub struct Contents {
    zone: ZoneId,
    pieces: std::ops::Range<u32>,
    rest: Option<Vec<Content>>,
}

impl Store {
    pub(super) fn wants_summaries(&self) -> bool {
        self.unsummarized.get() >= BATCH_CONTENTS
    }

    /// The fewest contents for which a closed zone gets a summary page.
    pub(super) fn shortest_piece(&self) -> usize {
        SHORTEST_PIECE.min(self.layout().zone_slots / 8) as usize
    }

    /// Moves the zones' lists from the ledger into summary pages, until the pool stops.
    pub async fn summarize(&self) -> Result<()> {
        loop {
            self.wake_summarizer.until(|| self.wants_summaries()).await;
            self.unsummarized.set(0);
            let zones: Vec<_> = self.long_lists.take().into_iter().collect();
            for zones in zones.chunks(BATCH_PAGES) {
                self.summarize_zones(zones).await?;
                yield_now().await;
            }
        }
    }

    async fn summarize_zones(&self, zones: &[ZoneId]) -> Result<()> {
        let (mut pages, mut sources) = (Vec::new(), Vec::new());
        for &zone in zones {
            let (ledger, adopted) = (self.ledger(), self.adopted.borrow());
            let Some((account, adopted)) = ledger.zones.get(&zone).zip(adopted.get(&zone)) else { continue };
            let shortest = if adopted.zone.is_open() { summary::CAPACITY } else { self.shortest_piece() };
            let pieces = account.unsummarized.chunks(summary::CAPACITY).zip(account.summaries..);
            for (contents, piece) in pieces.filter(|(contents, _)| contents.len() >= shortest) {
                let mut bytes = Vec::new();
                summary::encode(contents, &mut bytes);
                // Renaming can add to a zone without end. The last page is then replaced, and so lost.
                let piece = piece.min(PageId::MAX_PIECES - 1);
                pages.push(self.seal(PageId::summary(zone, piece), &bytes, Copies::One));
                sources.push((zone, adopted.since, contents.len() as u32));
            }
            if adopted.zone.is_open() {
                self.long_lists.borrow_mut().insert(zone);
            }
        }
        let placed = self.place(Class::Metadata, Cause::Metadata, &pages).await?;
        let (reachable, _pins) = self.pin_reachable(pages.iter().map(|page| page.id).collect()).await?;

        let mut changes = Vec::new();
        for ((page, entry), (zone, since, count)) in pages.iter().zip(&placed.entries).zip(sources) {
            // The zone may have been cleaned and released meanwhile.
            if self.adopted.borrow().get(&zone).is_some_and(|adopted| adopted.since == since) {
                self.record(&Record::Summarized { zone, count });
                changes.extend(reachable.contains(&page.id).then_some((page.id, Some(*entry))));
            }
        }
        self.publish(&placed, None, changes);
        Ok(())
    }

    /// The length of a zone's summary, which changes whenever a page is mapped into the zone.
    pub(super) fn summary_length(&self, zone: ZoneId) -> (u32, usize) {
        let account = &self.ledger().zones[&zone];
        (account.summaries, account.unsummarized.len())
    }

    pub(super) fn contents(&self, zone: ZoneId) -> Contents {
        let ledger = self.ledger();
        let account = &ledger.zones[&zone];
        Contents { zone, pieces: 0..account.summaries, rest: Some(account.unsummarized.clone()) }
    }

    /// The next pieces of a zone's summary. A damaged piece is left out.
    pub(super) async fn next_contents(&self, contents: &mut Contents) -> Result<Option<Vec<Content>>> {
        if contents.pieces.is_empty() {
            return Ok(contents.rest.take());
        }
        let (zone, mut found) = (contents.zone, Vec::new());
        let pieces = contents.pieces.by_ref().take(READ_AHEAD).map(|piece| self.read(PageId::summary(zone, piece)));
        for read in join_all(pieces).await {
            match read {
                Err(error) if !error.is_media_error() => return Err(error),
                read => {
                    found.extend(read.ok().flatten().and_then(|bytes| summary::decode(&bytes).ok()).unwrap_or_default())
                }
            }
        }
        Ok(Some(found))
    }
}
