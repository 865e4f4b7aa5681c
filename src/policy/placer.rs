//! One shard's placement: keeps up what is known of each page, and asks the chosen policy for its lane.
//!
//! What the placer keeps of a page stands in the page's map entry, whatever the policy. So that state is paged, stored
//! and recovered with the map, and is there when the policy changes.

use super::frozen::{Learner, features};
use super::placement::{Page, Place};
use crate::base::options::Placement;
use crate::format::{History, PageId, Rough, stamp};

/// The weight of a page's newest interval between writes in its usual one.
const NEWEST: f32 = 0.4;
/// An interval that is this many times shorter than the usual one suggests that the page has turned hot.
const SUDDEN: f32 = 8.0;
/// The measure of skew covers about this many writes.
const SKEW_MEMORY: f32 = 16384.0;
/// By how many doublings the intervals of uniform random writes fall short of the number of pages, on average.
const UNIFORM_SHORTFALL: f32 = 0.833;

#[derive(Clone, Copy, Debug)]
pub struct LaneSetup {
    pub lanes: u8,
    pub zone_slots: u32,
    /// How many shards the device has. The device's clock runs that many times faster than a shard's.
    pub shards: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The count of the shard's page writes, which wraps.
    pub time: u32,
    /// How many pages the shard holds. At least 1.
    pub pages: f32,
}

/// The stored version of a page that is about to be replaced or moved.
#[derive(Clone, Copy, Debug)]
pub struct Before {
    pub stamp: u32,
    /// The lane of the version's zone.
    pub lane: u8,
    /// The sum of the age and the lead of the version's zone.
    pub staleness: f32,
}

/// A page that is about to be written.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub id: PageId,
    pub moved: bool,
    pub before: Option<Before>,
    /// For how long the page's writer expects it to stay live.
    pub lifetime: Option<u32>,
    /// The node's history, which includes this write if the write is a new version.
    pub history: Option<History>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Choice {
    pub lane: u8,
    /// The page's usual interval between writes, for its stamp.
    pub interval: Rough,
    /// How long ago the page's last update but one was, on the device's clock, as minimum declining cost carries that
    /// estimate from zone to zone. A stated lifetime stands in for the lead.
    pub lead: f32,
}

#[doc(alias("data placement", "hot/cold separation", "write stream"))]
pub struct Placer {
    setting: LaneSetup,
    policy: Box<dyn Place>,
    reads_history: bool,
    pub learner: Option<Learner>,
    skew: f32,
}

impl Placer {
    /// Makes a shard's placer. `weights` are the last that [`Learner::weights`] gave for the shard.
    pub fn new(placement: Placement, setting: LaneSetup, weights: &[u32]) -> Self {
        let separates = setting.lanes > 1;
        Self {
            setting,
            policy: placement.policy(setting),
            reads_history: separates && placement.reads_history(),
            learner: (separates && placement.learns()).then(|| Learner::new(weights)),
            skew: 0.0,
        }
    }

    /// Whether nodes should carry a history.
    pub fn reads_history(&self) -> bool {
        self.reads_history
    }

    /// By how many doublings recent versions died sooner than under uniform writes. The skew is the entropy, in bits,
    /// that the choice of pages lacks: 1.2 if 80% of writes go to 20% of pages.
    pub fn skew(&self) -> f32 {
        self.skew
    }

    pub fn place(&mut self, writes: &[Write], now: Now) -> Vec<Choice> {
        self.learner.iter_mut().for_each(|learner| learner.learn(now));
        let mut pages: Vec<_> = writes.iter().map(|write| self.describe(write, now)).collect();
        // The first write of a page counts as the coldest of its batch.
        let coldest = pages.iter().map(|page| page.lead).fold(0.0, f32::max);
        pages.iter_mut().filter(|page| page.age.is_none()).for_each(|page| page.lead = coldest);

        if let Some(learner) = &mut self.learner {
            for page in pages.iter_mut().filter(|page| page.moved && page.lifetime.is_none()) {
                let features = features(page.age.unwrap_or(0.0), page.interval, page.history);
                page.frozen = learner.is_frozen(page.id, features, now);
            }
        }
        let choose = |page: &Page| Choice {
            lane: self.policy.lane(page, now),
            interval: page.interval.map_or(Rough(0), Rough::of),
            lead: page.lead,
        };
        pages.iter().map(choose).collect()
    }

    fn describe<'a>(&mut self, write: &'a Write, now: Now) -> Page<'a> {
        let &Write { id, moved, before, .. } = write;
        let lifetime = write.lifetime.map(|lifetime| lifetime.max(1) as f32);
        // A stamp's time is rounded down, by 128 on average.
        let lived = before.map(|before| (now.time.wrapping_sub(stamp::time(before.stamp)) as f32 - 128.0).max(64.0));
        let usual = before.and_then(|before| stamp::interval(before.stamp).get());
        let staleness = before.map_or(0.0, |before| before.staleness);
        let (age, interval, lead) = if moved {
            (lived, usual, staleness)
        } else {
            if let Some(lived) = lived {
                self.note_death(id);
                let doublings = (f32::from(Rough::of(now.pages).0) - f32::from(Rough::of(lived).0)) / 8.0;
                self.skew += (doublings - UNIFORM_SHORTFALL - self.skew) / SKEW_MEMORY;
            }
            let smoothed = lived.map(|lived| usual.map_or(lived, |usual| smooth(usual, lived)));
            (lifetime.or(lived), lifetime.or(smoothed), staleness / 2.0)
        };
        Page {
            id,
            moved,
            age,
            interval,
            was_first: before.is_some() && usual.is_none(),
            origin: before.map(|before| before.lane),
            lead: lifetime.map_or(lead, |lifetime| lifetime * self.setting.shards as f32),
            lifetime,
            history: write.history.as_ref(),
            frozen: false,
        }
    }

    /// Tells the placer of a page that is unmapped.
    pub fn note_death(&mut self, id: PageId) {
        self.learner.iter_mut().for_each(|learner| learner.note_death(id));
    }

    /// Tells the placer of a zone for pages that is released, with the device's page writes since the zone was opened.
    pub fn reclaimed(&mut self, lane: u8, lifespan: u64) {
        self.policy.reclaimed(lane, lifespan as f32 / self.setting.shards as f32);
    }
}

/// A page's new usual interval. A moving average is slow to fall, so after a sudden drop the geometric mean is taken.
fn smooth(usual: f32, newest: f32) -> f32 {
    if newest * SUDDEN < usual { (usual * newest).sqrt() } else { usual + NEWEST * (newest - usual) }
}
