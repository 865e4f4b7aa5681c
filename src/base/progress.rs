//! Shows on standard error how far a long step has come: as a bar on a terminal, and as a few log lines elsewhere.

use std::cell::Cell;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: u64 = 1000;
const BETWEEN_LINES: Duration = Duration::from_secs(10);

/// The progress of one step. The bar is cleared when this value is dropped.
pub struct Progress {
    name: &'static str,
    bar: ProgressBar,
    last_line: Cell<Instant>,
}

impl Progress {
    pub fn new(name: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg:10} {wide_bar} {percent:>3}%, {eta} left");
        let bar = ProgressBar::new(STEPS).with_style(style.expect("the template is valid"));
        if bar.is_hidden() {
            tracing::info!("{name}");
        }
        Self {
            name,
            bar: bar.with_message(name).with_finish(ProgressFinish::AndClear),
            last_line: Instant::now().into(),
        }
    }

    /// Shows the share that is `done`, from 0 to 1.
    pub fn set(&self, done: f64) {
        let done = done.min(1.0);
        self.bar.set_position((done * STEPS as f64) as u64);
        if self.bar.is_hidden() && self.last_line.get().elapsed() > BETWEEN_LINES {
            self.last_line.set(Instant::now());
            tracing::info!("{}: {:.0}%", self.name, 100.0 * done);
        }
    }
}
