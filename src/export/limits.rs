//! A volume's limits on commands and bytes a second, over all hosts and cores.

use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How much unused time a volume may make up for. So in any stretch of time it does at most this much more work.
const BURST: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub max_iops: Option<u64>,
    pub max_bandwidth: Option<u64>,
}

/// Gives each command the time at which it may start.
#[derive(Default)]
pub struct Pacer(Mutex<Option<Booked>>);

/// For each of the two limits, the time until which commands have used it up.
struct Booked {
    limits: Limits,
    until: [Instant; 2],
}

impl Pacer {
    /// Books a command that moves so many bytes. Limits that have changed owe nothing for what came before.
    pub fn book(&self, limits: Limits, bytes: usize, now: Instant) -> Instant {
        let mut booked = self.0.lock().expect("nothing panics under the pacer's lock");
        booked.take_if(|booked| booked.limits != limits);
        let until = &mut booked.get_or_insert(Booked { limits, until: [now; 2] }).until;
        let costs = [(limits.max_iops, 1), (limits.max_bandwidth, bytes)].map(|(limit, amount)| {
            limit.filter(|_| amount > 0).map(|limit| Duration::from_secs_f64(amount as f64 / limit as f64))
        });
        let start =
            until.iter().zip(costs).filter(|(_, cost)| cost.is_some()).fold(now, |start, (at, _)| start.max(*at));
        for (until, cost) in until.iter_mut().zip(costs) {
            *until = cost.map_or(*until, |cost| start.checked_sub(BURST).unwrap_or(start).max(*until) + cost);
        }
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many commands start within a second, if each is booked when the one before it starts.
    fn in_a_second(pacer: &Pacer, limits: Limits, bytes: usize, from: Instant) -> usize {
        let starts = std::iter::successors(Some(from), |&last| Some(pacer.book(limits, bytes, last)));
        starts.skip(1).take_while(|&start| start < from + Duration::from_micros(999_900)).count()
    }

    #[test]
    fn the_tighter_limit_decides_and_a_rest_saves_up_little() {
        let (pacer, start) = (Pacer::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let both = Limits { max_iops: Some(1000), max_bandwidth: Some(10_000_000) };
        assert_eq!(in_a_second(&pacer, both, 4000, at(0)), 1000);
        assert_eq!(in_a_second(&pacer, both, 100_000, at(100)), 105);
        assert_eq!(in_a_second(&pacer, both, 0, at(200)), 1050);

        let slow = Limits { max_iops: Some(1), max_bandwidth: None };
        assert_eq!([0, 0, 0].map(|bytes| pacer.book(slow, bytes, at(300))), [at(300), at(301), at(302)]);
        assert_eq!(pacer.book(both, 0, at(300)), at(300));
    }
}
