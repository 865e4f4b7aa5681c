//! One shard's part of every volume.
//!
//! A write is compressed into a buffer and acknowledged from there, as by a drive with a volatile cache. Blocks of
//! zeros are unmapped. Snapshots are [`Layers`], and copies share pages, across shards by remote references.
//!
//! # Invariants
//!
//! 1. A write to one stripe is all or nothing, to readers and across crashes: its whole blocks enter the buffer at one
//!    moment, and are mapped in one piece of the log.
//! 2. Writes and trims whose blocks overlap take effect in the order of their calls. A copy joins that order once it
//!    has found its sources.
//! 3. The buffer's batches are mapped in order, and a block is read from the buffer until its batch is mapped. A trim
//!    or a copy changes the map only where the buffer has no block.
//! 4. A volume's block changes only through [`Layers`], which first gives the old one to the newest snapshot.
//! 5. The id of a remote reference is never used twice, and is in the ledger, durably, before another shard sees it.
//!    The reference is released only after its name is gone for good.
//! 6. A flush returns only once recovery would find every earlier change to a block: in the log, or by trailers that
//!    follow it without a gap.

mod audit;
mod buffer;
mod copy;
mod layers;
mod order;
mod remote_refs;
mod roll_forward;
mod snapshots;
mod stripes;
mod watch;

use std::rc::Rc;

pub use buffer::Buffer;
pub use copy::Run;
pub use layers::Layers;
use order::{Order, Turn};
pub use roll_forward::{RollForward, Rolled};
pub use stripes::{Piece, Stripes};

use crate::base::error::Result;
use crate::format::{Link, ObjectId, PageId, PageKind, PageRange, SLOT_BYTES, Shape, ShardId, Target};
use crate::reactor::{Mailbox, Reactor, Semaphore};
use crate::store::{Copies, Edit, Pins, Sealed, Store};

/// How many copies one shard works on at once.
const COPIES: usize = 4;

pub struct Blocks {
    pub buffer: Buffer,
    pub layers: Layers,
    store: Rc<Store>,
    reactor: Rc<Reactor>,
    order: Order,
    shard: ShardId,
    /// Every shard's `Blocks`, by shard.
    peers: Vec<Mailbox<Self>>,
    copying: Semaphore,
}

/// A write that is compressed and has its turn, and lacks only admission.
pub struct Prepared<'a> {
    /// By how much the write would raise the pool's charge.
    pub growth: u64,
    blocks: Vec<(PageId, Option<Sealed>)>,
    pins: Pins,
    _turn: Turn<'a>,
}

pub fn block_id(volume: ObjectId, index: u64) -> PageId {
    PageId::new(PageKind::Block, volume, index)
}

/// The blocks that hold these bytes of the shard's part of a volume.
pub fn blocks_of(volume: ObjectId, offset: u64, len: u64) -> PageRange {
    let first = offset / SLOT_BYTES as u64;
    PageRange { first: block_id(volume, first), count: (offset + len).div_ceil(SLOT_BYTES as u64) - first }
}

impl Blocks {
    pub fn new(
        store: Rc<Store>,
        reactor: Rc<Reactor>,
        shard: ShardId,
        peers: Vec<Mailbox<Self>>,
        is_eager: bool,
    ) -> Self {
        let (buffer, copying) = (Buffer::new(store.clone(), is_eager), Semaphore::new(COPIES));
        Self { buffer, layers: Layers::default(), store, reactor, order: Order::default(), shard, peers, copying }
    }

    /// Bytes of one stripe, as they were at one moment.
    pub async fn read(self: &Rc<Self>, volume: ObjectId, offset: u64, len: usize) -> Result<Vec<u8>> {
        let blocks = blocks_of(volume, offset, len as u64);
        // Most reads are of one whole block that has a page of its own.
        if (blocks.count, len) == (1, SLOT_BYTES)
            && self.buffer.get(blocks.first).is_none()
            && let Some(entry) = self.store.entry_for_user(blocks.first)
        {
            let block = self.store.read_entry(blocks.first, entry).await?;
            return if block.len() == len {
                Ok(block)
            } else {
                Err(self.store.damaged(blocks.first, "it is too short"))
            };
        }
        Box::pin(self.gather(volume, None, offset, len)).await
    }

