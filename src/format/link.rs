//! Links: map entries that give no location. A link is a further name of a page, a shared page's reference count, or a
//! hole. This file has their encoding, and `store/edit.rs` keeps the counts.

use super::{Entry, ObjectId, PageId, PageKind, ShardId};
use crate::base::bytes::{Decoded, Malformed, Reader, Writer, ensure};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Link {
    /// In a snapshot, a block that was zeros.
    Hole,
    /// A name of this shard's shared page of that number.
    Shared(u64),
    /// A remote reference: a name of a page that the shard `owner` has granted under the reference id `ref_id`.
    Remote { owner: ShardId, ref_id: u64 },
    /// The reference count that stands beside a shared page: how many names the page has.
    RefCount(u64),
}

/// A [`Link`] as it is stored. From bit 0: a number (44), a shard (16), the variant (2), and the kind of entry, 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkBits(u64);

const KIND: u64 = 2;
const NUMBER: u64 = PageId::INDEXES - 1;

impl Link {
    /// How many pages a shard can come to share, ever.
    pub const MOST_SHARED: u64 = PageId::INDEXES / 2;

    /// The ids of a shared page's entry and of its reference count. The ids are neighbours, so that one map page has
    /// both.
    pub fn shared_ids(number: u64) -> (PageId, PageId) {
        let id = |index| PageId::new(PageKind::Shared, ObjectId(0), index);
        (id(2 * number), id(2 * number + 1))
    }

    /// The name that a page's owner keeps for a referrer.
    pub fn granted_id(referrer: ShardId, ref_id: u64) -> PageId {
        PageId::new(PageKind::Granted, ObjectId(referrer.0), ref_id)
    }

    /// The link as it is stored. A number is stored as its distance from `base`, so that the names of a run of pages
    /// are all alike, and compress.
    fn bits(self, base: u64) -> u64 {
        let (variant, shard, number) = match self {
            Self::Hole => (0, 0, 0),
            Self::Shared(number) => (1, 0, number.wrapping_sub(base)),
            Self::Remote { owner, ref_id } => (2, owner.0, ref_id.wrapping_sub(base)),
            Self::RefCount(count) => (3, 0, count),
        };
        KIND << 62 | variant << 60 | u64::from(shard) << 44 | number & NUMBER
    }

    fn from_bits(bits: u64, base: u64) -> Self {
        let number = bits.wrapping_add(base) & NUMBER;
        match bits >> 60 & 3 {
            0 => Self::Hole,
            1 => Self::Shared(number),
            2 => Self::Remote { owner: ShardId((bits >> 44) as u16), ref_id: number },
            _ => Self::RefCount(bits & NUMBER),
        }
    }

    pub(super) fn encode(link: Option<Self>, base: u64, out: &mut Vec<u8>) {
        out.u64(link.map_or(0, |link| link.bits(base)));
    }

    pub(super) fn decode(from: &mut Reader, base: u64) -> Decoded<Option<Self>> {
        let bits = from.u64()?;
        match Self::from_bits(bits, base) {
            _ if bits == 0 => Ok(None),
            Self::Shared(Self::MOST_SHARED..) | Self::RefCount(0) => Err(Malformed("a link is out of range")),
            link => ensure(link.bits(base) == bits, "a link is of no known kind").map(|()| Some(link)),
        }
    }
}

/// What the map has for an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Page(Entry),
    Link(LinkBits),
}

const _: () = assert!(size_of::<Target>() == Entry::BYTES);

impl From<Link> for Target {
    fn from(link: Link) -> Self {
        Self::Link(LinkBits(link.bits(0)))
    }
}

impl Target {
    pub fn page(self) -> Option<Entry> {
        if let Self::Page(entry) = self { Some(entry) } else { None }
    }

    pub fn link(self) -> Option<Link> {
        if let Self::Link(LinkBits(bits)) = self { Some(Link::from_bits(bits, 0)) } else { None }
    }

    /// The bytes that stand for this target at `place` in a map page.
    pub(super) fn to_bytes(self, place: u8) -> [u8; Entry::BYTES] {
        match self {
            Self::Page(entry) => entry.to_bytes(),
            Self::Link(LinkBits(bits)) => u128::from(Link::from_bits(bits, 0).bits(place.into())).to_le_bytes(),
        }
    }

    #[inline]
    pub(super) fn decode(bytes: &[u8; Entry::BYTES], place: u8) -> Decoded<Option<Self>> {
        if u64::from(bytes[7] >> 6) != KIND {
            return Ok(Entry::from_bytes(*bytes)?.map(Self::Page));
        }
        let mut from = Reader(bytes);
        let link = Link::decode(&mut from, place.into())?;
        ensure(from.u64()? == 0, "a link has a checksum").map(|()| link.map(Self::from))
    }
}

/// One change to a link in the map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Linking {
    pub id: PageId,
    pub new: Option<Link>,
    /// Whether the id had a link before.
    pub replaces: bool,
}

impl Linking {
    /// Encodes a list of changes. Each id is stored as its distance from the id before.
    pub(super) fn encode_all(linkings: &[Self], out: &mut Vec<u8>) {
        out.count(linkings.len());
        let mut last = 0;
        for &Self { id, new, replaces } in linkings {
            out.u64(id.0.wrapping_sub(std::mem::replace(&mut last, id.0))).u8(replaces.into());
            Link::encode(new, id.index(), out);
        }
    }

    pub(super) fn decode_all(from: &mut Reader) -> Decoded<Vec<Self>> {
        let mut last = 0u64;
        from.list(|from| {
            last = last.wrapping_add(from.u64()?);
            let (id, replaces) = (PageId::checked(last)?, from.u8()?);
            ensure(id.level() == 0 && replaces < 2, "a link stands where none can")?;
            Ok(Self { id, new: Link::decode(from, id.index())?, replaces: replaces == 1 })
        })
    }
}
