//! One slot of a shard's log. Each slot is whole in itself, so slots may land in any order and among other pages.
//!
//! Records are written in batches, compressed together and cut into parts. A batch counts whole or not at all.
//! After at most [`LogSlot::STRIPE`] parts comes their parity, from which any one of them can be rebuilt.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{Epoch, Lsn, SLOT_BYTES, ShardId};
use crate::base::bytes::{Decoded, Malformed, ensure};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    /// The CRC-32 of the rest of the slot.
    checksum: U32,
    epoch: U32,
    /// The pool's secret. No host knows it, so no host's data can pass for a log slot.
    secret: U64,
    number: U64,
    shard: U16,
    /// 0 for a part. For parity, how many slots before this one the parity covers.
    covers: U16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct PartHeader {
    start: U64,
    flushed: U64,
    raw_len: U32,
    stored_len: U32,
    index: U32,
}

const _: () = assert!(size_of::<Header>() == 28 && size_of::<PartHeader>() == 28);

/// Slots are numbered from 0 in each epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogSlotId {
    pub epoch: Epoch,
    pub number: u64,
}

pub struct LogSlot<'a> {
    pub id: LogSlotId,
    pub covers: u16,
    /// A [`BatchPart`], or for parity the exclusive or of the bodies that it covers.
    pub body: &'a [u8],
}

impl<'a> LogSlot<'a> {
    pub const STRIPE: u16 = 32;
    pub const BODY_BYTES: usize = SLOT_BYTES - size_of::<Header>();

    pub fn encode(&self, secret: u64, shard: ShardId, out: &mut Vec<u8>) {
        let header = Header {
            checksum: 0.into(),
            epoch: self.id.epoch.0.into(),
            secret: secret.into(),
            number: self.id.number.into(),
            shard: shard.0.into(),
            covers: self.covers.into(),
        };
        assert_eq!(self.body.len(), Self::BODY_BYTES);
        let start = out.len();
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(self.body);
        let (checksum, rest) = out[start..].split_at_mut(4);
        checksum.copy_from_slice(&crc32fast::hash(rest).to_le_bytes());
    }

    /// Decodes a slot. Returns `None` for anything but an intact log slot of this pool and shard.
    pub fn decode(slot: &'a [u8], secret: u64, shard: ShardId) -> Option<Self> {
        let (header, body) = Header::ref_from_prefix(slot).ok()?;
        let (number, covers) = (header.number.get(), header.covers.get());
        let intact = header.secret.get() == secret
            && header.shard.get() == shard.0
            && body.len() == Self::BODY_BYTES
            && covers <= Self::STRIPE
            && u64::from(covers) <= number
            && header.checksum.get() == crc32fast::hash(&slot[4..]);
        intact.then_some(Self { id: LogSlotId { epoch: Epoch(header.epoch.get()), number }, covers, body })
    }

    pub fn add_to_parity(parity: &mut [u8], body: &[u8]) {
        parity.iter_mut().zip(body).for_each(|(sum, byte)| *sum ^= byte);
    }
}

/// The header that says which piece of which batch follows it in a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchPart {
    pub start: Lsn,
    /// The log was durable up to this position when the batch was written. A gap before this position is damage, not a
    /// torn tail.
    pub flushed: Lsn,
    pub raw_len: u32,
    /// The batch's length as stored, which is below `raw_len` if the batch is compressed, with LZ4.
    pub stored_len: u32,
    pub index: u32,
}

impl BatchPart {
    pub const PAYLOAD_BYTES: usize = LogSlot::BODY_BYTES - size_of::<PartHeader>();
    /// The longest batch. The checkpoint of a shard with the most zones must fit.
    pub const MAX_BATCH_BYTES: u32 = 256 << 20;

    pub fn end(&self) -> Lsn {
        Lsn(self.start.0 + u64::from(self.raw_len))
    }

    pub fn parts(&self) -> u32 {
        self.stored_len.div_ceil(Self::PAYLOAD_BYTES as u32)
    }

    pub fn encode(&self, payload: &[u8]) -> [u8; LogSlot::BODY_BYTES] {
        let header = PartHeader {
            start: self.start.0.into(),
            flushed: self.flushed.0.into(),
            raw_len: self.raw_len.into(),
            stored_len: self.stored_len.into(),
            index: self.index.into(),
        };
        let mut body = [0; LogSlot::BODY_BYTES];
        let (front, back) = body.split_at_mut(size_of::<PartHeader>());
        front.copy_from_slice(header.as_bytes());
        back[..payload.len()].copy_from_slice(payload);
        body
    }

    /// Decodes a slot's body into the part and its payload.
    pub fn decode(body: &[u8]) -> Decoded<(Self, &[u8])> {
        let (header, rest) = PartHeader::ref_from_prefix(body).map_err(|_| Malformed("it ends too early"))?;
        let part = Self {
            start: Lsn(header.start.get()),
            flushed: Lsn(header.flushed.get()),
            raw_len: header.raw_len.get(),
            stored_len: header.stored_len.get(),
            index: header.index.get(),
        };
        ensure(part.flushed <= part.start && part.start.0 < 1 << 63, "a batch's position is out of range")?;
        ensure(part.stored_len <= part.raw_len && part.raw_len <= Self::MAX_BATCH_BYTES, "a batch is too long")?;
        ensure(part.raw_len / 256 <= part.stored_len, "a batch is shorter than LZ4 can make it")?;
        ensure(part.index < part.parts(), "a part lies beyond its batch")?;
        let len = (part.stored_len as usize - part.index as usize * Self::PAYLOAD_BYTES).min(Self::PAYLOAD_BYTES);
        Ok((part, rest.get(..len).ok_or(Malformed("it ends too early"))?))
    }

    pub fn compress(records: Vec<u8>) -> Vec<u8> {
        // A batch that fits one slot would gain nothing.
        if records.len() <= Self::PAYLOAD_BYTES {
            return records;
        }
        let compressed = lz4_flex::block::compress(&records);
        if compressed.len() < records.len() { compressed } else { records }
    }

    /// The batch's records. `stored` is the payloads of all parts of the batch.
    pub fn decompress(&self, stored: Vec<u8>) -> Decoded<Vec<u8>> {
        if self.stored_len == self.raw_len {
            return Ok(stored);
        }
        let mut records = vec![0; self.raw_len as usize];
        let len = lz4_flex::block::decompress_into(&stored, &mut records).ok();
        ensure(len == Some(records.len()), "a batch does not decompress").map(|()| records)
    }
}
