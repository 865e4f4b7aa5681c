//! Has a serving pool scrubbed now and then, and whenever the operator asks. A pass keeps its place in the pool, so the
//! next server goes on with it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_lite::future::block_on;

use crate::config::Config;
use crate::pool::{Pool, ScrubPass};

/// The delay before the first pass, which leaves a server that has just started alone. Each further pass comes a week
/// after the last.
const FIRST_PASS: Duration = Duration::from_secs(600);
const INTERVAL: Duration = Duration::from_secs(7 * 24 * 3600);
const TICK: Duration = Duration::from_millis(100);
/// The setting that has the pass which is under way. Saving it costs a commit.
const KEY: &str = "scrub/pass";
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// How many damaged ranges a saved pass names. It only counts the others.
const MOST_SAVED: usize = 1024;
/// The wait before a pass that has failed goes on.
const AFTER_FAILURE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Requests {
    pass: AtomicBool,
    stop: AtomicBool,
}

impl Requests {
    /// Has a pass begun at once, in place of the weekly one. A pass that was itself asked for goes on instead.
    pub fn ask_for_a_pass(&self) {
        self.pass.store(true, Relaxed);
    }
}

/// The scrubbing thread, which stops when the scrubber is dropped.
pub struct Scrubber {
    pub requests: Arc<Requests>,
    thread: Option<JoinHandle<()>>,
}

struct Worker {
    pool: Arc<Pool>,
    config: Config,
    requests: Arc<Requests>,
    /// Whether the pool has a saved pass.
    has_saved: bool,
}

