//! Finds a shard's log after a stop or a crash, reads it back, and writes nothing.
//!
//! The log ends at the first batch that is not whole. Such a batch is a torn tail only if nothing says that the log was
//! ever durable beyond it. Otherwise it is damage, and is never passed over in silence.

use std::collections::BTreeMap;

use crate::base::bytes::Malformed;
use crate::base::error::{Error, Result};
use crate::device::Drive;
use crate::format::{BatchPart, Epoch, Layout, LogHead, LogSlot, LogSlotId, Lsn, Record, ShardId, Slot, ZoneId};

/// How many slots are asked for at once.
const READ_AHEAD: usize = 512;
const READ_ATTEMPTS: usize = 3;

#[derive(Clone)]
enum Source {
    At(Slot),
    Rebuilt(Vec<u8>),
}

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

/// A log that has been found.
pub struct Replay<'a> {
    drive: &'a Drive,
    layout: Layout,
    secret: u64,
    shard: ShardId,
    redo: Lsn,
    found: BTreeMap<LogSlotId, Found>,
    batches: Vec<Batch>,
    /// The damage, if the log is known to have gone on after its last whole batch.
    pub damage: Option<Error>,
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
        let (found, batches) = Default::default();
        let mut replay = Self { drive, layout, secret, shard, redo: head.redo, found, batches, damage: None };
        if head.zones.iter().any(|zone| !layout.is_data_zone(zone.id)) {
            return Err(replay.damaged(head.redo, "the anchor names a zone outside the pool"));
        }
        let mut zones = &head.zones[..];
        // A slot that was misread once must not pass for the log's end, so what follows the end is searched again.
        for _ in 0..READ_ATTEMPTS {
            let known = replay.found.len();
            for zone in zones {
                replay.search(zone.id, written(zone.id)).await?;
            }
            drive.expect_readable().await?;
            replay.rebuild().await?;
            replay.chain(head.flushed);
            if replay.found.len() == known && replay.damage.is_none() {
                break;
            }
            let last = replay.batches.last().and_then(|batch| replay.zone_of(batch.slots[0]));
            let from = head.zones.iter().position(|zone| Some(zone.id) == last && replay.damage.is_none());
            zones = &head.zones[from.unwrap_or(0)..];
        }
        Ok(replay)
    }

    pub fn end(&self) -> Lsn {
        self.batches.last().map_or(self.redo, |batch| batch.part.end())
    }

    fn zone_of(&self, id: LogSlotId) -> Option<ZoneId> {
        let Source::At(slot) = self.found[&id].source else { return None };
        Some(self.layout.locate(slot).0)
    }

    /// For each zone, how many slots of the log it has and the offset after the last. Older slots are left out, as
    /// they may stem from the zone's last use.
    pub fn extent_of_zones(&self) -> BTreeMap<ZoneId, (u32, u32)> {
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

    /// How many of the slots that recovery needs were damaged, and rebuilt from parity.
    pub fn rebuilt_slots(&self) -> usize {
        self.batches.iter().flat_map(|batch| &batch.slots).filter(|&&id| self.zone_of(id).is_none()).count()
    }

    /// Whether any one slot that recovery needs could still be rebuilt.
    pub fn has_parity(&self) -> bool {
        let is_covered = |id: &LogSlotId| {
            let next_parity = self.found.range(id..).find(|(_, found)| found.covers > 0);
            next_parity.is_some_and(|(parity, found)| {
                parity.epoch == id.epoch && parity.number - u64::from(found.covers) <= id.number
            })
        };
        self.rebuilt_slots() == 0 && self.batches.iter().flat_map(|batch| &batch.slots).all(is_covered)
    }

    fn damaged(&self, at: Lsn, why: impl ToString) -> Error {
        Error::damaged(format!("the log of shard {} at position {}", self.shard.0, at.0), why)
    }

    async fn search(&mut self, zone: ZoneId, written: u32) -> Result<()> {
        for from in (0..written).step_by(READ_AHEAD) {
            let offsets = (from..written).take(READ_AHEAD);
            let slots: Vec<_> = offsets.map(|offset| self.layout.start(zone).plus(offset)).collect();
            let note = |index: usize, bytes: &[u8]| {
                let Some(slot) = LogSlot::decode(bytes, self.secret, self.shard) else { return };
                let part = BatchPart::decode(slot.body).ok().filter(|_| slot.covers == 0).map(|(part, _)| part);
                if slot.covers > 0 || part.is_some() {
                    self.found.insert(slot.id, Found { source: Source::At(slots[index]), covers: slot.covers, part });
                }
            };
            self.drive.read_each(&slots, note).await?;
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
                self.read(&present).await?.iter().for_each(|other| LogSlot::add_to_parity(&mut body, other));
                if let Ok((part, _)) = BatchPart::decode(&body) {
                    self.found.insert(missing, Found { source: Source::Rebuilt(body), covers: 0, part: Some(part) });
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
        let spanning = candidates.iter().filter(|(_, batch)| (batch.part.start..batch.part.end()).contains(&self.redo));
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
        self.damage = (flushed > self.end()).then(|| self.damaged(self.end(), why));
    }

    /// The bodies of these slots.
    async fn read(&self, ids: &[LogSlotId]) -> Result<Vec<Vec<u8>>> {
        let rebuilt = |id| if let Source::Rebuilt(body) = &self.found[id].source { body.clone() } else { Vec::new() };
        let mut bodies: Vec<_> = ids.iter().map(rebuilt).collect();
        for _ in 0..=READ_ATTEMPTS {
            let place = |index: usize| match self.found[&ids[index]].source {
                Source::At(slot) if bodies[index].is_empty() => Some((index, slot)),
                _ => None,
            };
            let (indexes, slots): (Vec<_>, Vec<_>) = (0..ids.len()).filter_map(place).unzip();
            if slots.is_empty() {
                return Ok(bodies);
            }
            let keep = |nth: usize, bytes: &[u8]| {
                let slot = LogSlot::decode(bytes, self.secret, self.shard).filter(|slot| slot.id == ids[indexes[nth]]);
                bodies[indexes[nth]] = slot.map_or(Vec::new(), |slot| slot.body.to_vec());
            };
            self.drive.read_each(&slots, keep).await?;
        }
        Err(self.damaged(self.redo, "a slot that could be read a moment ago no longer can; try again"))
    }

    /// Hands `visit` the records from `from` on, a batch at a time, each with its position.
    pub async fn each_batch(
        &self,
        from: Lsn,
        mut visit: impl AsyncFnMut(&[(Lsn, Record)]) -> Result<()>,
    ) -> Result<()> {
        let mut batches = &self.batches[self.batches.partition_point(|batch| batch.part.end() <= from)..];
        while !batches.is_empty() {
            let (mut ids, mut count) = (Vec::new(), 0);
            while count < batches.len() && ids.len() < READ_AHEAD {
                ids.extend(&batches[count].slots);
                count += 1;
            }
            let mut bodies = self.read(&ids).await?.into_iter();
            for Batch { part, slots } in batches.split_off(..count).expect("`count` is within `batches`") {
                let malformed = |why: Malformed| self.damaged(part.start, why);
                let mut stored = Vec::with_capacity(part.stored_len as usize);
                for body in bodies.by_ref().take(slots.len()) {
                    stored.extend_from_slice(BatchPart::decode(&body).map_err(malformed)?.1);
                }
                let bytes = part.decompress(stored).map_err(malformed)?;
                let (mut rest, mut records) = (&bytes[..], Vec::new());
                while !rest.is_empty() {
                    let at = Lsn(part.start.0 + (bytes.len() - rest.len()) as u64);
                    let record = Record::decode(&mut rest).map_err(malformed)?;
                    records.extend((at >= from).then_some((at, record)));
                }
                visit(&records).await?;
            }
        }
        Ok(())
    }
}
