//! Shows what is running and how long is left: as a bar on a terminal, and as a line now and then elsewhere.

use std::cell::{Cell, RefCell};
use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::Result;

const BETWEEN_LINES: Duration = Duration::from_secs(15);
const BAR_STEPS: u64 = 1000;

/// In seconds. The guessed part is corrected by how earlier guesses have turned out.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    timed: f64,
    guessed: f64,
}

impl Cost {
    pub fn timed(seconds: f64) -> Self {
        Self { timed: seconds, guessed: 0.0 }
    }

    pub fn guessed(seconds: f64) -> Self {
        Self { timed: 0.0, guessed: seconds }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { timed: self.timed + other.timed, guessed: self.guessed + other.guessed }
    }
}

pub struct Progress {
    pub began: Instant,
    pub failures: RefCell<Vec<String>>,
    total: Cost,
    done: Cell<Cost>,
    bar: ProgressBar,
    last_line: Cell<Option<Instant>>,
    stopping: Arc<AtomicBool>,
}

impl Progress {
    /// From here on, a first Ctrl-C or SIGTERM ends the run at its next step, and a second at once.
    pub fn new(total: Cost) -> Result<Self> {
        let stopping = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, stopping.clone())?;
            flag::register(signal, stopping.clone())?;
        }
        let style = ProgressStyle::with_template("{bar:24} {prefix}  {wide_msg}")?;
        let bar = ProgressBar::new(BAR_STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
        let (failures, done, last_line) = Default::default();
        Ok(Self { began: Instant::now(), failures, total, done, bar, last_line, stopping })
    }

    /// Fails only if the run has been interrupted.
    pub fn step<T>(&self, name: &str, cost: Cost, work: impl FnOnce() -> T) -> Result<T> {
        self.show(name);
        let result = work();
        self.done.set(self.done.get() + cost);
        if self.stopping.load(Ordering::Relaxed) { Err("interrupted".into()) } else { Ok(result) }
    }

    /// The run goes on, and fails at its end.
    pub fn fail(&self, failure: String) {
        self.bar.suspend(|| eprintln!("failed: {failure}"));
        self.failures.borrow_mut().push(failure);
    }

    fn show(&self, name: &str) {
        let (done, elapsed) = (self.done.get(), self.began.elapsed().as_secs_f64());
        // The first few guesses say little about the rest.
        let prior = self.total.guessed / 4.0 + 1e-3;
        let correction = (elapsed - done.timed + prior) / (done.guessed + prior);
        let left = (self.total.timed - done.timed + (self.total.guessed - done.guessed) * correction).max(0.0);
        let share = elapsed / (elapsed + left).max(1e-3);
        let state = format!("{:3.0}%, about {}:{:02} left", 100.0 * share, left as u64 / 60, left as u64 % 60);
        if self.bar.is_hidden() && self.last_line.get().is_none_or(|last| last.elapsed() > BETWEEN_LINES) {
            self.last_line.set(Some(Instant::now()));
            eprintln!("{state}: {name}");
        }
        self.bar.set_prefix(state);
        self.bar.set_message(name.to_owned());
        self.bar.set_position((share * BAR_STEPS as f64) as u64);
    }
}
