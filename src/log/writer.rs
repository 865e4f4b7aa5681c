//! The task that turns buffered records into durable slots.
//!
//! Two batches may be in flight. They begin their writes in order, as a later one's parity could bring back an earlier
//! one whose pages are not flushed yet. They also count as durable in order.

use std::cell::{Cell, RefCell};

use futures_lite::future::or;

use super::{BATCH_BYTES, FLUSH_INTERVAL, Log, Setting};
use crate::base::error::Result;
use crate::format::{BatchPart, LogSlot, LogSlotId, Lsn, SLOT_BYTES};
use crate::reactor::{Semaphore, Time};
use crate::zones::{Cause, Class, Extent, Payload};

/// A batch that is awaited and has this much is written while the one before it still is. A smaller one waits and
/// grows, as its last slot would be mostly padding.
const WORTH_A_WRITE: usize = 16 << 10;

/// Numbers the slots, and follows each run of them with its parity.
struct Stripes<'a> {
    setting: &'a Setting,
    next: u64,
    covered: u16,
    /// When the open stripe got its first slot.
    since: Time,
    parity: Vec<u8>,
    slots: Vec<u8>,
}

impl Stripes<'_> {
    fn emit(&mut self, covers: u16, body: &[u8]) {
        let slot = LogSlot { id: LogSlotId { epoch: self.setting.epoch, number: self.next }, covers, body };
        slot.encode(self.setting.secret, self.setting.shard, &mut self.slots);
        self.next += 1;
    }

    fn add_batch(&mut self, start: Lsn, flushed: Lsn, records: Vec<u8>) {
        let raw_len = u32::try_from(records.len()).ok().filter(|&len| len <= BatchPart::MAX_BATCH_BYTES);
        let raw_len = raw_len.expect("the buffer and the ledger are bounded");
        let stored = BatchPart::compress(records);
        for (payload, index) in stored.chunks(BatchPart::PAYLOAD_BYTES).zip(0..) {
            let body = BatchPart { start, flushed, raw_len, stored_len: stored.len() as u32, index }.encode(payload);
            if self.covered == 0 {
                self.since = self.setting.reactor.now();
            }
            self.emit(0, &body);
            LogSlot::add_to_parity(&mut self.parity, &body);
            self.covered += 1;
            if self.covered == LogSlot::STRIPE {
                self.close();
            }
        }
    }

    fn close(&mut self) {
        if self.covered > 0 {
            let parity = std::mem::replace(&mut self.parity, vec![0; LogSlot::BODY_BYTES]);
            self.emit(self.covered, &parity);
            self.covered = 0;
        }
    }
}

/// Records that have been taken from the buffer and cut into slots.
struct Batch {
    /// How many batches were taken before this one.
    turn: u64,
    end: Lsn,
    slots: Vec<u8>,
    /// The numbers of its first slot, and of the first in that slot's stripe.
    first_number: u64,
    stripe: u64,
    /// Whether parity covers the log up to `end`, once the batch is written.
    is_protected: bool,
    cut: Option<(Lsn, Lsn)>,
}

struct Writer<'a> {
    log: &'a Log,
    stripes: RefCell<Stripes<'a>>,
    /// Held from the wait for a batch until its write may begin.
    front: Semaphore,
    /// How many batches have been taken, and how many are durable.
    taken: Cell<u64>,
    settled: Cell<u64>,
    /// The position of the buffer's first record.
    start: Cell<Lsn>,
}

impl Log {
    /// Writes the log, until the pool stops.
    pub async fn write(&self) -> Result<()> {
        let (setting, parity) = (&self.setting, vec![0; LogSlot::BODY_BYTES]);
        let writer = Writer {
            log: self,
            stripes: RefCell::new(Stripes {
                setting,
                next: 0,
                covered: 0,
                since: setting.reactor.now(),
                parity,
                slots: Vec::new(),
            }),
            front: Semaphore::new(1),
            taken: Cell::new(0),
            settled: Cell::new(0),
            start: Cell::new(self.durable()),
        };
        or(writer.run(), writer.run()).await
    }
}

