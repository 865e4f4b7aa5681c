//! One shard's pages. A batch goes to the doublewrite buffer, is flushed, goes to the pages' home slots and is flushed
//! again, so that a torn page always has a whole copy.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::{FutureExt, LocalBoxFuture, join_all};
use rustc_hash::FxHashMap;

use super::{InPlace, SLOT};
use crate::base::error::{Error, Result};
use crate::btree::Node;
use crate::cache::{Cache, Taken};
use crate::device::{Command, Drive};
use crate::format::{PageId, SLOT_BYTES, Slot};
use crate::log::Log;
use crate::reactor::{Reactor, Semaphore};
use crate::store::{BATCH_PAGES, Page, Pager, Store};
use crate::zones::{Cause, Class};

pub struct Pages {
    all: Arc<InPlace>,
    log: Rc<Log>,
    drive: Rc<Drive>,
    buffer: Slot,
    /// The doublewrite buffer holds one batch until the batch is safe in its home slots.
    buffer_turn: Semaphore,
    /// Each page's home slot, which never changes, and its length.
    homes: RefCell<FxHashMap<PageId, (Slot, usize)>>,
}

impl InPlace {
    fn take_slots(&self, slots: u64) -> Result<Slot> {
        let first = self.next_slot.fetch_add(slots, Relaxed);
        if first + slots <= self.device.geometry().slots { Ok(Slot(first)) } else { Err(Error::Full) }
    }
}

impl Pages {
    pub fn new(all: Arc<InPlace>, store: &Store, reactor: &Reactor) -> Result<Self> {
        let (health, log) = (store.drive().health.clone(), store.log.clone());
        let (drive, buffer) = (Drive::new(reactor, &*all.device, health)?, all.take_slots(BATCH_PAGES as u64)?);
        Ok(Self { all, log, drive, buffer, buffer_turn: Semaphore::new(1), homes: RefCell::default() })
    }

    fn home_for(&self, id: PageId, len: usize) -> Result<Slot> {
        let mut homes = self.homes.borrow_mut();
        let home = homes.get(&id).map_or_else(|| self.all.take_slots(1), |(home, _)| Ok(*home))?;
        if homes.insert(id, (home, len)).is_none() {
            self.all.pages.fetch_add(1, Relaxed);
        }
        Ok(home)
    }

    /// Writes pages to neighbouring slots.
    async fn write_run(&self, at: Slot, pages: &[(PageId, Vec<u8>)], counter: &AtomicU64) -> Result<()> {
        let slots = pages.len() as u32;
        let mut lease = self.drive.lease(slots).await?;
        for (slot, (_, bytes)) in lease.chunks_mut(SLOT_BYTES).zip(pages) {
            slot[..bytes.len()].copy_from_slice(bytes);
        }
        counter.fetch_add(u64::from(slots) * SLOT, Relaxed);
        self.drive.run(Command::Write { at, slots, handle: 0 }, Some(&mut lease)).await.map(drop)
    }

    async fn write_batch(&self, pages: &[(PageId, Vec<u8>)]) -> Result<()> {
        let _turn = self.buffer_turn.acquire(1).await;
        let step = self.drive.max_write() as usize;
        let runs = pages.chunks(step).zip((0..).step_by(step));
        let copies =
            runs.map(|(run, offset)| self.write_run(self.buffer.plus(offset), run, &self.all.doublewrite_bytes));
        join_all(copies).await.into_iter().collect::<Result<()>>()?;
        self.drive.flush().await?;

        let to_home = async |page: &[(PageId, Vec<u8>)]| {
            self.write_run(self.home_for(page[0].0, page[0].1.len())?, page, &self.all.home_bytes).await
        };
        join_all(pages.chunks(1).map(to_home)).await.into_iter().collect::<Result<()>>()?;
        self.drive.flush().await
    }
}

impl Pager<Node> for Pages {
    fn read(&self, id: PageId) -> LocalBoxFuture<'_, Result<Option<Vec<u8>>>> {
        let home = self.homes.borrow().get(&id).copied().filter(|&(_, len)| len > 0);
        let read = async move {
            let Some((at, len)) = home else { return Ok(None) };
            Ok(Some(self.drive.read(at, 1).await?[..len].to_vec()))
        };
        read.boxed_local()
    }

    fn write_back<'a>(
        &'a self,
        cache: &'a Cache<Node>,
        mut frames: Vec<Taken<Node>>,
        _: Class,
        _: Cause,
    ) -> LocalBoxFuture<'a, Result<()>> {
        let write = async move {
            // A frame that has been removed since it was taken is no longer dirty.
            frames.retain(|Taken(frame)| frame.is_dirty());
            let as_of = self.log.head();
            let encode = |Taken(frame): &Taken<Node>| {
                let mut bytes = Vec::new();
                frame.page().encode(frame.id, &mut bytes);
                (frame.id, bytes)
            };
            for batch in frames.iter().map(encode).collect::<Vec<_>>().chunks(BATCH_PAGES) {
                self.write_batch(batch).await?;
            }
            for Taken(frame) in &frames {
                cache.written(frame.id, as_of);
            }
            drop(frames);
            cache.drop_written();
            Ok(())
        };
        write.boxed_local()
    }

    fn stored_len(&self, _: PageId, _: &[u8]) -> usize {
        SLOT_BYTES
    }

    /// Each page has its home slot, so only memory and the log bound the dirty pages.
    fn dirty_limit(&self) -> usize {
        usize::MAX
    }
}
