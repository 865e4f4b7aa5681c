//! Finds, in one pass over the log, the changes to the map that no stored page had at its end. Nothing here does I/O.
//!
//! The log says of a flush that it had all changes before some position, which lies a little before its record. So
//! changes wait in a short queue, and each flush takes effect at its position. The updates then come to no more than was
//! unwritten before the crash, which the map keeps within its memory. A flush that is heard of too late is passed over, as
//! keeping an update is always safe.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::updates::Updates;
use crate::format::delta::Region;
use crate::format::{Linking, Lsn, Mapping, PageId, Record, Target};

/// How many changes wait in the queue.
const WINDOW: usize = 1 << 15;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Flushed {
    Page(PageId),
    Region(Region),
}

#[derive(Default)]
pub struct MapReplay {
    updates: Updates,
    /// The position of the last change that has entered `updates`.
    applied: Lsn,
    waiting: VecDeque<(Lsn, PageId, Option<Target>)>,
    flushes: BinaryHeap<Reverse<(Lsn, Flushed)>>,
}

impl MapReplay {
    /// Takes each record from the redo position on, in order.
    pub fn note(&mut self, at: Lsn, record: &Record) {
        match record {
            Record::Mapped { as_of, mappings } => {
                for &Mapping { id, new, old } in mappings.iter() {
                    if id != PageId::MAP_ROOT && (new.is_some() || old.is_some()) {
                        self.change(at, id, new.map(Target::Page));
                    }
                    as_of.iter().filter(|_| id.level() > 0).for_each(|&as_of| self.flush(as_of, Flushed::Page(id)));
                }
            }
            Record::Linked(linkings) => {
                linkings.iter().for_each(|&Linking { id, new, .. }| self.change(at, id, new.map(Target::from)));
            }
            Record::MapCarried { region, updates } => {
                updates.iter().for_each(|update| self.change(at, region.id(update.index()), update.target()));
            }
            Record::MapFlushed { as_of, regions } => {
                regions.iter().for_each(|&region| self.flush(*as_of, Flushed::Region(region)));
            }
            _ => {}
        }
    }

    fn change(&mut self, at: Lsn, id: PageId, target: Option<Target>) {
        if self.waiting.len() == WINDOW {
            self.apply_oldest();
        }
        self.waiting.push_back((at, id, target));
    }

    fn flush(&mut self, as_of: Lsn, flushed: Flushed) {
        if self.applied < as_of {
            self.flushes.push(Reverse((as_of, flushed)));
        }
    }

    fn apply_oldest(&mut self) {
        let Some((at, id, target)) = self.waiting.pop_front() else { return };
        self.apply_flushes(at);
        self.updates.set(id, target, at);
        self.applied = at;
    }

    fn apply_flushes(&mut self, through: Lsn) {
        while let Some(&Reverse((as_of, flushed))) = self.flushes.peek().filter(|next| next.0.0 <= through) {
            assert!(self.applied < as_of, "a flush would drop a change that came after it");
            match flushed {
                Flushed::Page(page) => self.updates.remove_page(page),
                Flushed::Region(region) => self.updates.remove_region(region),
            }
            self.flushes.pop();
        }
    }

    pub(super) fn finish(mut self) -> Updates {
        while !self.waiting.is_empty() {
            self.apply_oldest();
        }
        self.apply_flushes(Lsn(u64::MAX));
        self.updates
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Link, ObjectId, PageKind};

    #[test]
    fn a_flush_drops_the_changes_before_its_position_and_never_a_later_one() {
        let block = |index| PageId::new(PageKind::Block, ObjectId(1), index);
        for (others, is_dropped) in [(10, true), (WINDOW as u64, false)] {
            let mut replay = MapReplay::default();
            for (at, index) in (1..).zip([0, 1].into_iter().chain((1 << 16..).take(others as usize))) {
                let linking = Linking { id: block(index), new: Some(Link::Hole), replaces: false };
                replay.note(Lsn(at), &Record::Linked(vec![linking].into()));
            }
            let regions = vec![Region::of(block(0)).0].into();
            replay.note(Lsn(others + 3), &Record::MapFlushed { as_of: Lsn(2), regions });
            let updates = replay.finish();
            assert_eq!([0, 1].map(|index| updates.get(block(index)).is_some()), [!is_dropped, true]);
        }
    }
}
