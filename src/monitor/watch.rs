//! The monitor's thread. However many callers ask, the thread makes at most one report a second.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_channel::oneshot;

use super::history::History;
use super::report::too_full;
use super::{Concern, Exports, Meter, Monitor, Report, Sample, Warning};
use crate::base::error::{Error, Result};

/// How often the pool's fullness is looked at, and how long a report serves.
const TICK: Duration = Duration::from_secs(1);
/// How often all other warnings are looked for.
const ROUND: Duration = Duration::from_secs(60);
/// Saving the totals costs a commit. A round saves them if this much has been written, or this long has passed.
const SAVE_BYTES: u64 = 16 << 20;
const SAVE_TIME: Duration = Duration::from_secs(3600);
/// A pool that goes on filling is logged again each time it fills by this share.
const STEP: f64 = 0.05;
/// The most requests for a report that may wait: more than a few dozen hosts can have admin commands in flight.
const MOST_WAITING: usize = 1024;

/// Where a report is to go. `None` ends the thread.
type Question = Option<oneshot::Sender<Arc<Report>>>;

/// The monitor's thread. When the watch is dropped, the thread records an orderly stop and ends.
pub struct Watch {
    pub gauge: Gauge,
    thread: Option<JoinHandle<()>>,
}

/// A handle to the monitor that reactors may keep: it waits for no thread, and does not keep the pool open.
#[derive(Clone)]
pub struct Gauge {
    /// One meter for each core.
    pub meters: Arc<[Meter]>,
    ask: SyncSender<Question>,
    last: Arc<Mutex<Arc<Report>>>,
    history: Arc<Mutex<History>>,
    exports: Arc<OnceLock<Weak<dyn Exports>>>,
}

impl Gauge {
    /// A report that is at most a second old, or `None` if too many requests wait or the thread has ended.
    pub async fn report(&self) -> Option<Arc<Report>> {
        let (reply, report) = oneshot::channel();
        self.ask.try_send(Some(reply)).ok()?;
        report.await.ok()
    }

    /// Has reports tell of this export. A server has only one.
    pub fn watch(&self, exports: Weak<dyn Exports>) {
        self.exports.get_or_init(|| exports);
    }

    /// The last hour's samples, oldest first.
    pub fn history(&self) -> Vec<Sample> {
        self.history.lock().expect("nothing panics under the history's lock").samples.iter().cloned().collect()
    }

    /// The last report, which may be a minute old.
    pub fn last(&self) -> Arc<Report> {
        self.last.lock().expect("nothing panics under the report's lock").clone()
    }
}

impl Watch {
    pub fn start(monitor: Arc<Monitor>) -> Result<Self> {
        monitor.lifetime().save(&monitor.pool, true);
        let (ask, questions) = mpsc::sync_channel(MOST_WAITING);
        let last = Arc::new(Mutex::new(Arc::new(monitor.report())));
        let (history, exports) = (Arc::new(Mutex::new(History::new(&monitor))), monitor.exports.clone());
        let gauge = Gauge { meters: monitor.meters.clone(), ask, last, history, exports };
        let own = gauge.clone();
        let thread = thread::Builder::new().name("monitor".into()).spawn(move || run(&monitor, &questions, &own));
        let thread = thread.map_err(|cause| Error::Setup(format!("cannot make a thread: {cause}")))?;
        Ok(Self { gauge, thread: Some(thread) })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.gauge.ask.send(None).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn run(monitor: &Monitor, questions: &Receiver<Question>, gauge: &Gauge) {
    let (pool, mut last) = (&*monitor.pool, None::<(Arc<Report>, Instant)>);
    let (mut round, mut saved) = (Instant::now(), (Instant::now(), pool.written().total));
    let (mut next_alarm, mut logged) = (monitor.space_warning, Vec::new());
    let share = |report| {
        drop(std::mem::replace(&mut *gauge.last.lock().expect("nothing panics under the report's lock"), report))
    };
    loop {
        match questions.recv_timeout(TICK) {
            Ok(Some(reply)) => {
                last.take_if(|(_, made)| made.elapsed() > TICK);
                let (report, _) = last.get_or_insert_with(|| (Arc::new(monitor.report()), Instant::now()));
                share(report.clone());
                // The asker may have given up.
                let _ = reply.send(report.clone());
            }
            Err(RecvTimeoutError::Timeout) => {}
            Ok(None) | Err(RecvTimeoutError::Disconnected) => return monitor.lifetime().save(pool, false),
        }
        gauge.history.lock().expect("nothing panics under the history's lock").advance(monitor, &gauge.last());
        let fullness = pool.fullness();
        if fullness >= next_alarm {
            tracing::warn!("{}", too_full(fullness));
            next_alarm = fullness + STEP;
        }
        // The fullness has to fall a step before it is logged again, so that a pool that hovers at one level does not
        // flood the log.
        next_alarm = next_alarm.min(monitor.space_warning.max(fullness + 2.0 * STEP));

        if round.elapsed() >= ROUND {
            round = Instant::now();
            monitor.turn_window();
            let report = Arc::new(monitor.report());
            share(report.clone());
            let Report { warnings, lifetime, .. } = &*report;
            // The figures in a warning of memory change all the time, and it is logged once.
            let is_same =
                |old: &Warning, new: &Warning| old == new || (old.kind, new.kind) == (Concern::Memory, Concern::Memory);
            let is_new = |new: &&Warning| new.kind != Concern::Space && !logged.iter().any(|old| is_same(old, new));
            warnings.iter().filter(is_new).for_each(|warning| tracing::warn!("{}", warning.message));
            logged.clone_from(warnings);
            if saved.0.elapsed() >= SAVE_TIME || pool.written().total - saved.1 >= SAVE_BYTES {
                lifetime.clone().save(pool, true);
                saved = (round, pool.written().total);
            }
        }
    }
}
