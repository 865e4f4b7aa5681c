//! Block volumes: each request is cut at the stripes' edges and sent to their shards.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use super::catalog::Kind;
use crate::base::error::{Error, Result, check_limit};
use crate::base::keys::IntoBytes;
use crate::format::{CatalogEntry, ObjectId, SLOT_BYTES, Shape};
use crate::shard::{Access, Handle, Shard, Shards, Use};
use crate::volume::{Piece, Stripes};

const BLOCK: u64 = SLOT_BYTES as u64;

/// A thin, compressed block device. Clones are cheap, and share the volume.
///
/// A volume behaves as a drive with a volatile cache: a write is durable after the next [`Volume::flush`], or else a
/// flush starts within a second. Offsets and lengths are in bytes, and multiples of [`Volume::block_size`].
#[derive(Clone)]
pub struct Volume(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub shards: Arc<Shards>,
    name: String,
    pub handle: Handle,
    /// The volume, if the handle is that of one of its snapshots. Only the export has such handles, and only reads
    /// them.
    origin: Option<ObjectId>,
    uuid: [u8; 16],
    size: Arc<AtomicU64>,
    block_size: u32,
    pub stripes: Stripes,
    /// The number of mapped blocks in each shard, as the shard last reported it.
    mapped: Box<[AtomicU64]>,
}

impl Volume {
    /// A write that stays inside an aligned stretch of this size is all or nothing, to readers and across crashes.
    pub const ATOMIC_BYTES: usize = Shape::ATOMIC_BLOCKS as usize * SLOT_BYTES;
    /// The longest read or write.
    pub const MAX_TRANSFER_BYTES: usize = 16 << 20;

    pub(super) async fn open(shards: Arc<Shards>, name: &str, entry: CatalogEntry) -> Result<Self> {
        Self::open_view(shards, name, entry, entry).await
    }

    /// Opens `entry`, which is `volume` or one of its snapshots.
    pub(super) async fn open_view(
        shards: Arc<Shards>,
        name: &str,
        entry: CatalogEntry,
        volume: CatalogEntry,
    ) -> Result<Self> {
        let Shape::Volume { sector_bytes, stripe_blocks, .. } = volume.shape else {
            return Err(Error::damaged(format!("the catalog's entry for {name:?}"), "it is no volume's"));
        };
        let handle = Handle::from(&entry);
        let ask = async move |shard: Rc<Shard>| Ok((shard.objects.size(handle)?, shard.blocks.mapped(handle.id)));
        let answers = shards.call_all(ask).await.map_err(|error| Kind::Volume.add_name(name, error))?;
        Ok(Self(Arc::new(Inner {
            name: name.to_owned(),
            handle,
            origin: (entry.id != volume.id).then_some(volume.id),
            uuid: shards.identify(entry.uuid),
            size: answers[0].0.clone(),
            block_size: sector_bytes,
            stripes: Stripes::new(stripe_blocks, shards.len()),
            mapped: answers.iter().map(|(_, mapped)| AtomicU64::new(*mapped)).collect(),
            shards,
        })))
    }

    /// The volume's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The UUID that identifies the volume for as long as it exists.
    pub fn uuid(&self) -> [u8; 16] {
        self.0.uuid
    }

    /// The volume's size in bytes.
    pub fn size(&self) -> u64 {
        self.0.size.load(Relaxed)
    }

    /// The block size that hosts see: 4096 or 512 bytes.
    pub fn block_size(&self) -> u32 {
        self.0.block_size
    }

    /// The bytes, before compression, of the volume's 4 KiB blocks that are neither trimmed nor zeros. The figure is
    /// exact after a flush through this handle or a clone of it.
    pub fn used_bytes(&self) -> u64 {
        self.0.mapped.iter().map(|blocks| blocks.load(Relaxed)).sum::<u64>() * BLOCK
    }

