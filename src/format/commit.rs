//! What the log holds of transactions that write in several shards.

use super::node::{MAX_KEY_BYTES, Overflow};
use super::{Epoch, ObjectId, ShardId};
use crate::base::bytes::{Decoded, Reader, Writer, ensure};
use crate::base::options::Engine;

/// Names one shard's part of a transaction. A shard never uses an id twice, and later ids are greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartId {
    pub epoch: Epoch,
    pub number: u64,
}

impl PartId {
    pub(super) fn encode(self, out: &mut Vec<u8>) -> &mut Vec<u8> {
        out.u32(self.epoch.0).u64(self.number)
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        Ok(Self { epoch: Epoch(from.u32()?), number: from.u64()? })
    }
}

/// A shard's promise that it has prepared its part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vote {
    pub shard: ShardId,
    pub part: PartId,
    /// All the shard's parts below this id are durably finished, so the shard will never ask about them.
    pub settled: PartId,
}

impl Vote {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.settled.encode(self.part.encode(out.u16(self.shard.0)));
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        Ok(Self { shard: ShardId(from.u16()?), part: PartId::decode(from)?, settled: PartId::decode(from)? })
    }
}

/// What a prepared part will do to one key, or what has been done to a key of an LSM table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Intent {
    pub table: ObjectId,
    pub engine: Engine,
    pub key: Vec<u8>,
    pub value: Intended,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Intended {
    Absent,
    Short(Vec<u8>),
    /// A value in overflow pages, which have been written and are scheduled to be freed until the part commits.
    Long(Overflow),
}

impl Intent {
    /// The flag for an LSM table, which is added to the byte that gives the kind of value.
    const OF_LSM: u8 = 4;

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.u16(self.table.0).u16(self.key.len() as u16).bytes(&self.key);
        let engine = if self.engine == Engine::Lsm { Self::OF_LSM } else { 0 };
        match &self.value {
            Intended::Absent => out.u8(engine),
            Intended::Short(bytes) => out.u8(engine + 1).u16(bytes.len() as u16).bytes(bytes),
            Intended::Long(overflow) => out.u8(engine + 2).bytes(&overflow.encode()),
        };
    }

    pub(super) fn decode(from: &mut Reader) -> Decoded<Self> {
        let string = |from: &mut Reader, most: usize| {
            let len = usize::from(from.u16()?);
            ensure(len <= most, "a logged key or value is too long")?;
            from.bytes(len).map(<[u8]>::to_vec)
        };
        let (table, key) = (ObjectId(from.u16()?), string(from, MAX_KEY_BYTES)?);
        let kind = from.u8()?;
        let engine = if kind & Self::OF_LSM == 0 { Engine::BTree } else { Engine::Lsm };
        let value = match kind & !Self::OF_LSM {
            0 => Intended::Absent,
            1 => Intended::Short(string(from, engine.max_inline_bytes() - key.len())?),
            kind => {
                ensure(kind == 2, "a logged value is of no known kind")?;
                Intended::Long(Overflow::decode(from.bytes(12)?)?)
            }
        };
        Ok(Self { table, engine, key, value })
    }
}
