//! Each zone's reverse map: which pages were written to the zone.
//!
//! The list grows in the ledger, and moves from there into summary pages. A summary only tells cleaning where to look.
//! The map decides what is live, and the ledger's count whether a zone is empty, so a lost summary loses no data.

use super::{Copies, Store};
use crate::base::error::Result;
use crate::format::summary::{self, ContentId};
use crate::format::{PageId, Record, ZoneId};
use crate::zones::{Cause, Class};

/// Summaries are written when this many pages have been published, so that they fill their slots.
const BATCH_CONTENTS: usize = 6 * summary::CAPACITY;

/// What a zone held at one moment, to be read a piece at a time.
pub struct Contents {
    zone: ZoneId,
    pieces: std::ops::Range<u32>,
    rest: Option<Vec<ContentId>>,
}

impl Store {
    pub(super) fn wants_summaries(&self) -> bool {
        self.unsummarized.get() >= BATCH_CONTENTS
    }

    /// Moves the zones' lists from the ledger into summary pages, until the pool stops.
    pub async fn summarize(&self) -> Result<()> {
        loop {
            self.wake_summarizer.until(|| self.wants_summaries()).await;
            self.unsummarized.set(0);

            let (mut pages, mut sources) = (Vec::new(), Vec::new());
            for (zone, account) in self.ledger().zones.iter().filter(|(_, account)| !account.unsummarized.is_empty()) {
                let adopted = &self.adopted.borrow()[zone];
                let pieces = account.unsummarized.chunks(summary::CAPACITY).zip(account.summaries..);
                for (contents, piece) in pieces.filter(|(c, _)| c.len() == summary::CAPACITY || !adopted.zone.is_open())
                {
                    let mut bytes = Vec::new();
                    summary::encode(contents, &mut bytes);
                    // Renaming can add to a zone without end. The last page is then replaced, and so lost.
                    let piece = piece.min(PageId::MAX_PIECES - 1);
                    pages.push(self.seal(PageId::summary(*zone, piece), &bytes, Copies::One));
                    sources.push((*zone, adopted.since, contents.len() as u32));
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
        }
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

    /// The next piece of a zone's summary. A damaged piece comes back empty.
    pub(super) async fn next_contents(&self, contents: &mut Contents) -> Result<Option<Vec<ContentId>>> {
        let Some(piece) = contents.pieces.next() else { return Ok(contents.rest.take()) };
        match self.read(PageId::summary(contents.zone, piece)).await {
            Err(error) if !error.is_media_error() => Err(error),
            read => Ok(Some(read.ok().flatten().and_then(|bytes| summary::decode(&bytes).ok()).unwrap_or_default())),
        }
    }
}
