//! Finds a shard's log after a stop or a crash, and writes nothing.
//!
//! The log ends at the first batch that is not whole. Such a batch is a torn tail only if nothing says that the log was
//! ever durable beyond it. Otherwise it is damage, and is never passed over in silence.

use std::collections::BTreeMap;

use super::reader::{READ_AHEAD, READ_ATTEMPTS, Reader, Replay, Source};
use crate::base::error::{Error, Result};
use crate::device::Drive;
use crate::format::{BatchPart, Epoch, Layout, LogHead, LogSlot, LogSlotId, Lsn, ShardId, ZoneId};

struct Found {
    source: Source,
    covers: u16,
    /// The part of a batch that the slot holds. A parity slot has none.
    part: Option<BatchPart>,
}

struct Batch {
    part: BatchPart,
    slots: Vec<LogSlotId>,
}

/// What the search has seen so far. It takes about a tenth of the log's size, and so ends before the caches fill.
struct Search<'a> {
    reader: Reader<'a>,
    layout: Layout,
    found: BTreeMap<LogSlotId, Found>,
    batches: Vec<Batch>,
    damage: Option<Error>,
}

impl<'a> Replay<'a> {
    /// Searches the zones that `head` names. `written` says how much of a zone is worth searching.
    pub async fn find(
        drive: &'a Drive,
        layout: Layout,
        (secret, shard): (u64, ShardId),
        head: &LogHead,
        written: impl Fn(ZoneId) -> u32,
    ) -> Result<Self> {
        let reader = Reader { drive, secret, shard, redo: head.redo };
        let mut search = Search { reader, layout, found: BTreeMap::new(), batches: Vec::new(), damage: None };
        if head.zones.iter().any(|zone| !layout.is_data_zone(zone.id)) {
            return Err(reader.damaged(head.redo, "the anchor names a zone outside the pool"));
        }
        let mut zones = &head.zones[..];
        // A slot that was misread once must not pass for the log's end, so what follows the end is searched again.
        for _ in 0..READ_ATTEMPTS {
            let known = search.found.len();
            for zone in zones {
                search.look_through(zone.id, written(zone.id)).await?;
            }
            drive.expect_readable().await?;
            search.rebuild().await?;
            search.chain(head.flushed);
            if search.found.len() == known && search.damage.is_none() {
                break;
            }
            let last = search.batches.last().and_then(|batch| search.zone_of(batch.slots[0]));
            let from = head.zones.iter().position(|zone| Some(zone.id) == last && search.damage.is_none());
            zones = &head.zones[from.unwrap_or(0)..];
        }
        Ok(search.finish())
    }
}

