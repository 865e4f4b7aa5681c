//! Which page is written next. Low numbers are hot.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use fastrand::Rng;
use serde::{Serialize, Serializer};

use crate::bench::zipf::Zipf;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skew {
    Uniform,
    /// This percentage of the writes goes to that percentage of the pages.
    HotCold(u8, u8),
    Zipf(f64),
}

impl Skew {
    /// Draws from `0..pages`, of which there must be a hundred.
    pub fn over(self, pages: u32) -> Box<dyn Fn(&mut Rng) -> u32> {
        match self {
            Self::Uniform => Box::new(move |random| random.u32(..pages)),
            Self::HotCold(writes, share) => {
                let hot = (u64::from(pages) * u64::from(share) / 100) as u32;
                Box::new(
                    move |random| if random.u8(..100) < writes { random.u32(..hot) } else { random.u32(hot..pages) },
                )
            }
            Self::Zipf(theta) => {
                let zipf = Zipf::new(pages.into(), theta);
                Box::new(move |random| zipf.draw(random) as u32)
            }
        }
    }
}

impl FromStr for Skew {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let percent = |text: &str| text.parse().ok().filter(|percent| (1..100).contains(percent));
        let skew = match text.split_once(':') {
            None => (text == "uniform").then_some(Self::Uniform),
            Some(("zipf", theta)) => theta.parse().ok().filter(|theta| (0.0..1.0).contains(theta)).map(Self::Zipf),
            Some((writes, pages)) => {
                percent(writes).zip(percent(pages)).map(|(writes, pages)| Self::HotCold(writes, pages))
            }
        };
        skew.ok_or(
            "write `uniform`, two percentages from 1 to 99 such as `80:20`, or `zipf:` and a number from 0 to below 1",
        )
    }
}

impl Display for Skew {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Uniform => write!(out, "uniform"),
            Self::HotCold(writes, pages) => write!(out, "{writes}:{pages}"),
            Self::Zipf(theta) => write!(out, "zipf:{theta}"),
        }
    }
}

impl Serialize for Skew {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
