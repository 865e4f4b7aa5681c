//! `wearless serve`.
//!
//! The main thread only starts things, waits for a signal, and stops them in reverse order. A pool that fails stays
//! up, refusing all work, so that `status` can say what happened.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use futures_lite::future::block_on;

use super::output::print;
use super::scrubber::Scrubber;
use super::stop::StopSignal;
use crate::admin::{self, Request};
use crate::config::{Config, show_size};
use crate::error::Result;
use crate::export::{Export, ExportOptions};
use crate::pool::{Needs, Pool, Runtime};

pub fn run(config: &Config) -> Result<()> {
    let mut stopping = StopSignal::catch()?;
    let runtime = Runtime::start(config, Needs { export: true, ..Needs::default() })?;
    let pool = Arc::new(Pool::open_on(runtime, config)?);
    if !stopping.has_come() {
        let scrubber = Scrubber::start(pool.clone(), config.scrub_rate);
        let admin = |path| admin::Server::start(path, answer(&pool, &scrubber));
        let _admin = config.admin_socket.as_deref().map(admin).transpose()?;
        let export = export(&pool, config)?;
        stopping.wait();
        tracing::info!("shutting down; a second signal stops at once, as a crash would");
        export.stop();
    }
    Arc::into_inner(pool).expect("the admin server and the scrubber have ended").close()
}

fn answer(pool: &Arc<Pool>, scrubber: &Scrubber) -> impl Fn(Request) -> Result<serde_json::Value> + use<> {
    let (pool, scrubs) = (pool.clone(), scrubber.requests.clone());
    move |request| match request {
        Request::Status => Ok(serde_json::to_value(block_on(pool.status())).expect("a status is plain data")),
        Request::Scrub => {
            scrubs.ask_for_a_pass();
            Ok(serde_json::Value::Null)
        }
    }
}

fn export(pool: &Pool, config: &Config) -> Result<Export> {
    let default_nqn = || format!("nqn.2014-08.org.nvmexpress:uuid:{}", uuid::Uuid::from_bytes(pool.uuid()));
    let nqn = config.export.nqn.clone().unwrap_or_else(default_nqn);
    let uncached = config.volumes.iter().filter(|volume| !volume.write_cache);
    let without_write_cache = uncached.map(|volume| volume.name.clone()).collect();
    let options = ExportOptions { listen: config.export.listen, nqn, pool_uuid: pool.uuid(), without_write_cache };
    let host = pool.runtime().spdk().expect("an export runs on SPDK");
    let volumes = block_on(pool.volumes())?;
    let export = Export::start(host, &options, volumes.clone())?;

    if !export.address().ip().is_loopback() {
        tracing::warn!("whoever can reach {} can read and write every volume", export.address());
    }
    if volumes.is_empty() {
        tracing::warn!("the pool has no volume to export; add a [[volume]] to the config");
    }
    let mut text = String::new();
    for (nsid, volume) in (1..).zip(&volumes) {
        let (name, size, block) = (volume.name(), show_size(volume.size()), volume.block_size());
        text += &format!("namespace {nsid}: volume {name:?}, {size} in blocks of {block} bytes\n");
    }
    print(text + &connect_line(export.address(), &options.nqn))?;
    Ok(export)
}

/// What to paste into a shell. A host that reconnected by itself would not learn that a crash has emptied the write
/// cache, and its next Flush would succeed.
fn connect_line(address: SocketAddr, nqn: &str) -> String {
    let ip = match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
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