impl<'a> Search<'a> {
    fn finish(self) -> Replay<'a> {
        let mut slots = Vec::with_capacity(self.batches.iter().map(|batch| batch.slots.len()).sum());
        slots.extend(self.batches.iter().flat_map(|batch| self.sources(&batch.slots)));
        Replay {
            reader: self.reader,
            batches: self.batches.iter().map(|batch| batch.part).collect(),
            slots,
            end: self.end(),
            extents: self.extent_of_zones(),
            rebuilt_slots: self.rebuilt_slots(),
            has_parity: self.has_parity(),
            damage: self.damage,
        }
    }

    fn sources(&self, ids: &[LogSlotId]) -> impl Iterator<Item = (LogSlotId, Source)> {
        ids.iter().map(|id| (*id, self.found[id].source.clone()))
    }

    fn end(&self) -> Lsn {
        self.batches.last().map_or(self.reader.redo, |batch| batch.part.end())
    }

    fn zone_of(&self, id: LogSlotId) -> Option<ZoneId> {
        let Source::At(slot) = self.found[&id].source else { return None };
        Some(self.layout.locate(slot).0)
    }

    /// Slots before the first batch are left out, as they may stem from the zone's last use.
    fn extent_of_zones(&self) -> BTreeMap<ZoneId, (u32, u32)> {
        let mut zones = BTreeMap::<_, (u32, u32)>::new();
        let first = self.batches.first().map_or(LogSlotId { epoch: Epoch(0), number: 0 }, |batch| batch.slots[0]);
        for (_, found) in self.found.range(first..) {
            if let Source::At(slot) = found.source {
                let (zone, offset) = self.layout.locate(slot);
                let (slots, end) = zones.entry(zone).or_default();
                (*slots, *end) = (*slots + 1, (*end).max(offset + 1));
            }
        }
        zones
    }

    fn rebuilt_slots(&self) -> usize {
        self.batches.iter().flat_map(|batch| &batch.slots).filter(|&&id| self.zone_of(id).is_none()).count()
    }

    fn has_parity(&self) -> bool {
        let is_covered = |id: &LogSlotId| {
            let next_parity = self.found.range(id..).find(|(_, found)| found.covers > 0);
            next_parity.is_some_and(|(parity, found)| {
                parity.epoch == id.epoch && parity.number - u64::from(found.covers) <= id.number
            })
        };
        self.rebuilt_slots() == 0 && self.batches.iter().flat_map(|batch| &batch.slots).all(is_covered)
    }

    async fn look_through(&mut self, zone: ZoneId, written: u32) -> Result<()> {
        for from in (0..written).step_by(READ_AHEAD) {
            let offsets = (from..written).take(READ_AHEAD);
            let slots: Vec<_> = offsets.map(|offset| self.layout.start(zone).plus(offset)).collect();
            let note = |index: usize, bytes: &[u8]| {
                let Some(slot) = LogSlot::decode(bytes, self.reader.secret, self.reader.shard) else { return };
                let part = BatchPart::decode(slot.body).ok().filter(|_| slot.covers == 0).map(|(part, _)| part);
                if slot.covers > 0 || part.is_some() {
                    self.found.insert(slot.id, Found { source: Source::At(slots[index]), covers: slot.covers, part });
                }
            };
            self.reader.drive.read_each(&slots, note).await?;
        }
        Ok(())
    }

    /// Rebuilds each part that is the only one missing from its stripe.
    async fn rebuild(&mut self) -> Result<()> {
        let stripe = |parity: LogSlotId, covers: u16| {
            (parity.number - u64::from(covers)..=parity.number).map(move |number| LogSlotId { number, ..parity })
        };
        let parities: Vec<_> =
            self.found.iter().filter(|(_, found)| found.covers > 0).map(|(id, f)| (*id, f.covers)).collect();
        for (parity, covers) in parities {
            let (present, missing): (Vec<_>, Vec<_>) =
                stripe(parity, covers).partition(|id| self.found.contains_key(id));
            if let [missing] = missing[..] {
                let mut body = vec![0; LogSlot::BODY_BYTES];
                let present: Vec<_> = self.sources(&present).collect();
                self.reader.read(&present).await?.iter().for_each(|other| LogSlot::add_to_parity(&mut body, other));
                if let Ok((part, _)) = BatchPart::decode(&body) {
                    self.found
                        .insert(missing, Found { source: Source::Rebuilt(body.into()), covers: 0, part: Some(part) });
                }
            }
        }
        Ok(())
    }

    /// Lines up the whole batches from the redo position on.
    fn chain(&mut self, anchored: Lsn) {
        let mut candidates = BTreeMap::<(Lsn, Epoch), Batch>::new();
        for (id, found) in &self.found {
            let Some(part) = found.part else { continue };
            let batch = candidates.entry((part.start, id.epoch)).or_insert(Batch { part, slots: Vec::new() });
            if part == (BatchPart { index: batch.slots.len() as u32, ..batch.part }) {
                batch.slots.push(*id);
            }
        }

        // Where two epochs wrote at one position, the earlier one's batch was torn and the later took its place.
        let spanning =
            candidates.iter().filter(|(_, batch)| (batch.part.start..batch.part.end()).contains(&self.reader.redo));
        let mut next = spanning.map(|(key, _)| *key).max_by_key(|(_, epoch)| *epoch);
        let mut epoch = Epoch(0);
        self.batches.clear();
        while let Some((key, batch)) = next.and_then(|key| candidates.remove_entry(&key)) {
            if batch.slots.len() != batch.part.parts() as usize {
                break;
            }
            let end = batch.part.end();
            epoch = key.1;
            next = candidates.range((end, epoch)..=(end, Epoch(u32::MAX))).next_back().map(|(key, _)| *key);
            self.batches.push(batch);
        }

        let later = self.found.range(LogSlotId { epoch, number: 0 }..).filter_map(|(_, found)| found.part);
        let flushed = later.map(|part| part.flushed).fold(anchored, Lsn::max);
        let why = format!("slots are missing there, and it had been durable up to position {}", flushed.0);
        self.damage = (flushed > self.end()).then(|| self.reader.damaged(self.end(), why));
    }
}
