//! Watches a pool that is being served: latency, health, and how long its drives will last.
//!
//! Reactors only add to their own [`Meter`]. A pool's status blocks while it asks the drives, so reports are made on
//! other threads. The monitor's own thread also logs warnings as they arise, and saves the [`Lifetime`] totals.

mod exports;
mod history;
mod latency;
mod lifetime;
mod meter;
mod report;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::Instant;

pub use exports::{ConnectedHost, ExportedObject, Exports, ObjectMeter, ObjectMeters};
use futures_lite::future::block_on;
pub use history::{SAMPLE_INTERVAL, Sample};
use latency::Reading;
pub use latency::{Latency, Percentiles};
pub use lifetime::{Lifetime, Sent};
pub use meter::{Counters, Meter, Operation, Tally, Traffic};
pub use report::{Concern, Health, Life, Report, Warning};
pub use watch::{Gauge, Watch};

use crate::config::{Config, Role};
use crate::pool::{Pool, Smart};

type Readings = [Reading; Operation::ALL.len()];

pub struct Monitor {
    pool: Arc<Pool>,
    /// One meter for each core.
    meters: Arc<[Meter]>,
    /// The export, once it has started.
    exports: Arc<OnceLock<Weak<dyn Exports>>>,
    started: Instant,
    space_warning: f64,
    /// Each device's name and rated endurance.
    endurance: Vec<(String, Option<u64>)>,
    state: Mutex<State>,
}

struct State {
    /// The lifetime totals. Their traffic counts only earlier servers.
    lifetime: Lifetime,
    /// When `lifetime` was last advanced. `sent` is what each device had been sent by then.
    advanced: Instant,
    sent: Vec<u64>,
    /// The readings at the last two turns of the window. Percentiles count from the older.
    windows: [Readings; 2],
    /// What each drive last said of itself.
    smart: Vec<Option<Smart>>,
}

impl Monitor {
    pub fn new(pool: Arc<Pool>, config: &Config) -> Self {
        let with_role = |role| config.devices.iter().filter(move |device| device.role == role);
        let rated = with_role(Role::Data).chain(with_role(Role::Log)).map(|device| device.endurance);
        let endurance: Vec<_> = pool.runtime().devices().map(|device| device.name().to_owned()).zip(rated).collect();
        let (started, lifetime) = (Instant::now(), Lifetime::resume(&pool));
        let (sent, smart) = (vec![0; endurance.len()], vec![None; endurance.len()]);
        let state = State { lifetime, advanced: started, sent, windows: Default::default(), smart };
        let meters = config.cores.iter().map(|_| Meter::default()).collect();
        let (exports, state) = (Arc::default(), Mutex::new(state));
        Self { pool, meters, exports, started, space_warning: config.space_warning, endurance, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under the monitor's lock")
    }

    fn traffic(&self, counters: fn(&Meter) -> &Counters) -> Traffic {
        self.meters.iter().fold(Traffic::default(), |sum, meter| sum + counters(meter).traffic())
    }

    fn all_traffic(&self) -> Traffic {
        self.traffic(|meter| &meter.volumes) + self.traffic(|meter| &meter.tables)
    }

    fn exports(&self) -> Option<Arc<dyn Exports>> {
        self.exports.get()?.upgrade()
    }

    fn readings(&self) -> Readings {
        std::array::from_fn(|operation| Reading::of(self.meters.iter().map(|meter| &meter.latency[operation])))
    }

    /// Lets the percentiles forget what came before the last call.
    fn turn_window(&self) {
        self.exports().iter().flat_map(|exports| exports.objects()).for_each(|(_, meters)| meters.turn_window());
        let windows = &mut self.state().windows;
        windows[0] = std::mem::replace(&mut windows[1], self.readings());
    }

    /// The totals up to now. This asks no shard and no drive.
    fn lifetime(&self) -> Lifetime {
        let mut state = self.state();
        let (now, sent) = (Instant::now(), self.pool.written_by_device());
        let new: Vec<_> = sent.iter().zip(&state.sent).map(|(now, then)| now - then).collect();
        let seconds = (now - state.advanced).as_secs_f64();
        state.lifetime.advance(seconds, &new);
        (state.advanced, state.sent) = (now, sent);
        Lifetime {
            volumes: state.lifetime.volumes + self.traffic(|meter| &meter.volumes),
            tables: state.lifetime.tables + self.traffic(|meter| &meter.tables),
            ..state.lifetime.clone()
        }
    }

    /// Makes a report. The call blocks, and so must not run on a reactor.
    pub fn report(&self) -> Report {
        let (mut status, lifetime) = (block_on(self.pool.status()), self.lifetime());
        // A drive that stops answering has not become healthy.
        for (device, last) in status.devices.iter_mut().zip(&mut self.state().smart) {
            *last = device.smart.or(*last);
            device.smart = *last;
        }
        let rated = |name: &str| self.endurance.iter().find(|(other, _)| other == name).and_then(|(_, bytes)| *bytes);
        let life = status.devices.iter().zip(&lifetime.devices);
        let earlier = self.state().windows[0].clone();
        let latency = self.readings().into_iter().zip(&earlier).map(|(now, earlier)| now.latency(earlier));
        let share = |(cause, bytes): (&str, u64)| (cause.to_owned(), bytes as f64 / status.page_bytes as f64);
        let (space, exports) = (status.space, self.exports());
        let objects = exports.iter().flat_map(|exports| exports.objects());
        let mut report = Report {
            health: Health::Ok,
            warnings: Vec::new(),
            fullness: self.pool.fullness(),
            space_warning: self.space_warning,
            free: space.capacity.saturating_sub(space.used),
            compression_ratio: (space.logical > 0).then(|| space.logical as f64 / space.stored.max(1) as f64),
            waf_by_cause: status.written.by_cause().into_iter().filter(|_| status.page_bytes > 0).map(share).collect(),
            total_waf: status.db_waf.zip(status.ssd_waf).map(|(db, ssd)| db * ssd),
            latency: Operation::ALL.into_iter().zip(latency).collect(),
            life: life.map(|(device, sent)| Life::of(device, *sent, rated(&device.name))).collect(),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            hosts: exports.iter().flat_map(|exports| exports.hosts()).collect(),
            exports: objects.map(|(object, meters)| meters.fill_in(object)).collect(),
            lifetime,
            status,
        };
        report.judge(self.all_traffic());
        report
    }
}
