//! Finding and writing a device's anchor.
//!
//! Each anchor is appended to zone 0 and to zone 1, and nothing relies on it until both are flushed. At every moment
//! at least one zone holds the last anchor that anything relied on.

use super::{Cause, Space};
use crate::base::error::{Error, Result, check_limit};
use crate::device::{Command, Drive, Fault, Kind, ZoneReport};
use crate::format::{Anchor, Layout, Media, NoAnchor, SLOT_BYTES, Slot, ZoneId};

/// Where the anchor stands in one of its zones.
#[derive(Clone, Copy, Debug, Default)]
struct Copy {
    /// The sequence number of the newest anchor in the zone, or 0.
    sequence: u64,
    /// The offset of the newest anchor in the zone.
    last: u32,
    /// The offset at which the next anchor goes.
    next: u32,
}

/// A device's newest anchor, and what is needed to write the next.
#[derive(Clone, Debug)]
pub struct Anchors {
    pub anchor: Anchor,
    copies: [Copy; 2],
}

/// What a search of some slots found.
#[derive(Default)]
struct Found {
    /// The anchors that were found, each with its offset and length.
    anchors: Vec<(Anchor, u32, u32)>,
    damaged: bool,
}

impl Anchors {
    /// The state of a device whose anchor zones are empty, before `anchor` is written.
    pub fn fresh(anchor: Anchor) -> Self {
        Self { anchor, copies: Default::default() }
    }

    /// Reads the newest anchor. `None` if the device shows no sign of one. `reports` are those of a ZNS drive.
    pub async fn find(drive: &Drive, reports: &[ZoneReport]) -> Result<Option<Self>> {
        let mut found = [Found::default(), Found::default()];
        let mut pointers = [None; 2];
        if let Kind::Zns { zone_stride, zone_capacity, .. } = drive.geometry.kind {
            for (zone, report) in reports.iter().take(2).enumerate() {
                let start = Slot(zone as u64 * zone_stride);
                let end = match *report {
                    ZoneReport::Empty => 0,
                    ZoneReport::Active(written) | ZoneReport::Torn(written) => written,
                    ZoneReport::Full | ZoneReport::Worn => zone_capacity,
                } as u32;
                // Counting a torn zone as full has it emptied before the next anchor.
                pointers[zone] = Some(if matches!(report, ZoneReport::Torn(_)) { zone_capacity as u32 } else { end });
                // A zone that was finished or wore out early has its last anchor somewhere before its end.
                let mut before = end;
                while before > 0 && found[zone].anchors.is_empty() {
                    let from = before.saturating_sub(Anchor::MAX_WINDOW);
                    search(drive, start, from, before, &mut found[zone]).await?;
                    before = if from == 0 || !matches!(report, ZoneReport::Full | ZoneReport::Worn) {
                        0
                    } else {
                        from + Anchor::MAX_WINDOW / 2
                    };
                }
            }
        } else if let Some(layout) = find_layout(drive, &mut found[0]).await? {
            for (zone, found) in found.iter_mut().enumerate() {
                search(drive, layout.start(ZoneId(zone as u32)), 0, layout.anchor_window(), found).await?;
            }
        }

        let newest = |found: &Found| found.anchors.iter().max_by_key(|(anchor, ..)| anchor.sequence).cloned();
        let newest = found.each_ref().map(newest);
        let Some((anchor, ..)) = newest.iter().flatten().max_by_key(|(anchor, ..)| anchor.sequence).cloned() else {
            let damaged = Error::damaged(format!("the anchor of {}", drive.name()), "no copy can be read intact");
            return if found.iter().any(|found| found.damaged) { Err(damaged) } else { Ok(None) };
        };
        let copies = [0, 1].map(|zone| {
            let (sequence, last, slots) = newest[zone].as_ref().map_or((0, 0, 0), |(a, at, n)| (a.sequence, *at, *n));
            Copy { sequence, last, next: pointers[zone].unwrap_or(last + slots) }
        });
        Ok(Some(Self { anchor, copies }))
    }

