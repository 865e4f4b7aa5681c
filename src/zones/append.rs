//! One shard's appends to a device, and the resetting of the zones that it is done with.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::future::try_zip;
use futures_util::future::join_all;

use super::{Allocator, Cause, Class, Space, Zone};
use crate::base::error::{Error, Result};
use crate::device::{BARE_COMMANDS, Command, Drive, Fault};
use crate::format::{Media, SLOT_BYTES, Slot, ZoneId, ZoneLabel};
use crate::reactor::{Reactor, Semaphore, yield_now};

/// How often a write that waits for another shard, or for cleaning, looks again.
const RECHECK: Duration = Duration::from_micros(100);
/// A write that has seen no slot cleaned or written for this long never will, and stops the pool rather than hang.
const STALL: Duration = Duration::from_secs(60);
/// How many zones a write may find bad before the drive counts as failed.
const BAD_ZONES: usize = 4;

/// Whole slots to be appended.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub class: Class,
    /// The lane that placement has chosen, if the slots hold pages.
    pub lane: u8,
    pub cause: Cause,
    pub slots: usize,
    /// Writes all of the slot with this number, straight into the transfer's buffer.
    pub fill: &'a dyn Fn(usize, &mut [u8]),
    /// How many bytes of a slot are in use. The rest counts as padding.
    pub used: &'a dyn Fn(usize) -> usize,
    /// Whether a slot and the next must be neighbours. The last slot of a longest write is joined to none.
    pub is_joined: &'a dyn Fn(usize) -> bool,
    /// A slot, and the bytes that end it in place of padding. They count as log. A payload with a trailer is written
    /// with FUA, if the drive has that.
    pub trailer: Option<(usize, &'a [u8])>,
}

/// Slots that have been written.
pub struct Extent {
    pub zone: Rc<Zone>,
    pub at: Slot,
    pub slots: u32,
    /// The number that the first of them has in the payload.
    first: usize,
}

impl Extent {
    /// Where these slots of the payload begin, if the extent has them all.
    pub fn locate(&self, slots: &Range<usize>) -> Option<Slot> {
        let offset = slots.start.checked_sub(self.first).filter(|_| slots.end <= self.first + self.slots as usize)?;
        Some(self.at.plus(offset as u32))
    }
}

pub struct Zones {
    pub drive: Rc<Drive>,
    pub allocator: Allocator,
    reactor: Rc<Reactor>,
    /// The zones that were free at the start, and are still to be emptied.
    pub(super) unerased: Cell<Vec<ZoneId>>,
    /// The turn for one step of emptying them.
    pub(super) erasing: Semaphore,
    pub(super) has_stopped_erasing: Cell<bool>,
}

impl Zones {
    pub fn new(reactor: Rc<Reactor>, drive: Rc<Drive>, space: Arc<Space>, shard: usize) -> Self {
        Self {
            drive,
            allocator: Allocator::new(space, shard),
            reactor,
            unerased: Cell::default(),
            erasing: Semaphore::new(1),
            has_stopped_erasing: Cell::new(false),
        }
    }

    pub fn space(&self) -> &Space {
        &self.allocator.space
    }

    /// The most slots that one command appends. The number is even, so that no mirrored pair is parted.
    pub fn longest_append(&self) -> usize {
        (self.drive.max_write() & !1) as usize
    }

    /// Appends the payload. Returns where its slots went, in their order. The slots are durable after the next flush.
    pub async fn append(&self, payload: Payload<'_>) -> Result<Vec<Extent>> {
        let (slots, step) = (payload.slots, self.longest_append());
        let pieces = (0..slots).step_by(step).map(|first| self.append_piece(payload, first..slots.min(first + step)));
        let mut extents = Vec::new();
        for piece in join_all(pieces).await {
            extents.extend(piece?);
        }
        Ok(extents)
    }

