//! What resting costs: the processor time of a server and of a pool that nobody uses, and the first call afterwards.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, process, thread};

use hdrhistogram::Histogram;
use wearless::{TableConfig, blocking};

use super::server::Server;
use super::{Figure, GIB, Scale, config};
use crate::Result;
use crate::plan::Bound;

const SECONDS: f64 = 10.0;
/// Long enough for a reactor's naps to reach their full length.
const REST: Duration = Duration::from_millis(50);

pub(super) fn measure(scale: Scale, program: &Path) -> Result<Vec<Figure>> {
    let share_of = |process| -> Result<f64> {
        let (before, began) = (running_seconds(process)?, Instant::now());
        thread::sleep(scale.seconds(SECONDS));
        Ok((running_seconds(process)? - before) / began.elapsed().as_secs_f64())
    };
    let server = Server::start(program, scale.bytes(GIB), &["v"])?;
    let served = share_of(server.process.child.id())?;
    drop(server);

    let pool = blocking::Pool::open_or_format(&config(scale.bytes(GIB)))?;
    let table = pool.create_table(&TableConfig::new("t"))?;
    table.put("key", "value")?;
    let (embedded, mut micros) = (share_of(process::id())?, Histogram::<u64>::new(3)?);
    for nth in 0..scale.count(300) {
        // The calls must meet the naps at all their points.
        thread::sleep(REST + Duration::from_micros(nth * 137 % 2000));
        let began = Instant::now();
        table.get("key")?;
        micros.record(began.elapsed().as_micros() as u64)?;
    }
    let [p50, p99] = [0.5, 0.99].map(|quantile| micros.value_at_quantile(quantile) as f64);
    Ok(vec![
        Figure::new("core_share", "A server's share of a core, with one reactor", served)
            .with_target(Bound::AtMost(0.05)),
        Figure::new("embedded_share", "That of a program's pool", embedded).with_target(Bound::AtMost(0.05)),
        Figure::new("call_us", "A get after a rest, median µs", p50).with_target(Bound::AtMost(200.0)),
        Figure::new("call_p99_us", "Its p99, µs", p99),
    ])
}

/// By the scheduler's count. Clock ticks would miss a reactor that runs for microseconds at a time.
fn running_seconds(process: u32) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        let counts = fs::read_to_string(thread?.path().join("schedstat"))?;
        nanoseconds += counts.split(' ').next().unwrap_or_default().parse::<f64>()?;
    }
    Ok(nanoseconds / 1e9)
}
