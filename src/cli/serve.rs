//! `wearless serve`: opens the pool and exports its volumes and tables.
//!
//! The main thread only starts things, waits for a signal, and stops them in reverse order. A pool that fails stays
//! up, refusing all work, so that `status` can say what happened.

use std::path::Path;
use std::sync::Arc;

use futures_lite::future::block_on;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use super::notify::notify;
use super::output::{print, with_warnings};
use super::scrubber::Scrubber;
use super::session::Common;
use super::stop::StopSignal;
use crate::admin::{self, Devices, Listed, Objects, Request};
use crate::base::error::Result;
use crate::config::{Config, ExportConfig};
use crate::export::{self, CommandSet};
use crate::monitor::{Monitor, Watch};
use crate::pool::{Needs, Pool, Runtime, options_of};

/// A host that reconnected by itself would not learn that a crash has emptied a write cache, and its next Flush would
/// succeed. This flag of `nvme connect` keeps it from that.
const NO_RECONNECTING: &str = "--ctrl-loss-tmo=0";

pub fn run(path: &Path) -> Result<()> {
    let mut stopping = StopSignal::catch_with_reloads()?;
    let config = &Config::load(path)?;
    // Each connection takes a descriptor, and the usual soft limit is too low for 64 hosts on two paths.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    notify("STATUS=Opening the pool");
    let runtime = Runtime::start(config, Needs { export: true, ..Needs::default() })?;
    let pool = Arc::new(Pool::open_as_stored(runtime, config, options_of(config))?);
    if !stopping.has_come() {
        block_on(pool.apply_config(config))?.iter().for_each(|conflict| tracing::warn!("{conflict}"));
        let scrubber = Scrubber::start(pool.clone(), config);
        let objects = Arc::new(Objects::load(pool.clone(), config, true)?);
        let monitor = Arc::new(Monitor::new(pool.clone(), config));
        let watch = Watch::start(monitor.clone())?;
        let metrics = config.metrics.as_ref().map(|metrics| admin::serve_metrics(metrics.listen, watch.gauge.clone()));
        let _metrics = metrics.transpose()?;
        let admin = |socket| admin::Server::start(socket, answer(path, config, &monitor, &scrubber, &objects));
        let _admin = config.admin_socket.as_deref().map(admin).transpose()?;
        objects.export(watch.gauge.clone())?;
        if let Err(error) = print(announcement(&pool, config, &objects)) {
            tracing::warn!("{error}");
        }
        notify(&format!("READY=1\nSTATUS=Serving on {}", config.export.listen));
        stopping.wait(|| drop(reload(path, &objects)));
        notify("STOPPING=1");
        tracing::info!("shutting down; a second signal stops at once, as a crash would");
        objects.stop_export();
    }
    Arc::into_inner(pool).expect("everything that served the pool has ended").close()
}

fn answer(
    path: &Path,
    config: &Config,
    monitor: &Arc<Monitor>,
    scrubber: &Scrubber,
    objects: &Arc<Objects>,
) -> impl Fn(Request) -> Result<Value> + use<> {
    let (monitor, scrubs, objects) = (monitor.clone(), scrubber.requests.clone(), objects.clone());
    let (path, devices) = (path.to_owned(), Devices::of(config));
    let whole_path = std::path::absolute(&path).unwrap_or(path.clone()).to_string_lossy().into_owned();
    move |request| match request {
        Request::Status => Ok(json!(monitor.report())),
        Request::Scrub => {
            scrubs.ask_for_a_pass();
            Ok(Value::Null)
        }
        Request::Devices => Ok(json!(devices)),
        Request::Reload => {
            reload(&path, &objects).map(|warnings| json!({ "config": whole_path, "warnings": warnings }))
        }
        request => objects.answer(request),
    }
}

/// Logs what comes of it, and returns the warnings.
fn reload(path: &Path, objects: &Objects) -> Result<Vec<String>> {
    let (outcome, warnings) = with_warnings(|| Config::load(path).and_then(|config| objects.reload(config)));
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    match &outcome {
        Ok(()) => tracing::info!("the config has been reloaded"),
        Err(error) => tracing::error!("the config has not been reloaded, and the server goes on: {error}"),
    }
    outcome.map(|()| warnings)
}

/// `wearless reload`.
pub fn ask_to_reload(Common { config, output }: &Common) -> Result<()> {
    let answer: Value = admin::ask(&config.socket()?, &Request::Reload)?;
    let warnings = answer["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str);
    warnings.for_each(|warning| tracing::warn!("{warning}"));
    output.either(
        &answer,
        format!("the server has reloaded its config, {}", answer["config"].as_str().unwrap_or_default()),
    )
}

/// The namespaces, and how to connect to them. What they risk is logged.
fn announcement(pool: &Pool, config: &Config, objects: &Objects) -> String {
    if config.export.allow_any_host {
        tracing::warn!("whoever can reach the server can read and write each volume and table that has no `hosts`");
    }
    for host in config.hosts.iter().filter(|host| !host.nqn.starts_with("nqn.")) {
        tracing::warn!(
            "host {:?} has no NQN of the usual form; compare it with that host's /etc/nvme/hostnqn",
            host.nqn
        );
    }
    let [volumes, tables] = [CommandSet::Block, CommandSet::KeyValue].map(|set| objects.list(set));
    let lines = |set, flags: &str| -> String {
        let nqn = export::nqn(pool, config, set);
        let line = |listen| connect_line(&ExportConfig { listen, ..config.export.clone() }, &nqn) + flags + "\n";
        // A volume with a write cache has only one path.
        config.export.listeners().into_iter().take(if flags.is_empty() { usize::MAX } else { 1 }).map(line).collect()
    };
    let text: String = volumes.iter().chain(&tables).map(|object| format!("{object}\n")).collect();
    if text.is_empty() {
        tracing::warn!("the pool has nothing to export yet; run `wearless volume create` or `wearless table create`");
    } else if volumes.is_empty() {
        return text + &lines(CommandSet::KeyValue, "");
    }
    let is_cached = |volume: &&Listed| volume.offered.write_cache == Some(true);
    let names =
        volumes.iter().filter(is_cached).map(|volume| format!("{:?}", volume.name)).collect::<Vec<_>>().join(", ");
    let (plain, cached) = (lines(CommandSet::Block, ""), lines(CommandSet::Block, &format!(" {NO_RECONNECTING}")));
    if names.is_empty() {
        return text + &plain;
    }
    tracing::warn!(
        "a crash loses the unflushed writes to {names}, and a host that reconnects by itself would go on over the gap. \
         With {NO_RECONNECTING} it loses its device at each restart instead. To end both risks, give the volume \
         `write_cache = false` in the config, or run `wearless volume set NAME --write-cache off`"
    );
    if volumes.iter().all(|volume| is_cached(&volume)) {
        return text + &cached;
    }
    format!("{text}for hosts that use {names}:\n{cached}for all other hosts:\n{plain}")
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
