//! `wearless status`.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use super::{ConfigFile, Output};
use crate::admin::{self, Request};
use crate::config::show_size;
use crate::error::{Error, Result};
use crate::pool::{DeviceStatus, ObjectStatus, Status};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let status: Status = admin::ask(&socket(&arguments.config)?, &Request::Status)?;
    arguments.output.either(&status, Text(&status))?;
    let stopped = |why| Err(Error::Setup(format!("the pool has stopped: {why}; mend that, and restart the server")));
    status.failure.map_or(Ok(()), stopped)
}

/// Where the server of this config listens.
pub(super) fn socket(config: &ConfigFile) -> Result<PathBuf> {
    config.load()?.admin_socket.ok_or_else(|| {
        Error::Config(format!(
            "{}: `admin_socket` is not set, so the server cannot be asked; add admin_socket = \"admin.sock\" at the \
             top, and restart it",
            config.path.display()
        ))
    })
}

struct Text<'a>(&'a Status);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Status { pool, shards, space, written, cache, .. } = self.0;
        let state = if self.0.failure.is_some() { "FAILED" } else { "running" };
        writeln!(out, "pool     {pool}, {shards} shard(s), {state}")?;

        let [used, capacity, logical, stored] =
            [space.used, space.capacity, space.logical, space.stored].map(show_size);
        let full = percent(space.used, space.capacity);
        writeln!(out, "space    {used} of {capacity} used ({full}); {logical} of pages stored in {stored}")?;

        let causes = written.by_cause().map(|(cause, bytes)| format!("{cause} {}", show_size(bytes))).join(", ");
        writeln!(out, "written  {} since the start: {causes}", show_size(written.total))?;

        let (db, ssd) = (self.0.db_waf, self.0.ssd_waf);
        let known = |waf: Option<f64>| waf.map_or("unknown".to_owned(), |waf| format!("{waf:.2}"));
        let [db, ssd, total] = [db, ssd, db.zip(ssd).map(|(db, ssd)| db * ssd)].map(known);
        writeln!(out, "WAF      DB {db}, SSD {ssd}, total {total}")?;

        let [nodes, map, dirty] = [cache.node_bytes, cache.map_bytes, cache.dirty_bytes].map(show_size);
        write!(out, "cache    {nodes} of nodes and {map} of map, {dirty} dirty")?;
        if cache.hits > 0 {
            write!(out, "; {} hits", percent(cache.hits, cache.hits + cache.misses))?;
        }
        writeln!(out, "\nlog      {} for a recovery to read", show_size(self.0.log_bytes))?;
        match &self.0.last_scrub {
            Some(report) if report.is_sound() => writeln!(out, "scrub    {report}")?,
            Some(report) => writeln!(out, "scrub    DAMAGE FOUND\n{report}")?,
            None => {}
        }
        self.0.devices.iter().try_for_each(|status| device(out, status))?;
        self.0.objects.iter().try_for_each(|status| object(out, status))
    }
}

fn device(out: &mut Formatter, device: &DeviceStatus) -> fmt::Result {
    let DeviceStatus { name, drive, role, zones, free_zones, retired_zones, .. } = device;
    write!(out, "device   {name} ({drive}, {role}): {free_zones} of {zones} zones free")?;
    if *retired_zones > 0 {
        write!(out, ", {retired_zones} worn out")?;
    }
    if let (Some(host), Some(flash), Some(source)) = (device.host_bytes, device.flash_bytes, &device.wear_source) {
        write!(out, "; {} programmed for {} sent, by the {source}", show_size(flash), show_size(host))?;
    }
    writeln!(out)
}

fn object(out: &mut Formatter, object: &ObjectStatus) -> fmt::Result {
    let size = object.size.map(|size| format!(" of {}", show_size(size))).unwrap_or_default();
    let (logical, stored) = (show_size(object.logical), show_size(object.stored));
    writeln!(out, "{:8} {:?}: {logical}{size} in use, stored in {stored}", object.kind, object.name)
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}
