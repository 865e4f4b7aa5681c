//! How well SepFrozen's model tells the frozen pages of a trace when it is trained beforehand, as in the paper.
//!
//! A sample is a write, with its page's two hotness records. The sample is frozen if the trace has no later event of
//! that page.

use std::fmt::{self, Display, Formatter};
use std::ops::Range;

use fastrand::Rng;
use serde::Serialize;

use crate::bench::ratio;
use crate::bench::trace::Trace;
use crate::format::History;
use crate::policy::frozen::{Features, Model, features};

const MOST_SAMPLES: usize = 200_000;
const EPOCHS: usize = 3;

type Sample = (Features, bool);

#[derive(Debug, Serialize)]
pub struct Score {
    pub accuracy: Option<f64>,
    pub recall: Option<f64>,
    false_positive_rate: Option<f64>,
    /// The share of the samples that are frozen. Calling no page frozen would be wrong this often.
    frozen_share: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct Recognition {
    /// The score of a model that is trained on three quarters of the writes, picked at random, and tested on the rest.
    pub random_split: Score,
    /// The score of a model that is trained on what was known at the middle of the trace, and tested on the writes
    /// after it.
    pub later_writes: Score,
}

/// The writes within `span`, as seen from its end.
fn samples(trace: &Trace, span: Range<usize>, random: &mut Rng) -> Vec<Sample> {
    let events = &trace.events[..span.end];
    let mut last = vec![0; trace.objects.len()];
    events.iter().enumerate().for_each(|(time, event)| last[event.page as usize] = time);
    let (mut histories, mut samples) = (vec![History::default(); last.len()], Vec::new());
    for (time, event) in events.iter().enumerate() {
        let (page, Some(hotness)) = (event.page as usize, event.hotness) else { continue };
        histories[page].note(time as u32, hotness);
        if time >= span.start && random.usize(..span.len()) < MOST_SAMPLES {
            samples.push((features((span.end - time) as f32, None, Some(&histories[page])), last[page] == time));
        }
    }
    random.shuffle(&mut samples);
    samples
}

fn score(training: &[Sample], tests: &[Sample]) -> Score {
    let mut model = Model::default();
    (0..EPOCHS).flat_map(|_| training).for_each(|(features, frozen)| model.train(features, *frozen));
    let mut counts = [[0; 2]; 2];
    tests
        .iter()
        .for_each(|(features, frozen)| counts[usize::from(*frozen)][usize::from(model.is_frozen(features))] += 1);
    let ([passed, false_alarms], [missed, found], all) = (counts[0], counts[1], tests.len() as u64);
    Score {
        accuracy: ratio(passed + found, all),
        recall: ratio(found, missed + found),
        false_positive_rate: ratio(false_alarms, passed + false_alarms),
        frozen_share: ratio(missed + found, all),
    }
}

impl Recognition {
    /// Trains and scores the model. The first `skip` of the trace only builds up histories.
    pub fn of(trace: &Trace, skip: f64, seed: u64) -> Self {
        let (end, mut random) = (trace.events.len(), Rng::with_seed(seed));
        let start = (end as f64 * skip) as usize;
        let spans = [start..end, start..start.midpoint(end), start.midpoint(end)..end];
        let [all, earlier, later] = spans.map(|span| samples(trace, span, &mut random));
        let (training, tests) = all.split_at(all.len() * 3 / 4);
        Self { random_split: score(training, tests), later_writes: score(&earlier, &later) }
    }
}

pub fn percent(share: Option<f64>) -> String {
    share.map_or("unknown".into(), |share| format!("{:.1}%", 100.0 * share))
}

impl Display for Score {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let [accuracy, recall, false_positives, frozen] =
            [self.accuracy, self.recall, self.false_positive_rate, self.frozen_share].map(percent);
        write!(out, "accuracy {accuracy}, recall {recall}, false positives {false_positives}, with {frozen} frozen")
    }
}