    /// Reads as [`Self::read`] does, from the volume or from one of its snapshots.
    pub async fn gather(
        self: &Rc<Self>,
        volume: ObjectId,
        snapshot: Option<ObjectId>,
        offset: u64,
        len: usize,
    ) -> Result<Vec<u8>> {
        let blocks = blocks_of(volume, offset, len as u64);
        let mut remote_before = Vec::new();
        loop {
            let look_up = |edit: &mut Edit| {
                let (mut buffered, mut stored, mut remote, mut dangling) = (vec![], vec![], vec![], None);
                for (place, id) in blocks.ids().enumerate() {
                    // A buffered block came after every snapshot, and the map still has the one that it replaces.
                    let id = snapshot.map_or(id, |snapshot| self.layers.seen_by(edit, snapshot, id));
                    if let Some(page) = self.buffer.get(id).filter(|_| snapshot.is_none()) {
                        buffered.extend(page.map(|page| (place, page)));
                    } else if let Some((id, entry, _)) = edit.resolve(id) {
                        stored.push((place, id, entry));
                    } else if let Some(link) = edit.get(id).and_then(Target::link) {
                        match link {
                            Link::Remote { owner, ref_id } => {
                                remote.push((owner, Link::granted_id(self.shard, ref_id), place));
                            }
                            Link::Hole if snapshot.is_some() => {}
                            _ => dangling = Some(id),
                        }
                    }
                }
                (buffered, stored, remote, dangling)
            };
            let (buffered, stored, remote, dangling) = self.store.remap(look_up).await?;
            // A remote reference is released only after its name has gone, so the same references cannot be missed
            // twice.
            let ungranted = (!remote.is_empty() && remote == remote_before).then_some(blocks.first);
            if let Some(id) = dangling.or(ungranted) {
                return Err(self.store.damaged(id, "a page that it shares is missing"));
            }
            let mut bytes = vec![0; blocks.count as usize * SLOT_BYTES];
            for (place, page) in buffered {
                self.store.unseal(&page, &mut bytes[place * SLOT_BYTES..][..SLOT_BYTES]);
            }
            self.store.read_into(&stored, &mut bytes).await?;
            if remote.is_empty() || Box::pin(self.read_remote(remote.clone(), &mut bytes)).await? {
                bytes.drain(..offset as usize % SLOT_BYTES);
                bytes.truncate(len);
                return Ok(bytes);
            }
            remote_before = remote;
        }
    }

    /// Gets a write to one stripe ready. Writes and trims that overlap take effect in the order of their calls.
    ///
    /// With `expected`, there is no write unless those bytes are there. The comparison is made within the write's turn,
    /// so no other change to its blocks comes between the two.
    pub async fn prepare(
        self: &Rc<Self>,
        volume: ObjectId,
        offset: u64,
        mut data: Vec<u8>,
        expected: Option<Vec<u8>>,
    ) -> Result<Option<Prepared<'_>>> {
        let range = blocks_of(volume, offset, data.len() as u64);
        let turn = self.order.wait_for(range).await;
        if let Some(expected) = expected
            && Box::pin(self.read(volume, offset, data.len())).await? != expected
        {
            return Ok(None);
        }
        self.buffer.wait_for_room().await;

        let end = offset + data.len() as u64;
        let (before, after) = (offset % SLOT_BYTES as u64, end.next_multiple_of(SLOT_BYTES as u64) - end);
        if before > 0 {
            data.splice(..0, Box::pin(self.read(volume, offset - before, before as usize)).await?);
        }
        if after > 0 {
            data.extend(Box::pin(self.read(volume, end, after as usize)).await?);
        }

