//! Places volume blocks with [trailers](Trailer), and finds those again.

use super::append::Cargo;
use super::loads::{Load, loads_with_trailers};
use super::{Placed, Sealed, Store};
use crate::base::error::Result;
use crate::format::{BatchId, Lsn, PageId, SLOT_BYTES, Slot, Trailer, Window, ZoneId};
use crate::zones::{Cause, Class, Extent};

impl Store {
    /// Places pages so that each append names its own, and one of them the blocks that become `zeros`. Also returns
    /// where the appends lie, unless one has been cut in two, which makes its trailer useless.
    pub async fn place_with_trailers(
        &self,
        batch: BatchId,
        pages: Vec<&Sealed>,
        zeros: &[PageId],
    ) -> Result<(Placed, Option<Vec<Window>>)> {
        assert!(!pages.is_empty(), "a trailer needs an append");
        let choices = self.choose(Class::User, &pages).await?;
        let cargo = Cargo { class: Class::User, cause: Cause::User, pages, choices };
        let loads = loads_with_trailers(&cargo.shapes(0), zeros.len(), self.zones.longest_append());
        let describe = |(load, part): (&Load, u16)| {
            let stored = load.pages.iter().map(|(index, bytes)| {
                (cargo.pages[*index].id, Some(cargo.entry(*index, bytes, Slot((bytes.start / SLOT_BYTES) as u64))))
            });
            let blocks = stored.chain(zeros.iter().filter(|_| part == 0).map(|&id| (id, None))).collect();
            let slot = load.trailer_slot.expect("the load has room for a trailer") as u8;
            Trailer { batch, part, parts: loads.len() as u16, slot, blocks }.encode(self.codec.secret, self.codec.shard)
        };
        let trailers: Vec<_> = loads.iter().zip(0..).map(describe).collect();
        let placed = self.append_all(&cargo, &loads, &trailers).await?;
        let window = |(Extent { at, slots, .. }, _): &(Extent, f32)| {
            let (zone, offset) = self.layout().locate(*at);
            Window { zone, offsets: offset..offset + slots }
        };
        let windows = (placed.extents.len() == loads.len()).then(|| placed.extents.iter().map(window).collect());
        Ok((placed, windows))
    }

    /// Reads a window, and shows `visit` each trailer in it with the slots of its append. Its entries are as the map
    /// would have them.
    pub async fn find_trailers(&self, window: &Window, mut visit: impl FnMut(Trailer, Window)) -> Result<()> {
        let (zone, layout) = (window.zone, self.layout());
        let slots: Vec<_> = window.offsets.clone().map(|offset| layout.start(zone).plus(offset)).collect();
        let note = |index: usize, bytes: &[u8]| {
            if let Some(mut trailer) = Trailer::decode(bytes, self.codec.secret, self.codec.shard)
                && let Some(start) = (window.offsets.start + index as u32).checked_sub(trailer.slot.into())
                && let append = (Window { zone, offsets: start..start + trailer.slots() })
                && window.contains(&append)
            {
                for entry in trailer.blocks.iter_mut().filter_map(|(_, entry)| entry.as_mut()) {
                    entry.location = entry.location.shifted(layout.start(zone).plus(start));
                }
                visit(trailer, append);
            }
        };
        self.drive().read_each(&slots, note).await
    }

    /// A zone's stream, and the position that tells this adoption of the zone from any other.
    pub fn adoption(&self, zone: ZoneId) -> Option<(u8, Lsn)> {
        self.adopted.borrow().get(&zone).map(|adopted| (adopted.zone.label.stream, adopted.since))
    }

    /// Has new versions stamped later than all that recovery has mapped.
    pub fn catch_up_clock(&self) {
        self.next_stamp.set(self.ledger().next_stamp);
    }
}