impl Writer<'_> {
    async fn run(&self) -> Result<()> {
        let Log { setting, wake_writer, .. } = self.log;
        loop {
            let batch = self.next_batch().await?;
            let mut extents = Vec::new();
            if !batch.slots.is_empty() {
                let slots = batch.slots.as_chunks::<SLOT_BYTES>().0;
                let payload = Payload {
                    class: Class::Log,
                    lane: 0,
                    cause: Cause::Log,
                    slots: slots.len(),
                    fill: &|slot, out| out.copy_from_slice(&slots[slot]),
                    used: &|_| SLOT_BYTES,
                    is_joined: &|_| false,
                    trailer: None,
                };
                extents = setting.zones.append(payload).await?;
                setting.zones.drive.flush().await?;
            }
            wake_writer.until(|| self.settled.get() == batch.turn).await;
            self.settle(batch, extents).await?;
            wake_writer.notify();
        }
    }

    fn is_idle(&self) -> bool {
        self.taken == self.settled
    }

    fn is_due(&self) -> bool {
        let (log, buffered) = (self.log, self.log.buffer.borrow().len());
        let is_awaited = log.want_durable.get() > self.start.get();
        if !self.is_idle() {
            return is_awaited && (buffered >= WORTH_A_WRITE || log.setting.is_eager) && buffered < BATCH_BYTES;
        }
        is_awaited || log.want_protected > log.protected || log.want_cut.get().is_some() || buffered >= BATCH_BYTES
    }

    /// Waits until a batch is due, takes it, and makes durable what it relies on.
    async fn next_batch(&self) -> Result<Batch> {
        let (log, setting) = (self.log, &self.log.setting);
        let _front = self.front.acquire(1).await;
        setting.reactor.timeout(FLUSH_INTERVAL, log.wake_writer.until(|| self.is_due())).await;
        log.wake_writer.until(|| self.is_idle() || self.is_due()).await;
        #[cfg(test)]
        if !self.is_idle() {
            crate::base::marks::Mark::LogOverlap.hit();
        }
        let (features, writes, batch) = (log.features.take(), log.relies_on.take(), self.take());
        setting.features.enable(features).await?;
        setting.data.flush_through(writes).await.map(|()| batch)
    }

    fn take(&self) -> Batch {
        let (log, mut stripes) = (self.log, self.stripes.borrow_mut());
        let (records, cut, end) = (log.buffer.take(), log.want_cut.take(), log.head());
        let (start, turn) = (self.start.replace(end), self.taken.replace(self.taken.get() + 1));
        let (first_number, stripe) = (stripes.next, stripes.next - u64::from(stripes.covered));
        assert_eq!(start.0 + records.len() as u64, end.0, "a batch must start where the last one ended");
        log.progress.notify();

        stripes.add_batch(start, log.durable(), records);
        // A log that has fallen quiet, or only trickles, does not wait for a full stripe.
        let is_old = log.setting.reactor.now() - stripes.since >= FLUSH_INTERVAL;
        if start == end || is_old || log.want_protected > log.protected {
            stripes.close();
        }
        let (slots, is_protected) = (std::mem::take(&mut stripes.slots), stripes.covered == 0);
        assert!(cut.is_none() || is_protected, "the anchor would name a checkpoint that has no parity");
        Batch { turn, end, slots, first_number, stripe, is_protected, cut }
    }

    /// Has a batch count as durable. It is flushed, and all before it count.
    async fn settle(&self, batch: Batch, extents: Vec<Extent>) -> Result<()> {
        let (log, end, cut) = (self.log, batch.end, batch.cut);
        let (mut number, mut new_zone) = (batch.first_number, false);
        for extent in extents {
            number += u64::from(extent.slots);
            new_zone |= log.tail.borrow_mut().add_slots(&extent.zone, extent.slots, number);
        }
        if !batch.slots.is_empty() {
            log.tail.borrow_mut().add_batch(end, (batch.slots.len() / SLOT_BYTES) as u64, batch.stripe);
        }
        // Recovery looks only in the zones that the anchor names.
        if new_zone || cut.is_some() {
            let head = log.tail.borrow().head(cut);
            let (place, sent) = (log.setting.place, head.clone());
            log.setting.anchor.call(move |anchor| async move { anchor.set_head(place, sent).await }).await?;
            log.tail.borrow_mut().cut(&head);
        }

        log.durable.set(end);
        if batch.is_protected {
            log.protected.set(end);
        }
        let (redo, checkpoint) = (log.redo(), log.tail.borrow().checkpoint);
        assert!([redo, checkpoint, log.protected(), end, log.head()].is_sorted(), "positions are out of order");
        log.is_full.set(log.is_beyond(1.0));
        self.settled.set(batch.turn + 1);
        log.progress.notify();
        Ok(())
    }
}
