//! `wearless serve`: opens the pool and exports its volumes and tables.
//!
//! The main thread only starts things, waits for a signal, and stops them in reverse order. A pool that fails stays
//! up, refusing all work, so that `status` can say what happened.

use std::net::SocketAddr;
use std::sync::Arc;

use super::notify::notify;
use super::output::print;
use super::scrubber::Scrubber;
use super::stop::StopSignal;
use crate::admin::{self, Objects, Request};
use crate::base::error::Result;
use crate::config::Config;
use crate::export::{self, CommandSet};
use crate::monitor::{Monitor, Watch};
use crate::pool::{Needs, Pool, Runtime};

pub fn run(config: &Config) -> Result<()> {
    let mut stopping = StopSignal::catch()?;
    notify("STATUS=Opening the pool");
    let runtime = Runtime::start(config, Needs { export: true, ..Needs::default() })?;
    let pool = Arc::new(Pool::open_on(runtime, config)?);
    if !stopping.has_come() {
        let scrubber = Scrubber::start(pool.clone(), config);
        let objects = Arc::new(Objects::load(pool.clone(), config)?);
        let monitor = Arc::new(Monitor::new(pool.clone(), config));
        let watch = Watch::start(monitor.clone())?;
        let metrics = config.metrics.as_ref().map(|metrics| admin::serve_metrics(metrics.listen, watch.gauge.clone()));
        let _metrics = metrics.transpose()?;
        let admin = |path| admin::Server::start(path, answer(&monitor, &scrubber, &objects));
        let _admin = config.admin_socket.as_deref().map(admin).transpose()?;
        objects.export(watch.gauge.clone())?;
        announce(&pool, config, &objects)?;
        notify(&format!("READY=1\nSTATUS=Serving on {}", config.export.listen));
        stopping.wait();
        notify("STOPPING=1");
        tracing::info!("shutting down; a second signal stops at once, as a crash would");
        objects.stop_export();
    }
    Arc::into_inner(pool).expect("everything that served the pool has ended").close()
}

fn answer(
    monitor: &Arc<Monitor>,
    scrubber: &Scrubber,
    objects: &Arc<Objects>,
) -> impl Fn(Request) -> Result<serde_json::Value> + use<> {
    let (monitor, scrubs, objects) = (monitor.clone(), scrubber.requests.clone(), objects.clone());
    move |request| match request {
        Request::Status => Ok(serde_json::to_value(monitor.report()).expect("a status is plain data")),
        Request::Scrub => {
            scrubs.ask_for_a_pass();
            Ok(serde_json::Value::Null)
        }
        request => objects.answer(request),
    }
}

fn announce(pool: &Pool, config: &Config, objects: &Objects) -> Result<()> {
    if config.export.allow_any_host {
        tracing::warn!("whoever can reach the server can read and write each volume and table that has no `hosts`");
    }
    let listed = [CommandSet::Block, CommandSet::KeyValue].map(|set| objects.list(set)).concat();
    if listed.is_empty() {
        tracing::warn!("the pool has nothing to export yet; run `wearless volume create` or `wearless table create`");
    }
    let text: String = listed.iter().map(|object| format!("{object}\n")).collect();
    let line = connect_line(config.export.listen, &export::nqn(pool, config, CommandSet::Block));
    print(text + &line + if config.export.tls { " --tls" } else { "" })
}

/// The `nvme connect` command to paste into a shell. The command turns reconnection off: a host that reconnected by
/// itself would not learn that a crash has emptied the write cache, and its next Flush would succeed.
fn connect_line(address: SocketAddr, nqn: &str) -> String {
    let ip = crate::wire::reachable(address).ip();
    let is_plain = nqn.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_".contains(c));
    let nqn = if is_plain { nqn.to_owned() } else { format!("'{}'", nqn.replace('\'', r"'\''")) };
    format!("nvme connect -t tcp -a {ip} -s {} -n {nqn} --ctrl-loss-tmo=0", address.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_connect_line_can_be_pasted() {
        let line = |address: &str, nqn| connect_line(address.parse().unwrap(), nqn);
        assert_eq!(
            line("0.0.0.0:4420", "nqn.a:b"),
            "nvme connect -t tcp -a 127.0.0.1 -s 4420 -n nqn.a:b --ctrl-loss-tmo=0"
        );
        assert_eq!(
            line("[::1]:1", "nqn.a:bo's"),
            r"nvme connect -t tcp -a ::1 -s 1 -n 'nqn.a:bo'\''s' --ctrl-loss-tmo=0"
        );
    }
}