        assert_eq!(data.len(), range.count as usize * SLOT_BYTES, "a write must be of whole blocks by now");

        // For each block that has contents, the room that they give back. The look-up also meets any damage to the map
        // that the write would meet, while the write can still be refused.
        let look_up = |edit: &mut Edit| {
            let freed = |id| {
                let (kept, page) = (self.layers.keeper(edit, id).is_some(), edit.resolve(id));
                match self.buffer.get(id) {
                    Some(buffered) => buffered.map(|page| page.charge()),
                    None => edit.get(id).map(|_| match page {
                        Some((_, entry, 1)) if !kept => entry.location.charge(),
                        _ => 0,
                    }),
                }
            };
            range.ids().map(freed).collect::<Vec<_>>()
        };
        let on_its_way = self.buffer.begin_look_up();
        let (freed, pins) = self.store.look_ahead(look_up).await?;
        drop(on_its_way);
        let (mut blocks, mut growth) = (Vec::with_capacity(range.count as usize), 0);
        for ((id, block), old) in range.ids().zip(data.chunks(SLOT_BYTES)).zip(freed) {
            let new = (*block != [0; SLOT_BYTES]).then(|| self.store.seal(id, block, Copies::One));
            growth += new.as_ref().map_or(0, Sealed::charge).cast_signed() - old.unwrap_or(0).cast_signed();
            if new.is_some() || old.is_some() {
                blocks.push((id, new));
            }
        }
        Ok(Some(Prepared { growth: growth.max(0).cast_unsigned(), blocks, pins, _turn: turn }))
    }

    pub fn commit(&self, write: Prepared) {
        self.buffer.add(write.blocks, write.growth, write.pins);
    }

    /// Unmaps whole blocks.
    pub async fn trim(&self, volume: ObjectId, offset: u64, len: u64) -> Result<()> {
        assert!((offset | len).is_multiple_of(SLOT_BYTES as u64), "a trim would unmap bytes outside its range");
        let range = blocks_of(volume, offset, len);
        let _turn = self.turn_to_remap(range).await;
        self.store.edit_mapped(range, |edit, id| self.layers.replace(edit, id, None)).await
    }

    /// Waits until these blocks may be changed in the map itself, past the buffer.
    async fn turn_to_remap(&self, range: PageRange) -> Turn<'_> {
        let turn = self.order.wait_for(range).await;
        // A crash must not keep the change and lose an earlier write to the same aligned 64 KiB.
        let atomic = u64::from(Shape::ATOMIC_BLOCKS);
        if self.buffer.has_any(PageId(range.first.0 / atomic * atomic)..PageId(range.end().0.next_multiple_of(atomic)))
        {
            self.buffer.drain().await;
            assert!(!self.buffer.has_any(range.first..range.end()), "a buffered write would land on a later change");
        }
        turn
    }

    /// Makes every write and trim that has finished durable.
    pub async fn flush(&self) {
        self.buffer.flush().await;
    }

    /// Says which layers keep a volume's old blocks from now on.
    pub fn set_layers(&self, volume: ObjectId, layers: Vec<ObjectId>) {
        self.buffer.watch.note_layers(volume, &layers);
        self.layers.set(volume, layers);
    }

    /// Logs anew what recovery needs to find trailers, so that a checkpoint may cut the log here.
    pub fn carry_frontier(&self) {
        self.buffer.watch.carry(self.buffer.next_to_map(), &self.layers);
    }

    /// Maps all buffered blocks, and leaves recovery no trailers to look for. No write may follow.
    pub async fn close(&self) {
        self.buffer.drain().await;
        self.buffer.watch.close(self.buffer.next_to_map());
    }

    /// How many blocks of the volume are mapped.
    pub fn mapped(&self, volume: ObjectId) -> u64 {
        let (ledger, space) = (self.store.ledger(), block_id(volume, 0));
        ledger.spaces.get(&space).map_or(0, |usage| usage.pages) + ledger.links.get(&space).unwrap_or(&0)
    }
}
