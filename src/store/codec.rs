//! Compresses and checksums pages one by one, and undoes that.

use std::cell::{OnceCell, RefCell};

use lz4_flex::block;

use super::Copies;
use crate::base::error::{Error, Result};
use crate::base::options::Compression;
use crate::format::{Entry, History, Hotness, Location, PageId, PageKind, SLOT_BYTES, Seal, ShardId};

const ZSTD_LEVEL: i32 = 1;

/// A page as it is stored.
pub struct Sealed {
    pub id: PageId,
    pub seal: Seal,
    pub codec: Compression,
    pub mirrored: bool,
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
    /// A stored page that is to be moved as it is.
    pub fn moved(id: PageId, entry: Entry, bytes: &[u8]) -> Self {
        let location = entry.location;
        Self {
            id,
            seal: entry.seal,
            codec: location.codec(),
            mirrored: location.mirrored(),
            bytes: bytes.into(),
            lifetime: None,
            moved_from: Some(entry),
            hotness: Hotness::default(),
            history: None,
        }
    }

    pub fn charge(&self) -> u64 {
        Location::charge_for(self.bytes.len(), self.mirrored)
    }
}

pub struct Codec {
    secret: u64,
    shard: ShardId,
    compression: Compression,
    scratch: RefCell<Vec<u8>>,
    lz4_table: RefCell<block::CompressTable>,
    zstd_in: OnceCell<RefCell<zstd::bulk::Compressor<'static>>>,
    zstd_out: OnceCell<RefCell<zstd::bulk::Decompressor<'static>>>,
}

impl Codec {
    pub fn new(secret: u64, shard: ShardId, compression: Compression) -> Self {
        Self {
            secret,
            shard,
            compression,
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
        let compressed = match codec {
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
        let seal = Seal::new(self.secret, self.shard, id, stamp, stored);
        let hotness = Hotness { valid_bytes: page.len() as u16, ..Hotness::default() };
        Sealed {
            id,
            seal,
            codec,
            mirrored: copies == Copies::Two,
            bytes: stored.into(),
            lifetime: None,
            moved_from: None,
            hotness,
            history: None,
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
