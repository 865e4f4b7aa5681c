//! `wearless serve`: opens the pool and exports its volumes and tables.
//!
//! The main thread only starts things, waits for a signal, and stops them in reverse order. A pool that fails stays
//! up, refusing all work, so that `status` can say what happened.

use std::sync::Arc;

use super::notify::notify;
use super::output::print;
use super::scrubber::Scrubber;
use super::stop::StopSignal;
use crate::admin::{self, Objects, Request};
use crate::base::error::Result;
use crate::config::{Config, ExportConfig};
use crate::export::{self, CommandSet};
use crate::monitor::{Monitor, Watch};
use crate::pool::{Needs, Pool, Runtime};

/// A host that reconnected by itself would not learn that a crash has emptied a write cache, and its next Flush would
/// succeed. This flag of `nvme connect` keeps it from that.
const NO_RECONNECTING: &str = "--ctrl-loss-tmo=0";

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
    let cached = listed.iter().filter(|object| object.write_cache == Some(true));
    let names = cached.map(|volume| format!("{:?}", volume.name)).collect::<Vec<_>>().join(", ");
    let text: String = listed.iter().map(|object| format!("{object}\n")).collect();
    let line = connect_line(&config.export, &export::nqn(pool, config, CommandSet::Block));
    if names.is_empty() {
        return print(text + &line);
    }
    tracing::warn!(
        "a crash loses the unflushed writes to {names}, and a host that reconnects by itself would go on over the gap. \
         With {NO_RECONNECTING} it loses its device at each restart instead. To end both risks, give the config a \
         [[volume]] with the volume's `name`, `size`, `block_size` and `hosts`, and `write_cache = false`"
    );
    if listed.iter().all(|object| object.write_cache != Some(false)) {
        return print(format!("{text}{line} {NO_RECONNECTING}"));
    }
    print(format!("{text}for hosts that use {names}:\n{line} {NO_RECONNECTING}\nfor all other hosts:\n{line}"))
}

/// The `nvme connect` command to paste into a shell.
fn connect_line(export: &ExportConfig, nqn: &str) -> String {
    let (ip, tls) = (crate::wire::reachable(export.listen).ip(), if export.tls { " --tls" } else { "" });
    let is_plain = nqn.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_".contains(c));
    let nqn = if is_plain { nqn.to_owned() } else { format!("'{}'", nqn.replace('\'', r"'\''")) };
    format!("nvme connect -t tcp -a {ip} -s {} -n {nqn}{tls}", export.listen.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_connect_line_can_be_pasted() {
        let line = |address: &str, tls, nqn| {
            connect_line(&ExportConfig { listen: address.parse().unwrap(), tls, ..ExportConfig::default() }, nqn)
        };
        assert_eq!(line("0.0.0.0:4420", false, "nqn.a:b"), "nvme connect -t tcp -a 127.0.0.1 -s 4420 -n nqn.a:b");
        assert_eq!(line("[::1]:1", true, "nqn.a:bo's"), r"nvme connect -t tcp -a ::1 -s 1 -n 'nqn.a:bo'\''s' --tls");
    }
}
