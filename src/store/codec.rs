//! Compresses and checksums pages one by one, and undoes that.

use std::cell::{OnceCell, RefCell};

use lz4_flex::block;

use super::Copies;
use super::noise::Streak;
use crate::base::error::{Error, Result};
use crate::base::options::Compression;
use crate::format::{Entry, History, Hotness, Lie, PageId, PageKind, SLOT_BYTES, Seal, ShardId};

const ZSTD_LEVEL: i32 = 1;

/// A page as it is stored.
pub struct Sealed {
    pub id: PageId,
    pub seal: Seal,
    pub codec: Compression,
    pub lie: Lie,
    pub bytes: Box<[u8]>,
    /// For how many of the shard's page writes the page's writer expects it to stay live. Set this before the page is
    /// placed, if the writer knows better than the page's history would tell: placement then keeps like lifetimes
    /// together.
    pub lifetime: Option<u32>,
    /// The page's present entry, if the page is only being moved and is no new version.
    pub(super) moved_from: Option<Entry>,
    pub(super) hotness: Hotness,
    pub(super) history: Option<History>,
}

impl Sealed {
    pub fn charge(&self) -> u64 {
        self.lie.charge(self.bytes.len())
    }
}

pub struct Codec {
    pub(super) secret: u64,
    pub(super) shard: ShardId,
    compression: Compression,
    /// Whether the drive's writes and zones are long enough for a run of packed pages.
    packs: bool,
    noise: Streak,
    scratch: RefCell<Vec<u8>>,
    lz4_table: RefCell<block::CompressTable>,
    zstd_in: OnceCell<RefCell<zstd::bulk::Compressor<'static>>>,
    zstd_out: OnceCell<RefCell<zstd::bulk::Decompressor<'static>>>,
}

impl Codec {
    pub fn new(secret: u64, shard: ShardId, compression: Compression, packs: bool) -> Self {
        Self {
            secret,
            shard,
            compression,
            packs,
            noise: Streak::default(),
            scratch: RefCell::new(vec![0; 2 * PageKind::Items.max_bytes()]),
            lz4_table: RefCell::new(block::CompressTable::small()),
            zstd_in: OnceCell::new(),
            zstd_out: OnceCell::new(),
        }
    }

    pub fn seal(&self, id: PageId, stamp: u32, page: &[u8], copies: Copies) -> Sealed {
        assert!((1..=id.kind().max_bytes()).contains(&page.len()));
        // Pages of the map and summaries are often mostly zeros, whatever the users' pages are.
        let codec = if id.kind().is_metadata() { Compression::Lz4 } else { self.compression };
        // A page of the map is read often, and is worth decompressing only if that lets it share its slot.
        let is_of_map = matches!(id.kind(), PageKind::Map | PageKind::Delta);
        let longest = if is_of_map { (page.len() / 4 * 3).min(SLOT_BYTES / 2) } else { page.len() };
        let mut scratch = self.scratch.borrow_mut();
        let block = page.try_into().ok().filter(|_| matches!(id.kind(), PageKind::Block | PageKind::Overflow));
        let compressed = match codec {
            _ if block.is_some_and(|block| !self.noise.is_worth_trying(block)) => None,
            Compression::None => None,
            Compression::Lz4 => {
                block::compress_into_with_table(page, &mut scratch, &mut self.lz4_table.borrow_mut()).ok()
            }
            Compression::Zstd => {
                let new = || RefCell::new(zstd::bulk::Compressor::new(ZSTD_LEVEL).expect("the level is valid"));
                self.zstd_in.get_or_init(new).borrow_mut().compress_to_buffer(page, &mut scratch[..]).ok()
            }
        };
        let (codec, stored) = match compressed {
            Some(len) if len < longest => (codec, &scratch[..len]),
            _ => (Compression::None, page),
        };
        if block.is_some() {
            self.noise.note(codec != Compression::None);
        }
        let seal = Seal::new(self.secret, self.shard, id, stamp, stored);
        let hotness = Hotness { valid_bytes: page.len() as u16, ..Hotness::default() };
        Sealed {
            id,
            seal,
            codec,
            lie: self.lie(id, stored.len(), copies),
            bytes: stored.into(),
            lifetime: None,
            moved_from: None,
            hotness,
            history: None,
        }
    }

    /// A stored page that is to be moved as it is.
    pub fn moved(&self, id: PageId, entry: Entry, bytes: &[u8]) -> Sealed {
        let copies = if entry.location.lie() == Lie::Mirrored { Copies::Two } else { Copies::One };
        Sealed {
            id,
            seal: entry.seal,
            codec: entry.location.codec(),
            // A move must not raise the charge, even if the drive's writes have become shorter since.
            lie: if entry.location.lie() == Lie::Packed { Lie::Packed } else { self.lie(id, bytes.len(), copies) },
            bytes: bytes.into(),
            lifetime: None,
            moved_from: Some(entry),
            hotness: Hotness::default(),
            history: None,
        }
    }

    /// A volume's block is packed if it then takes less room. A table's page never is, as it is read alone and often.
    fn lie(&self, id: PageId, len: usize, copies: Copies) -> Lie {
        let is_block = matches!(id.kind(), PageKind::Block | PageKind::Shared | PageKind::Granted);
        match copies {
            Copies::Two => Lie::Mirrored,
            Copies::One if self.packs && is_block && Lie::Packed.charge(len) < Lie::Plain.charge(len) => Lie::Packed,
            Copies::One => Lie::Plain,
        }
    }

    pub fn is_intact(&self, id: PageId, seal: Seal, stored: &[u8]) -> bool {
        Seal::new(self.secret, self.shard, id, seal.stamp, stored) == seal
    }

    pub fn rename(&self, seal: Seal, from: PageId, to: PageId) -> Seal {
        seal.renamed(self.secret, self.shard, from, to)
    }

    pub fn restore(&self, id: PageId, codec: Compression, stored: &[u8]) -> Result<Vec<u8>> {
        if codec == Compression::None && stored.len() <= id.kind().max_bytes() {
            return Ok(stored.to_vec());
        }
        let mut page = vec![0; id.kind().max_bytes()];
        let len = self.expand(id, codec, stored, &mut page)?;
        page.truncate(len);
        Ok(page)
    }

    /// Restores a page into `page`, and returns its length.
    pub fn expand(&self, id: PageId, codec: Compression, stored: &[u8], page: &mut [u8]) -> Result<usize> {
        let len = match codec {
            Compression::None => {
                page.get_mut(..stored.len()).map(|page| page.copy_from_slice(stored)).map(|()| stored.len())
            }
            Compression::Lz4 => block::decompress_into(stored, page).ok(),
            Compression::Zstd => {
                self.zstd_out.get_or_init(RefCell::default).borrow_mut().decompress_to_buffer(stored, page).ok()
            }
        };
        len.ok_or_else(|| self.damaged(id, "it does not decompress"))
    }

    pub fn damaged(&self, id: PageId, why: impl ToString) -> Error {
        Error::damaged(format!("{id} in shard {}", self.shard.0), why)
    }
}
