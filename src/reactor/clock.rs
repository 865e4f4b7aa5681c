//! The time that is handed to a reactor: the machine's, or one that a simulation moves by hand.

use std::ops::{Add, Sub};
#[cfg(test)]
use std::sync::{Arc, atomic::AtomicU64, atomic::Ordering};
use std::time::{Duration, Instant};

/// Nanoseconds since the clock was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_nanos() as u64)
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[derive(Clone, Debug)]
pub enum Clock {
    Real(Instant),
    #[cfg(test)]
    Simulated(Arc<AtomicU64>),
}

impl Clock {
    pub fn real() -> Self {
        Self::Real(Instant::now())
    }

    #[cfg(test)]
    pub fn simulated() -> Self {
        Self::Simulated(Arc::default())
    }

    pub fn now(&self) -> Time {
        match self {
            Self::Real(start) => Time(start.elapsed().as_nanos() as u64),
            #[cfg(test)]
            Self::Simulated(now) => Time(now.load(Ordering::Relaxed)),
        }
    }

    /// Moves a simulated clock forward.
    #[cfg(test)]
    pub fn advance_to(&self, time: Time) {
        let Self::Simulated(now) = self else { panic!("real time cannot be moved") };
        now.fetch_max(time.0, Ordering::Relaxed);
    }
}
