//! The task that turns buffered records into durable slots, one batch at a time.

use super::{BATCH_BYTES, FLUSH_INTERVAL, Log, Setting};
use crate::base::error::Result;
use crate::format::{BatchPart, LogSlot, LogSlotId, Lsn, SLOT_BYTES};
use crate::zones::{Cause, Class, Payload};

/// Numbers the slots, and follows each run of them with its parity.
struct Stripes<'a> {
    setting: &'a Setting,
    next: u64,
    covered: u16,
    parity: Vec<u8>,
    slots: Vec<u8>,
}

impl Stripes<'_> {
    fn emit(&mut self, covers: u16, body: &[u8]) {
        let slot = LogSlot { id: LogSlotId { epoch: self.setting.epoch, number: self.next }, covers, body };
        slot.encode(self.setting.secret, self.setting.shard, &mut self.slots);
        self.next += 1;
    }

    fn add_batch(&mut self, start: Lsn, records: Vec<u8>) {
        let raw_len = u32::try_from(records.len()).ok().filter(|&len| len <= BatchPart::MAX_BATCH_BYTES);
        let raw_len = raw_len.expect("the buffer and the ledger are bounded");
        let stored = BatchPart::compress(records);
        for (payload, index) in stored.chunks(BatchPart::PAYLOAD_BYTES).zip(0..) {
            // Only one batch is in flight, so all before this one is flushed.
            let body =
                BatchPart { start, flushed: start, raw_len, stored_len: stored.len() as u32, index }.encode(payload);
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

impl Log {
    /// Writes the log, until the pool stops.
    pub async fn write(&self) -> Result<()> {
        let setting = &self.setting;
        let mut stripes =
            Stripes { setting, next: 0, covered: 0, parity: vec![0; LogSlot::BODY_BYTES], slots: Vec::new() };
        let is_wanted = || {
            self.want_durable.get() > self.durable.get()
                || self.want_protected.get() > self.protected.get()
                || self.want_cut.get().is_some()
                || self.buffer.borrow().len() >= BATCH_BYTES
        };
        loop {
            setting.reactor.timeout(FLUSH_INTERVAL, self.wake_writer.until(is_wanted)).await;
            let (start, end) = (self.durable.get(), self.head());
            let (records, maps_pages, cut) = (self.buffer.take(), self.maps_pages.take(), self.want_cut.take());
            let (first_number, stripe) = (stripes.next, stripes.next - u64::from(stripes.covered));
            let features = self.features.take();
            assert_eq!(start.0 + records.len() as u64, end.0, "a batch must start where the last one ended");
            self.progress.notify();

            stripes.add_batch(start, records);
            // A log that has fallen quiet gets its parity at once.
            if start == end || self.want_protected.get() > self.protected.get() {
                stripes.close();
            }
            let slots = std::mem::take(&mut stripes.slots);
            let mut new_zone = false;
            if !slots.is_empty() {
                setting.features.enable(features).await?;
                if maps_pages {
                    setting.data.flush().await?;
                }
                let fill =
                    &|slot: usize, out: &mut [u8]| out.copy_from_slice(&slots[slot * SLOT_BYTES..][..SLOT_BYTES]);
                let (class, cause, slots) = (Class::Log, Cause::Log, slots.len() / SLOT_BYTES);
                let payload = Payload { class, lane: 0, cause, slots, fill, used: &[], paired: false };
                let extents = setting.zones.append(payload).await?;
                setting.zones.drive.flush().await?;

                let mut tail = self.tail.borrow_mut();
                let mut number = first_number;
                for extent in extents {
                    number += u64::from(extent.slots);
                    new_zone |= tail.add_slots(&extent.zone, extent.slots, number);
                }
                tail.add_batch(end, slots as u64, stripe);
            }
            assert!(cut.is_none() || stripes.covered == 0, "the anchor would name a checkpoint that has no parity");
            // Recovery looks only in the zones that the anchor names.
            if new_zone || cut.is_some() {
                let head = self.tail.borrow().head(cut);
                let (place, sent) = (setting.place, head.clone());
                setting.anchor.call(move |anchor| async move { anchor.set_head(place, sent).await }).await?;
                self.tail.borrow_mut().cut(&head);
            }

            self.durable.set(end);
            if stripes.covered == 0 {
                self.protected.set(end);
            }
            let (redo, checkpoint) = (self.redo(), self.tail.borrow().checkpoint);
            assert!([redo, checkpoint, self.protected(), end, self.head()].is_sorted(), "positions are out of order");
            self.is_full.set(self.is_beyond(1.0));
            self.progress.notify();
        }
    }
}
