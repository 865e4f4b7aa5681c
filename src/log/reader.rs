//! Reads back the records of a log that [has been found](super::search).

use std::collections::BTreeMap;

use crate::base::bytes::Malformed;
use crate::base::error::{Error, Result};
use crate::device::Drive;
use crate::format::{BatchPart, LogSlot, LogSlotId, Lsn, Record, ShardId, Slot, ZoneId};

/// How many slots are asked for at once.
pub(super) const READ_AHEAD: usize = 512;
pub(super) const READ_ATTEMPTS: usize = 3;

#[derive(Clone)]
pub(super) enum Source {
    At(Slot),
    Rebuilt(Box<[u8]>),
}

// A log may be four times its shard's memory, and its `Replay` lives while recovery fills that memory.
const _: () = assert!(size_of::<BatchPart>() + size_of::<(LogSlotId, Source)>() <= 64);

/// Reads the slots of one shard's log.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub drive: &'a Drive,
    pub secret: u64,
    pub shard: ShardId,
    pub redo: Lsn,
}

impl Reader<'_> {
    pub fn damaged(&self, at: Lsn, why: impl ToString) -> Error {
        Error::damaged(format!("the log of shard {} at position {}", self.shard.0, at.0), why)
    }

    /// The bodies of these slots.
    pub async fn read(&self, wanted: &[(LogSlotId, Source)]) -> Result<Vec<Vec<u8>>> {
        let rebuilt = |source: &Source| if let Source::Rebuilt(body) = source { body.to_vec() } else { Vec::new() };
        let mut bodies: Vec<_> = wanted.iter().map(|(_, source)| rebuilt(source)).collect();
        for _ in 0..=READ_ATTEMPTS {
            let place = |index: usize| match wanted[index].1 {
                Source::At(slot) if bodies[index].is_empty() => Some((index, slot)),
                _ => None,
            };
            let (indexes, slots): (Vec<_>, Vec<_>) = (0..wanted.len()).filter_map(place).unzip();
            if slots.is_empty() {
                return Ok(bodies);
            }
            let keep = |nth: usize, bytes: &[u8]| {
                let slot =
                    LogSlot::decode(bytes, self.secret, self.shard).filter(|slot| slot.id == wanted[indexes[nth]].0);
                bodies[indexes[nth]] = slot.map_or(Vec::new(), |slot| slot.body.to_vec());
            };
            self.drive.read_each(&slots, keep).await?;
        }
        Err(self.damaged(self.redo, "a slot that could be read a moment ago no longer can; try again"))
    }
}

/// A log that has been found.
pub struct Replay<'a> {
    pub(super) reader: Reader<'a>,
    /// The first part of each whole batch from the redo position on.
    pub(super) batches: Vec<BatchPart>,
    /// The slots of all those batches, in order.
    pub(super) slots: Vec<(LogSlotId, Source)>,
    /// The position after the last whole batch.
    pub end: Lsn,
    /// For each zone, how many slots of the log it has and the offset after the last.
    pub extents: BTreeMap<ZoneId, (u32, u32)>,
    /// How many of the slots that recovery needs were damaged, and rebuilt from parity.
    pub rebuilt_slots: usize,
    /// Whether any one slot that recovery needs could still be rebuilt.
    pub has_parity: bool,
    /// The damage, if the log is known to have gone on after its last whole batch.
    pub damage: Option<Error>,
}

impl Replay<'_> {
    /// Hands `visit` the records from `from` on, a batch at a time, each with its position.
    pub async fn each_batch(
        &self,
        from: Lsn,
        mut visit: impl AsyncFnMut(&[(Lsn, Record)]) -> Result<()>,
    ) -> Result<()> {
        let slots_of = |batch: &BatchPart| batch.parts() as usize;
        let (before, mut batches) = self.batches.split_at(self.batches.partition_point(|batch| batch.end() <= from));
        let mut slots = &self.slots[before.iter().map(slots_of).sum()..];
        while !batches.is_empty() {
            let (mut slot_count, mut count) = (0, 0);
            while count < batches.len() && slot_count < READ_AHEAD {
                slot_count += slots_of(&batches[count]);
                count += 1;
            }
            let next = slots.split_off(..slot_count).expect("each batch has all its slots");
            let mut bodies = self.reader.read(next).await?.into_iter();
            for part in batches.split_off(..count).expect("`count` is within `batches`") {
                let malformed = |why: Malformed| self.reader.damaged(part.start, why);
                let mut stored = Vec::with_capacity(part.stored_len as usize);
                for body in bodies.by_ref().take(slots_of(part)) {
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