    async fn append_piece(&self, payload: Payload<'_>, mut slots: Range<usize>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        let mut bad_zones = 0;
        while !slots.is_empty() {
            // The buffer comes first, so that a claim never waits behind later ones that wait for it.
            let mut lease = match payload.class {
                Class::Log => self.drive.lease_for_log().await?,
                _ => self.drive.lease(slots.len() as u32).await?,
            };
            let Some(claim) = self.allocator.claim(payload.class, payload.lane, slots.len() as u32) else {
                drop(lease);
                let space = self.space();
                self.wait_until(|| self.allocator.may_write(payload.class) && space.free_zones() > 0).await?;
                continue;
            };
            // A slot that the claim parts from its neighbour is written to keep the zone in step, and again with it.
            let kept = claim.slots as usize - usize::from((payload.is_joined)(slots.start + claim.slots as usize - 1));
            assert!(kept == slots.len() || (claim.slots as usize) < slots.len(), "a write ends in a joined slot");
            let len = claim.slots as usize * SLOT_BYTES;
            lease[..len].chunks_mut(SLOT_BYTES).zip(slots.clone()).for_each(|(out, slot)| (payload.fill)(slot, out));
            let mut logged = 0;
            if let Some((slot, trailer)) =
                payload.trailer.filter(|(slot, _)| (slots.start..slots.start + kept).contains(slot))
            {
                logged = trailer.len();
                lease[(slot - slots.start + 1) * SLOT_BYTES - logged..][..logged].copy_from_slice(trailer);
            }
            self.wait_until(|| self.allocator.may_start(&claim)).await?;

            let used: usize = slots.clone().take(kept).map(payload.used).sum();
            self.space().count(payload.cause, used as u64);
            self.space().count(Cause::Log, logged as u64);
            self.space().count(Cause::Padding, (len - used - logged) as u64);

            let (command, expected) = claim.command(&self.space().layout);
            let fua = payload.trailer.is_some() && self.drive.has_fua();
            let is_append = matches!(command, Command::Append { .. });
            match self.drive.try_run_with(command, Some(&mut lease), fua).await? {
                Ok(landed) => {
                    let (zone, at) = (claim.zone.clone(), landed.unwrap_or(expected));
                    extents.extend((kept > 0).then_some(Extent { zone, at, slots: claim.slots, first: slots.start }));
                    slots.start += kept;
                }
                // Other appends to a bad zone may see it full, once it has been given up.
                Err(fault)
                    if bad_zones < BAD_ZONES
                        && (matches!(fault, Fault::Media(_)) || (is_append && claim.zone.is_bad())) =>
                {
                    bad_zones += 1;
                    self.give_up(&claim.zone).await?;
                }
                Err(fault) => return Err(self.drive.fail(command, fault)),
            }
            self.allocator.complete(&claim);
        }
        Ok(extents)
    }

    /// Stops appending to a zone that refused a write.
    async fn give_up(&self, zone: &Zone) -> Result<()> {
        if zone.mark_bad() {
            return Ok(());
        }
        tracing::warn!("{}: zone {} refused a write, which goes elsewhere", self.drive.name(), zone.label.id.0);
        self.allocator.close_where(|open| open.id == zone.label.id);
        if self.space().layout.media == Media::Zns {
            // A read-only zone refuses this too, but is no longer active either way.
            let finish = Command::Finish { zone: self.space().layout.start(zone.label.id) };
            drop(self.drive.try_run(finish, None).await?);
        }
        Ok(())
    }

    /// Waits for something that other shards or cleaning bring about.
    pub async fn wait_until(&self, condition: impl Fn() -> bool) -> Result<()> {
        let progress = || [Cause::User, Cause::Cleaning, Cause::Compensation].map(|cause| self.space().written(cause));
        let mut last = None;
        while !condition() {
            self.drive.health.check()?;
            let now = self.reactor.now();
            let (since, _) = *last.insert(last.filter(|(_, seen)| *seen == progress()).unwrap_or((now, progress())));
            if now - since > STALL {
                let cause = "no zone has come free for a minute".to_owned();
                let stalled = Error::Device { device: self.drive.name().to_owned(), operation: "cleaning", cause };
                return Err(self.drive.health.fail(stalled));
            }
            self.reactor.sleep(RECHECK.max((now - since) / 16)).await;
        }
        Ok(())
    }

    /// Empties the zones that were left at the start, and others as their last pins are dropped, until the pool stops.
    pub async fn recycle(&self) -> Result<()> {
        try_zip(self.erase_the_rest(), self.reset_dead()).await.map(drop)
    }

    async fn reset_dead(&self) -> Result<()> {
        loop {
            self.allocator.wait_for_dead().await;
            for dead in self.allocator.take_dead().chunks(BARE_COMMANDS / 2) {
                join_all(dead.iter().map(|&zone| self.reset(zone))).await.into_iter().collect::<Result<()>>()?;
                yield_now().await;
            }
        }
    }

    async fn reset(&self, zone: ZoneLabel) -> Result<()> {
        #[cfg(test)]
        crate::base::marks::Mark::Reset.hit();
        let layout = &self.space().layout;
        let usable = self.drive.erase(layout, zone.id, 1).await?;
        self.allocator.recycle(zone, usable);
        Ok(())
    }
}
