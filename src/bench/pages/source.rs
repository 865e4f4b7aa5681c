//! One shard's writes, drawn or replayed, and what an oracle would know of them.

use fastrand::Rng;

use crate::bench::skew::Pattern;
use crate::bench::trace::{Event, Trace};
use crate::format::{Hotness, ObjectId, PageId, PageKind, SLOT_BYTES};
use crate::policy::{Clean, Unit};

const NEVER: u32 = u32::MAX;

/// What placement is told beforehand, as each page's stated lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Foresight {
    None,
    /// The page's true mean interval between writes.
    Frequency,
    /// The time of the page's next write.
    Future,
}

/// Minimum declining cost with the true frequencies, which reach the policy as a unit's lead.
pub struct ExactMdc;

impl Clean for ExactMdc {
    fn worth(&self, unit: &Unit) -> f32 {
        unit.emptiness().powi(2) / unit.live * unit.lead.max(1.0)
    }
}

pub enum Source {
    /// Each page is written once, and then pages are drawn for ever.
    Drawn {
        pattern: Pattern,
        writes: u64,
    },
    Replayed(Replay),
}

pub struct Replay {
    /// The events, each with the place of the next event of its page.
    events: Vec<(Event, u32)>,
    done: u32,
    pages: Vec<Fate>,
}

#[derive(Clone, Copy)]
struct Fate {
    object: u16,
    writes: u32,
    /// The place of the page's next event.
    next: u32,
}

impl Source {
    /// Takes one shard's part of a trace. The pages go to the shards in turn.
    pub fn replay(trace: &Trace, shard: u32, shards: u32) -> Self {
        let objects = trace.objects.iter().skip(shard as usize).step_by(shards as usize);
        let mut pages: Vec<_> = objects.map(|&object| Fate { object, writes: 0, next: NEVER }).collect();
        let own = trace.events.iter().filter(|event| event.page % shards == shard);
        let mut events: Vec<_> = own.map(|event| (Event { page: event.page / shards, ..*event }, NEVER)).collect();
        for (place, (event, next)) in events.iter_mut().enumerate().rev() {
            let fate = &mut pages[event.page as usize];
            *next = std::mem::replace(&mut fate.next, place as u32);
            fate.writes += 1;
        }
        Self::Replayed(Replay { events, done: 0, pages })
    }

    pub fn pages(&self) -> u32 {
        match self {
            Self::Drawn { pattern, .. } => pattern.pages,
            Self::Replayed(replay) => replay.pages.len() as u32,
        }
    }

    /// How many of the source's events are done, and how many there are. Drawn events count only until all pages are
    /// written.
    pub fn progress(&self) -> (u64, u64) {
        match self {
            Self::Drawn { pattern, writes } => ((*writes).min(pattern.pages.into()), pattern.pages.into()),
            Self::Replayed(replay) => (replay.done.into(), replay.events.len() as u64),
        }
    }

    pub fn next(&mut self, random: &mut Rng) -> Option<Event> {
        match self {
            Self::Drawn { pattern, writes } => {
                *writes += 1;
                let unwritten = u64::from(pattern.pages).checked_sub(*writes);
                let page = unwritten.map_or_else(|| pattern.draw(*writes, random), |page| page as u32);
                Some(Event { page, hotness: Some(Hotness { valid_bytes: SLOT_BYTES as u16, ..Hotness::default() }) })
            }
            Self::Replayed(replay) => {
                let &(event, next) = replay.events.get(replay.done as usize)?;
                replay.done += 1;
                replay.pages[event.page as usize].next = next;
                Some(event)
            }
        }
    }

    pub fn id(&self, page: u32) -> PageId {
        let object = if let Self::Replayed(replay) = self { replay.pages[page as usize].object } else { 0 };
        PageId::new(PageKind::Node, ObjectId(object), page.into())
    }

    /// Whether the trace never writes or unmaps the page again.
    pub fn is_frozen(&self, page: u32) -> bool {
        matches!(self, Self::Replayed(replay) if replay.pages[page as usize].next == NEVER)
    }

    pub fn lifetime(&self, page: u32, foresight: Foresight) -> Option<u32> {
        match (self, foresight) {
            (_, Foresight::None) => None,
            (Self::Drawn { pattern, writes }, _) => Some(pattern.interval(page, *writes) as u32),
            (Self::Replayed(replay), Foresight::Frequency) => {
                Some(replay.events.len() as u32 / replay.pages[page as usize].writes)
            }
            (Self::Replayed(replay), Foresight::Future) => Some(replay.pages[page as usize].next - replay.done),
        }
    }
}