    /// Makes the anchor, with the next sequence number, durable in both zones.
    pub async fn write(&mut self, drive: &Drive, space: &Space) -> Result<()> {
        let layout = self.anchor.superblock.layout;
        let slots = (self.anchor.encode().len() / SLOT_BYTES) as u32;
        // The limit is a third of the window, so that an anchor written at the window's start cannot reach the last
        // one.
        check_limit("the size of the anchor in slots", slots.into(), (layout.anchor_window() / 3).into())?;
        space.pass(2 * slots);
        self.anchor.sequence += 1;
        self.anchor.position = space.position(0);
        let bytes = self.anchor.encode();

        // If a zone must be emptied, the one with the older anchor goes first.
        let mut order = [0, 1];
        order.sort_by_key(|&zone| self.copies[zone].sequence);
        let before = self.copies;
        let mut refusal = None;
        for zone in order {
            let start = layout.start(ZoneId(zone as u32));
            let zoned = layout.media == Media::Zns;
            let limit = if zoned { layout.zone_slots } else { layout.anchor_window() };
            let mut at = self.copies[zone].next;
            if at + slots > limit {
                if zoned && zone == order[1] {
                    drive.flush().await?;
                }
                // With its twin worn out, emptying this zone would leave no anchor at all for a moment.
                if zoned && (refusal.is_some() || !drive.erase(&layout, ZoneId(zone as u32), 1).await?) {
                    refusal = Some((Command::Reset { zone: start }, Fault::Media("an anchor zone is worn out".into())));
                    continue;
                }
                at = 0;
            }
            space.count(Cause::Metadata, bytes.len() as u64);
            match write_at(drive, start.plus(at), &bytes).await? {
                Ok(()) => self.copies[zone] = Copy { sequence: self.anchor.sequence, last: at, next: at + slots },
                Err((command, fault @ Fault::Media(_))) => {
                    self.copies[zone].next = if zoned { limit } else { at + slots };
                    refusal = Some((command, fault));
                }
                Err((command, fault)) => return Err(drive.fail(command, fault)),
            }
        }
        if let Some((command, fault)) = refusal {
            if self.copies.iter().all(|copy| copy.sequence != self.anchor.sequence) {
                return Err(drive.fail(command, fault));
            }
            tracing::warn!("{}: only one copy of the anchor could be written", drive.name());
        }
        drive.flush().await?;

        // An old anchor would keep a cleaning unit of the drive alive for the sake of one slot.
        for (zone, (old, new)) in before.iter().zip(&self.copies).enumerate() {
            let apart = old.next <= new.last || new.next <= old.last;
            if layout.unit_slots > 0 && old.sequence > 0 && new.sequence > old.sequence && apart {
                let at = layout.start(ZoneId(zone as u32)).plus(old.last);
                drop(drive.try_run(Command::Discard { at, slots: (old.next - old.last).into() }, None).await?);
            }
        }
        Ok(())
    }

    /// Overwrites every place where [`Self::find`] looks on a drive without zones of its own.
    pub async fn wipe(drive: &Drive, space: &Space) -> Result<()> {
        for (start, slots) in windows(drive) {
            let zeros = vec![0; slots as usize * SLOT_BYTES];
            space.pass(slots);
            write_at(drive, start, &zeros).await?.map_err(|(command, fault)| drive.fail(command, fault))?;
        }
        drive.flush().await
    }
}

/// Where an anchor may stand on a drive without zones of its own, whatever size of zone it was formatted with.
fn windows(drive: &Drive) -> impl Iterator<Item = (Slot, u32)> {
    let strides = (Layout::MIN_ZONE_SLOTS.ilog2()..=Layout::MAX_ZONE_SLOTS.ilog2()).map(|bits| 1u32 << bits);
    let second_zones = strides.map(|stride| (Slot(stride.into()), stride.min(Anchor::MAX_WINDOW)));
    let all = [(Slot(0), Layout::MIN_ZONE_SLOTS)].into_iter().chain(second_zones);
    all.filter(|(start, slots)| 2 * start.plus(*slots).0 <= drive.geometry.slots)
}

/// Finds any anchor, for the layout that says where the newest is. The search begins at the start of the device, so it
/// meets a true anchor before any zone of users' data, which might hold a whole pool of its own.
async fn find_layout(drive: &Drive, notes: &mut Found) -> Result<Option<Layout>> {
    for (start, slots) in windows(drive) {
        let mut found = Found::default();
        search(drive, start, 0, slots, &mut found).await?;
        notes.damaged |= found.damaged;
        let in_place = |(anchor, ..): &&(Anchor, u32, u32)| start.0 <= anchor.superblock.layout.zone_stride.into();
        if let Some((anchor, ..)) = found.anchors.iter().find(in_place) {
            return Ok(Some(anchor.superblock.layout));
        }
    }
    Ok(None)
}

/// Looks for anchors between two offsets from `start`.
async fn search(drive: &Drive, start: Slot, from: u32, to: u32, found: &mut Found) -> Result<()> {
    let slots: Vec<_> =
        (from..to).map(|offset| start.plus(offset)).filter(|slot| slot.0 < drive.geometry.slots).collect();
    let (bytes, all_read) = drive.read_all(&slots).await?;
    // What cannot be read may be an anchor, so the device must not pass for blank.
    found.damaged |= !all_read;
    for index in 0..slots.len() {
        let candidate = &bytes[index * SLOT_BYTES..];
        match Anchor::decode(candidate) {
            Ok((anchor, len)) => found.anchors.push((anchor, from + index as u32, len)),
            Err(NoAnchor::Absent) => found.damaged |= Anchor::begins(candidate),
            Err(NoAnchor::Malformed(why)) => {
                return Err(Error::damaged(format!("the anchor of {}", drive.name()), why));
            }
            Err(NoAnchor::Newer { version, features }) => {
                return Err(Error::Setup(format!(
                    "{} holds a pool of format version {version} with unknown features {features:#x}, and this release \
                     reads version {}; use the release that wrote it, or a later one",
                    drive.name(),
                    Anchor::VERSION,
                )));
            }
        }
    }
    Ok(())
}

/// Writes one command at a time, as a zone's write pointer demands.
async fn write_at(drive: &Drive, mut at: Slot, bytes: &[u8]) -> Result<Result<(), (Command, Fault)>> {
    for piece in bytes.chunks(drive.max_write() as usize * SLOT_BYTES) {
        let slots = (piece.len() / SLOT_BYTES) as u32;
        let mut lease = drive.lease(slots).await?;
        lease[..piece.len()].copy_from_slice(piece);
        let command = Command::Write { at, slots, handle: 0 };
        if let Err(fault) = drive.try_run(command, Some(&mut lease)).await? {
            return Ok(Err((command, fault)));
        }
        at = at.plus(slots);
    }
    Ok(Ok(()))
}