    /// Reads `len` bytes at `offset`. What was never written reads as zeros.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let (id, range) = (self.0.handle.id, self.check_transfer(offset, len)?);
        let origin = self.0.origin;
        let read = |Piece { shard, offset, len }| {
            self.call(shard, Access::Read, None, async move |shard, _entered| match origin {
                None => shard.blocks.read(id, offset, len as usize).await,
                Some(volume) => Box::pin(shard.blocks.gather(volume, Some(id), offset, len as usize)).await,
            })
        };
        let mut pieces = self.0.stripes.pieces(range).peekable();
        if let Some(whole) = pieces.next_if(|piece| piece.len == len as u64) {
            return read(whole).await;
        }
        Ok(join_all(pieces.map(read)).await.into_iter().collect::<Result<Vec<_>>>()?.concat())
    }

    /// Writes `data` at `offset`. A full pool refuses with [`Error::Full`] a write that would take more room than what
    /// it replaces. A write that fails may have changed some of its aligned stretches of [`Volume::ATOMIC_BYTES`], each
    /// wholly.
    pub async fn write<D>(&self, offset: u64, data: impl IntoBytes<D>) -> Result<()> {
        self.write_as(offset, data.into_vec(), false).await
    }

    /// Writes as [`Volume::write`] does, and returns once the data is durable.
    pub async fn write_durable<D>(&self, offset: u64, data: impl IntoBytes<D>) -> Result<()> {
        self.write_as(offset, data.into_vec(), true).await
    }

    /// Writes `data` at `offset` only if `expected` is there, and says whether it did. No other change comes between
    /// the comparison and the write, which is durable. The two must have one length, and lie within an aligned stretch
    /// of [`Volume::ATOMIC_BYTES`].
    pub async fn compare_and_write<E, D>(
        &self,
        offset: u64,
        expected: impl IntoBytes<E>,
        data: impl IntoBytes<D>,
    ) -> Result<bool> {
        let (id, expected, data) = (self.0.handle.id, expected.into_vec(), data.into_vec());
        let range = self.check_range(offset, data.len() as u64)?;
        if expected.len() != data.len() || !Self::is_atomic(&range) {
            return Err(Error::Invalid(format!(
                "cannot compare {} bytes and write {} at {offset}; give both one length, within an aligned 64KiB",
                expected.len(),
                data.len()
            )));
        }
        let Some(Piece { shard, offset, .. }) = self.0.stripes.pieces(range).next() else { return Ok(true) };
        let write =
            async move |shard: Rc<Shard>, entered| shard.write(entered, (id, offset), data, Some(expected), true).await;
        self.change_one(shard, Access::Write, None, write).await
    }

    /// Whether these bytes lie within an aligned stretch of [`Volume::ATOMIC_BYTES`].
    pub(crate) fn is_atomic(range: &Range<u64>) -> bool {
        range.end - range.start <= Self::ATOMIC_BYTES as u64 - range.start % Self::ATOMIC_BYTES as u64
    }

    pub(crate) fn is_snapshot(&self) -> bool {
        self.0.origin.is_some()
    }

    /// Makes every write and trim that has finished durable.
    pub async fn flush(&self) -> Result<()> {
        let flush = async |shard: Rc<Shard>, _entered| {
            shard.blocks.flush().await;
            Ok(())
        };
        self.change(Access::Read, None, (0..self.0.shards.len()).map(|shard| (shard, flush))).await
    }

    /// Makes a range read as zeros, and frees its room. A trim takes time in proportion to the blocks that were mapped
    /// there, and works in a full pool.
    pub async fn trim(&self, offset: u64, len: u64) -> Result<()> {
        let (id, range) = (self.0.handle.id, self.check_range(offset, len)?);
        let start = range.start.next_multiple_of(BLOCK).min(range.end);
        let end = (range.end / BLOCK * BLOCK).max(start);
        let trim = |Piece { shard, offset, len }| {
            (shard, async move |shard: Rc<Shard>, entered| shard.trim(entered, id, offset, len).await)
        };
        self.change(Access::Write, None, self.0.stripes.shares(start..end).map(trim)).await?;
        for edge in [range.start..start, end..range.end] {
            self.write(edge.start, vec![0; (edge.end - edge.start) as usize]).await?;
        }
        Ok(())
    }

    pub(crate) async fn write_as(&self, offset: u64, data: Vec<u8>, durable: bool) -> Result<()> {
        let (id, range) = (self.0.handle.id, self.check_transfer(offset, data.len())?);
        let write = |offset, piece| {
            async move |shard: Rc<Shard>, entered| {
                shard.write(entered, (id, offset), piece, None, durable).await.map(drop)
            }
        };
        let mut pieces = self.0.stripes.pieces(range).peekable();
        if let Some(whole) = pieces.next_if(|piece| piece.len == data.len() as u64) {
            return self.change_one(whole.shard, Access::Write, None, write(whole.offset, data)).await;
        }
        let mut rest = &data[..];
        let cut = |Piece { shard, offset, len }| {
            (shard, write(offset, rest.split_off(..len as usize).expect("the pieces add up to the data").to_vec()))
        };
        self.change(Access::Write, None, pieces.map(cut)).await
    }

    /// Runs `work` on a shard once the call has entered this volume, and `source` for reading. The call enters both at
    /// one moment, as waiting with one in hand could deadlock.
    async fn call<R, W, F>(&self, shard: usize, access: Access, source: Option<Handle>, mut work: W) -> Result<R>
    where
        R: Send + 'static,
        W: FnOnce(Rc<Shard>, Use) -> F + Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        let handle = self.0.handle;
        loop {
            let enter = async move |shard: Rc<Shard>| {
                let source = source.map(|source| shard.objects.try_enter(source, Access::Read)).transpose()?;
                match (shard.objects.try_enter(handle, access)?, source.transpose()) {
                    (Ok(entered), Ok(_source)) => work(shard, entered).await.map(Ok),
                    (Err(release), _) | (_, Err(release)) => Ok(Err((work, release))),
                }
            };
            match self.0.shards.call(shard, enter).await.map_err(|error| Kind::Volume.add_name(&self.0.name, error))? {
                Ok(result) => return Ok(result),
                Err((paused, release)) => {
                    work = paused;
                    _ = release.await;
                }
            }
        }
    }

    /// Runs a call on a shard, and notes how many of the volume's blocks the shard has mapped afterwards.
    async fn change_one<R, W, F>(&self, shard: usize, access: Access, source: Option<Handle>, work: W) -> Result<R>
    where
        R: Send + 'static,
        W: FnOnce(Rc<Shard>, Use) -> F + Send + 'static,
        F: Future<Output = Result<R>> + 'static,
    {
        assert!(access == Access::Read || !self.is_snapshot(), "a snapshot never changes");
        let id = self.0.handle.id;
        let count = async move |shard: Rc<Shard>, entered| {
            work(shard.clone(), entered).await.map(|result| (result, shard.blocks.mapped(id)))
        };
        let (result, mapped) = self.call(shard, access, source, count).await?;
        self.0.mapped[shard].store(mapped, Relaxed);
        Ok(result)
    }

    pub(super) fn change<W, F>(
        &self,
        access: Access,
        source: Option<Handle>,
        calls: impl Iterator<Item = (usize, W)>,
    ) -> impl Future<Output = Result<()>>
    where
        W: FnOnce(Rc<Shard>, Use) -> F + Send + 'static,
        F: Future<Output = Result<()>> + 'static,
    {
        let calls = join_all(calls.map(|(shard, work)| self.change_one(shard, access, source, work)));
        async { calls.await.into_iter().collect() }
    }

    fn check_transfer(&self, offset: u64, len: usize) -> Result<Range<u64>> {
        check_limit("the transfer's length in bytes", len as u64, Self::MAX_TRANSFER_BYTES as u64)?;
        self.check_range(offset, len as u64)
    }

    pub(super) fn check_range(&self, offset: u64, len: u64) -> Result<Range<u64>> {
        let (Inner { name, block_size, .. }, size) = (&*self.0, self.size());
        if !(offset | len).is_multiple_of((*block_size).into()) {
            return Err(Error::Invalid(format!(
                "{len} bytes at {offset} are not whole blocks of volume {name:?}, which has {block_size} bytes in each"
            )));
        }
        match offset.checked_add(len) {
            Some(end) if end <= size => Ok(offset..end),
            _ => {
                Err(Error::Invalid(format!("{len} bytes at {offset} reach beyond the {size} bytes of volume {name:?}")))
            }
        }
    }
}

impl std::fmt::Debug for Volume {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Volume").field(&self.0.name).finish()
    }
}
