//! Which page is written next. Low numbers are hot.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use fastrand::Rng;
use serde::{Serialize, Serializer};

use crate::bench::zipf::Zipf;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skew {
    Uniform,
    /// The first percentage of the writes goes to the second percentage of the pages.
    HotCold(u8, u8),
    /// As `HotCold`, but the hot pages are a window that slides over the others.
    Moving(u8, u8),
    Zipf(f64),
}

/// A moving hot set has been replaced whole after this many times as many writes as there are pages.
const TURNOVERS_PER_MOVE: u64 = 4;

/// A skew over `0..pages`, of which there must be at least a hundred.
#[derive(Clone, Copy)]
pub struct Pattern {
    pub pages: u32,
    /// The number of hot pages, their percentage of the writes, and whether they move.
    hot: (u32, u8, bool),
    zipf: Option<Zipf>,
}

impl Pattern {
    pub fn new(skew: Skew, pages: u32) -> Self {
        let part = |share: u8| (u64::from(pages) * u64::from(share) / 100) as u32;
        let (hot, zipf) = match skew {
            Skew::Uniform => ((pages, 100, false), None),
            Skew::HotCold(writes, share) => ((part(share), writes, false), None),
            Skew::Moving(writes, share) => ((part(share), writes, true), None),
            Skew::Zipf(theta) => ((pages, 100, false), Some(Zipf::new(pages.into(), theta))),
        };
        Self { pages, hot, zipf }
    }

    /// The first hot page after so many writes.
    fn start(&self, writes: u64) -> u32 {
        let ((hot, _, moves), pages) = (self.hot, u64::from(self.pages));
        if moves { (writes / TURNOVERS_PER_MOVE * u64::from(hot) / pages % pages) as u32 } else { 0 }
    }

    pub fn draw(&self, writes: u64, random: &mut Rng) -> u32 {
        let (hot, percent, _) = self.hot;
        let rank = match &self.zipf {
            Some(zipf) => zipf.draw(random) as u32,
            None if random.u8(..100) < percent => random.u32(..hot),
            None => random.u32(hot..self.pages),
        };
        (rank + self.start(writes)) % self.pages
    }

    /// The page's true mean interval between writes.
    pub fn interval(&self, page: u32, writes: u64) -> f64 {
        let ((hot, percent, _), rank) = (self.hot, (page + self.pages - self.start(writes)) % self.pages);
        match &self.zipf {
            Some(zipf) => zipf.chance(rank.into()).recip(),
            None if rank < hot => f64::from(hot) * 100.0 / f64::from(percent),
            None => f64::from(self.pages - hot) * 100.0 / f64::from(100 - percent),
        }
    }
}

impl FromStr for Skew {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |text: &str| text.parse().ok().filter(|percent| (1..100).contains(percent));
        let both = |text: &str| text.split_once(':').and_then(|(writes, pages)| percent(writes).zip(percent(pages)));
        let skew = match text.split_once(':') {
            None => (text == "uniform").then_some(Self::Uniform),
            Some(("zipf", theta)) => theta.parse().ok().filter(|theta| (0.0..1.0).contains(theta)).map(Self::Zipf),
            Some(("moving", rest)) => both(rest).map(|(writes, pages)| Self::Moving(writes, pages)),
            Some(_) => both(text).map(|(writes, pages)| Self::HotCold(writes, pages)),
        };
        skew.ok_or(
            "write `uniform`, two percentages from 1 to 99 such as `80:20` or `moving:80:20`, or `zipf:` and a number from 0 to below 1",
        )
    }
}

impl Display for Skew {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Uniform => write!(out, "uniform"),
            Self::HotCold(writes, pages) => write!(out, "{writes}:{pages}"),
            Self::Moving(writes, pages) => write!(out, "moving:{writes}:{pages}"),
            Self::Zipf(theta) => write!(out, "zipf:{theta}"),
        }
    }
}

impl Serialize for Skew {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
