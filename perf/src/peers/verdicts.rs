//! Whether a run has met the targets of `perf/targets.toml`.

use serde::{Deserialize, Serialize};

use super::results::{Entry, Spread, SuiteResults};
use crate::plan::{Metric, Ratio, Target};

#[derive(Serialize, Deserialize)]
pub struct Verdict {
    pub target: Target,
    /// Absent unless every contender that it names has run.
    pub reached: Option<Reached>,
}

#[derive(Serialize, Deserialize)]
pub struct Reached {
    pub ours: f64,
    pub best_other: String,
    pub theirs: f64,
    /// The least and the most are of the ratios within each round.
    pub ratio: Spread,
    pub is_met: bool,
    /// Whichever of the two contenders had not aged for as long as the profile asks.
    pub unsteady: Vec<String>,
}

impl Target {
    pub fn judge(&self, suites: &[SuiteResults]) -> Verdict {
        Verdict { target: self.clone(), reached: suites.iter().find_map(|suite| self.reached(suite)) }
    }

    fn reached(&self, suite: &SuiteResults) -> Option<Reached> {
        let Ratio { metric, of, over } = &self.ratio;
        let experiment = suite.experiments.iter().find(|experiment| experiment.name == self.experiment)?;
        let entry = |name: &String| experiment.entries.iter().find(|entry| entry.name == *name);
        let middle = |entry: &Entry| entry.figure(*metric).middle;
        let mut others: Vec<_> = over.iter().map(entry).collect::<Option<_>>()?;
        others.sort_by(|one, other| middle(one).total_cmp(&middle(other)));
        let (ours, best) = (entry(of)?, *if *metric == Metric::Throughput { others.last() } else { others.first() }?);

        let ratio = Some(middle(ours) / middle(best)).filter(|ratio| ratio.is_finite())?;
        let rounds =
            ours.rounds.iter().zip(&best.rounds).map(|(our, their)| our.figure(*metric) / their.figure(*metric));
        let spread = Spread::of(rounds.filter(|ratio| ratio.is_finite()).chain([ratio]));
        let both = suite.contenders.iter().filter(|contender| [of, &best.name].contains(&&contender.name));
        Some(Reached {
            ours: middle(ours),
            best_other: best.name.clone(),
            theirs: middle(best),
            ratio: Spread { middle: ratio, ..spread },
            is_met: self.bound.admits(ratio),
            unsteady: both.filter(|contender| !contender.is_steady).map(|contender| contender.name.clone()).collect(),
        })
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::peers::results::{ExperimentResults, Round};
    use crate::peers::tally::Outcome;
    use crate::plan::Bound;

    /// Each round has its operations in one second, and its bytes.
    fn entry(name: &str, rounds: [(u64, u64); 3]) -> Entry {
        let round = |(operations, written_bytes)| {
            let outcome = Outcome { operations, seconds: 1.0, ..Outcome::default() };
            Round { outcome, written_bytes, ..Round::default() }
        };
        Entry { name: name.into(), clients: 1, sweep: Vec::new(), rounds: rounds.map(round).into() }
    }

    pub fn suite() -> SuiteResults {
        let entries = vec![
            entry("ours", [(90, 0), (300, 0), (60, 900)]),
            entry("fast", [(30, 300), (30, 300), (30, 300)]),
            entry("thrifty", [(10, 10), (10, 10), (10, 10)]),
        ];
        let experiments = vec![ExperimentResults { name: "a".into(), title: String::new(), rate: None, entries }];
        SuiteResults { title: String::new(), about: String::new(), contenders: Vec::new(), experiments }
    }

    pub fn target(metric: Metric, over: &[&str], bound: Bound) -> Target {
        let ratio = Ratio { metric, of: "ours".into(), over: over.iter().map(|&name| name.into()).collect() };
        Target { title: String::new(), experiment: "a".into(), ratio, bound }
    }

    fn reached(metric: Metric, over: &[&str], bound: Bound) -> Option<Reached> {
        target(metric, over, bound).judge(&[suite()]).reached
    }

    #[test]
    fn a_ratio_is_against_the_best_of_the_others() {
        let speed = reached(Metric::Throughput, &["fast", "thrifty"], Bound::AtLeast(3.0)).unwrap();
        assert_eq!((&*speed.best_other, speed.is_met), ("fast", true));
        assert_eq!(speed.ratio, Spread { middle: 3.0, least: 2.0, most: 10.0 });
        // The median round has written nothing.
        let bytes = reached(Metric::Bytes, &["fast", "thrifty"], Bound::Below(2.0)).unwrap();
        assert_eq!((&*bytes.best_other, bytes.ratio.middle, bytes.is_met), ("thrifty", 2.0, false));
    }

    #[test]
    fn there_is_no_verdict_without_every_peer() {
        assert!(reached(Metric::Throughput, &["thrifty", "absent"], Bound::AtLeast(3.0)).is_none());
    }
}
