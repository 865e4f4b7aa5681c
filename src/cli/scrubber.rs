//! Has a serving pool scrubbed now and then, and whenever the operator asks.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::pool::Pool;

/// The delay before the first pass, which leaves a server that has just started alone. Each further pass comes a week
/// after the last.
const FIRST_PASS: Duration = Duration::from_secs(600);
const INTERVAL: Duration = Duration::from_secs(7 * 24 * 3600);
const TICK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Requests {
    pass: AtomicBool,
    stop: AtomicBool,
}

impl Requests {
    pub fn ask_for_a_pass(&self) {
        self.pass.store(true, Relaxed);
    }
}

/// The scrubbing thread, which stops when the scrubber is dropped. A pass that is under way ends with the pool.
pub struct Scrubber {
    pub requests: Arc<Requests>,
    thread: Option<JoinHandle<()>>,
}

impl Scrubber {
    /// Starts the thread. `rate` is in bytes a second. With 0 the thread scrubs only when asked, and then as fast as it
    /// can.
    pub fn start(pool: Arc<Pool>, rate: u64) -> Self {
        let requests = Arc::<Requests>::default();
        let shared = requests.clone();
        let run = move || {
            let (mut pass, mut due) = (None, Instant::now() + FIRST_PASS);
            while !shared.stop.load(Relaxed) {
                if pass.is_none() && (shared.pass.swap(false, Relaxed) || (rate > 0 && Instant::now() >= due)) {
                    pass = Some(Box::pin(pool.scrub(Some(rate).filter(|&rate| rate > 0))));
                }
                let progress = pass.as_mut().map(|pass| pass.as_mut().poll(&mut Context::from_waker(Waker::noop())));
                if let Some(Poll::Ready(outcome)) = progress {
                    match outcome {
                        Ok(report) if report.is_sound() => tracing::info!("scrubbed: {report}"),
                        Ok(report) => tracing::error!("the scrub found damage:\n{report}"),
                        Err(error) => tracing::error!("the scrub failed: {error}"),
                    }
                    (pass, due) = (None, Instant::now() + INTERVAL);
                }
                thread::park_timeout(TICK);
            }
        };
        Self { requests, thread: Some(thread::spawn(run)) }
    }
}

impl Drop for Scrubber {
    fn drop(&mut self) {
        self.requests.stop.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            thread.join().expect("the scrubbing thread does not panic");
        }
    }
}
