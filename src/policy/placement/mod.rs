//! The placement policies: the rules by which a page gets its lane. Time is counted in the shard's page writes. A
//! *survivor* is a page that cleaning moves.

mod dac;
mod deathtime;
mod first_writes;
mod fitted;
mod lifetimes;
mod mdc;
mod multi_log;
mod sepbit;
mod single;
mod two_regions;
mod warcip;

use super::{LaneSetup, Now};
use crate::base::options::Placement;
use crate::format::{History, PageId};

/// All that is known of a page that is about to be written.
#[derive(Clone, Copy, Debug)]
pub struct Page<'a> {
    pub id: PageId,
    /// Whether cleaning moves the page. False for a new version.
    pub moved: bool,
    /// How long the replaced version has lived, or a moved version so far. For a new version, a stated lifetime stands
    /// in for the age.
    pub age: Option<f32>,
    /// The page's usual interval between writes, with this write counted in.
    pub interval: Option<f32>,
    /// Whether the version that is replaced or moved is the page's first.
    pub was_first: bool,
    /// The lane of the zone that has the version which is replaced or moved.
    pub origin: Option<u8>,
    /// See [`super::Choice::lead`].
    pub lead: f32,
    /// The lifetime that the page's writer has stated.
    pub lifetime: Option<f32>,
    pub history: Option<&'a History>,
    /// Whether a learned model expects that the page is never written again.
    pub frozen: bool,
}

pub trait Place {
    /// The page's lane: from 0, for the hottest, to below [`LaneSetup::lanes`], of which there are at least two.
    fn lane(&mut self, page: &Page, now: Now) -> u8;

    /// Tells the policy of a zone that has been cleaned, with the time since the zone was opened.
    fn reclaimed(&mut self, _lane: u8, _lifespan: f32) {}
}

impl Placement {
    pub(super) fn policy(self, setting: LaneSetup) -> Box<dyn Place> {
        let lanes = setting.lanes;
        match self {
            _ if lanes == 1 => Box::new(single::Single),
            Self::Auto => Box::new(lifetimes::Lifetimes::new(lanes)),
            Self::Single => Box::new(single::Single),
            Self::TwoRegions => Box::new(two_regions::TwoRegions { lanes }),
            Self::Deathtime => Box::new(deathtime::Deathtime::new(setting)),
            Self::Mdc => Box::new(mdc::Mdc::new(setting)),
            Self::MultiLog => Box::new(multi_log::MultiLog { lanes }),
            Self::Warcip => Box::new(warcip::Warcip::new(setting)),
            Self::SepBit | Self::SepBitFrozen => Box::new(sepbit::SepBit::new(lanes)),
            Self::Dac | Self::DacFrozen => Box::new(dac::Dac::new(lanes)),
        }
    }

    pub(super) fn learns(self) -> bool {
        matches!(self, Self::Auto | Self::SepBitFrozen | Self::DacFrozen)
    }

    pub(super) fn reads_history(self) -> bool {
        self.learns() || self == Self::Deathtime
    }
}