impl Scrubber {
    pub fn start(pool: Arc<Pool>, config: &Config) -> Self {
        let requests = Arc::<Requests>::default();
        let worker = Worker { pool, config: config.clone(), requests: requests.clone(), has_saved: false };
        Self { requests, thread: Some(thread::spawn(|| worker.run())) }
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

/// The bytes a second of a pass over so many pages, or `None` for as fast as it can. Unless the config sets a rate, a
/// pass takes no longer than the time between two, and one that the operator waits for is not held back.
fn rate(config: &Config, page_bytes: u64, is_asked: bool) -> Option<u64> {
    match config.scrub_rate {
        rate if config.has_scrub_rate() => Some(rate).filter(|&rate| rate > 0),
        least => (!is_asked).then(|| least.max(page_bytes / INTERVAL.as_secs())),
    }
}

impl Worker {
    fn run(mut self) {
        let saved = block_on(self.pool.setting(KEY)).ok().flatten();
        self.has_saved = saved.is_some();
        let mut interrupted =
            saved.and_then(|bytes| serde_json::from_slice(&bytes).ok()).filter(|pass| self.pool.can_resume(pass));
        let mut due = Instant::now() + if interrupted.is_some() { Duration::ZERO } else { FIRST_PASS };
        while !self.requests.stop.load(Relaxed) {
            let is_asked = self.requests.pass.swap(false, Relaxed);
            if is_asked || (self.config.scrub_rate > 0 && Instant::now() >= due) {
                if let Some(pass) =
                    interrupted.take_if(|_| is_asked).filter(|pass: &ScrubPass| !pass.report().is_sound())
                {
                    tracing::error!("the scrub starts anew, and had found damage:\n{}", pass.report());
                }
                let pass = interrupted.take().unwrap_or_else(|| self.pool.new_scrub());
                interrupted = self.scrub(pass, is_asked);
                self.save(interrupted.as_ref());
                due = Instant::now() + if interrupted.is_some() { AFTER_FAILURE } else { INTERVAL };
            } else {
                thread::park_timeout(TICK);
            }
        }
    }

    /// Goes on with a pass until it ends, and returns it if it has failed or been interrupted first.
    fn scrub(&mut self, mut pass: ScrubPass, is_asked: bool) -> Option<ScrubPass> {
        let mut saved = Instant::now();
        let outcome = loop {
            let space = block_on(self.pool.status()).space;
            let rate = rate(&self.config, space.logical.max(space.used), is_asked);
            match self.until_interrupted(is_asked, self.pool.scrub_part(&mut pass, rate)).map(Result::transpose) {
                None => return Some(pass),
                Some(Some(outcome)) => break outcome,
                Some(None) if saved.elapsed() < SAVE_INTERVAL => {}
                Some(None) => {
                    self.save(Some(&pass));
                    saved = Instant::now();
                }
            }
        };
        match &outcome {
            Ok(report) if report.is_sound() => tracing::info!("scrubbed: {report}"),
            Ok(report) => tracing::error!("the scrub found damage:\n{report}"),
            Err(error) => tracing::error!("the scrub failed: {error}"),
        }
        outcome.is_err().then_some(pass)
    }

    fn until_interrupted<T>(&self, is_asked: bool, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        while !self.requests.stop.load(Relaxed) {
            if is_asked {
                self.requests.pass.store(false, Relaxed);
            } else if self.requests.pass.load(Relaxed) {
                break;
            }
            if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                return Some(outcome);
            }
            thread::park_timeout(TICK / 10);
        }
        None
    }

    fn save(&mut self, pass: Option<&ScrubPass>) {
        let bytes = pass.map(|pass| serde_json::to_vec(&pass.shortened(MOST_SAVED)).expect("a pass is plain data"));
        if bytes.is_none() && !self.has_saved {
            return;
        }
        self.has_saved = bytes.is_some();
        // The failure of a pool is reported elsewhere.
        if let Err(error) = block_on(self.pool.set_setting(KEY, bytes))
            && self.pool.failure().is_none()
        {
            tracing::warn!("the scrub's place cannot be saved: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::VolumeConfig;
    use crate::pool::Status;

    fn config(folder: &std::path::Path, extra: &str) -> Config {
        Config::parse(&format!("{extra}\n[[device]]\nkind = \"file\"\npath = \"pool\"\nsize = \"256MiB\""), folder)
            .unwrap()
    }

    #[test]
    fn by_default_a_pass_takes_at_most_a_week() {
        let rates =
            |extra, page_bytes| [false, true].map(|is_asked| rate(&config("".as_ref(), extra), page_bytes, is_asked));
        assert_eq!(rates("", 1 << 40), [Some(16 << 20), None]);
        assert_eq!(rates("", 60_000_000_000_000), [Some(99_206_349), None]);
        assert_eq!(rates("scrub_rate = \"16MiB\"", 60_000_000_000_000), [Some(16 << 20); 2]);
        assert_eq!(rates("scrub_rate = 0", 1 << 40)[1], None);
        let mut set_by_a_program = config("".as_ref(), "");
        set_by_a_program.scrub_rate = 1 << 20;
        assert_eq!(rate(&set_by_a_program, 60_000_000_000_000, false), Some(1 << 20));
    }

    #[test]
    fn the_next_server_goes_on_with_a_pass_and_a_request_does_not_wait_for_it() {
        let folder = tempfile::tempdir().unwrap();
        let (slow, fast) = (config(folder.path(), "scrub_rate = \"1MiB\""), config(folder.path(), ""));
        let pool = Arc::new(Pool::open_or_format(&slow).unwrap());
        let volume = block_on(pool.create_volume(&VolumeConfig::new("v", 1 << 30))).unwrap();
        (0..8).for_each(|nth| block_on(volume.write(nth << 24, vec![1; 16 << 20])).unwrap());
        block_on(pool.checkpoint()).unwrap();
        let wait_for = |is_reached: &dyn Fn(&Status) -> bool| {
            let statuses = (0..6000).map(|_| (block_on(pool.status()), thread::sleep(TICK / 10)).0);
            statuses.into_iter().find(is_reached).expect("the scrub gets there in a minute")
        };

        let first = Scrubber::start(pool.clone(), &slow);
        first.requests.ask_for_a_pass();
        let pages = wait_for(&|status| status.scrubbed_pages > Some(0)).scrubbed_pages;
        drop(first);
        let saved: ScrubPass = serde_json::from_slice(&block_on(pool.setting(KEY)).unwrap().unwrap()).unwrap();
        assert!(pool.can_resume(&saved) && Some(saved.report().pages) >= pages);

        // Nobody asks the second, and it would wait ten minutes for a pass of its own.
        let second = Scrubber::start(pool.clone(), &fast);
        let resumed = wait_for(&|status| status.scrubbed_pages > pages).scrubbed_pages;
        assert!(resumed > pages.map(|pages| pages + 20_000), "{resumed:?} after {pages:?}");
        second.requests.ask_for_a_pass();
        assert!(wait_for(&|status| status.scrubs == 1).last_scrub.unwrap().pages >= 8 << 12);
        drop(second);
        assert_eq!(block_on(pool.setting(KEY)), Ok(None));
    }
}
