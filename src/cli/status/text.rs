//! A server's report for people.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};

use crate::base::size::show_size;
use crate::base::text::show_span;
use crate::monitor::{ConnectedHost, ExportedObject, Health, Latency, Life, Percentiles, Report};
use crate::pool::{DeviceStatus, ObjectStatus, Status};

const DAY: f64 = 24.0 * 3600.0;

pub struct Text<'a>(pub &'a Report);

impl Display for Text<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let (report, status) = (self.0, &self.0.status);
        let (up, lifetime) = (show_span(report.uptime_seconds), &report.lifetime);
        let (starts, crashes) = (lifetime.starts, lifetime.crashes);
        writeln!(
            out,
            "pool     {}, {} shard(s), up {up}; {starts} start(s), {crashes} crash(es)",
            status.pool, status.shards
        )?;
        match (&status.failure, report.health) {
            (Some(why), _) => writeln!(out, "health   FAILED: {why}")?,
            (None, Health::Ok) => writeln!(out, "health   ok")?,
            _ => {}
        }
        report.warnings.iter().try_for_each(|warning| writeln!(out, "health   WARNING: {}", warning.message))?;
        if status.failure.is_none() {
            space(out, report)?;
            writes(out, report)?;
        }
        for (operation, latency) in &report.latency {
            let Some(Percentiles { count, p50_us, p99_us, p999_us, max_us }) = latency.recent else { continue };
            let [p50, p99, p999, max] = [p50_us, p99_us, p999_us, max_us].map(|micros| show_span(micros as f64 / 1e6));
            let name = operation.name();
            writeln!(out, "latency  {name}: p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}, of the last {count}")?;
        }
        if status.failure.is_none() {
            upkeep(out, status)?;
        }
        for (status, figures) in status.devices.iter().zip(&report.life) {
            device(out, status)?;
            life(out, figures)?;
        }
        report.hosts.iter().try_for_each(|connected| host(out, connected))?;
        let exports: HashMap<_, _> = report.exports.iter().map(|it| ((&it.kind, &it.name), it)).collect();
        status.objects.iter().try_for_each(|status| {
            object(out, status)?;
            exports.get(&(&status.kind, &status.name)).map_or(Ok(()), |export| traffic(out, export, status.written))
        })
    }
}

fn host(out: &mut Formatter, host: &ConnectedHost) -> fmt::Result {
    let ConnectedHost { nqn, address, listener, subsystem, queues, connected_seconds, uses, .. } = host;
    let since = if *connected_seconds < 2 {
        "just now".into()
    } else {
        format!("{} ago", show_span(*connected_seconds as f64))
    };
    write!(out, "host     {nqn:?} from {address} to {listener}, {since}: {queues} queue(s) for {subsystem}")?;
    uses.iter()
        .enumerate()
        .try_for_each(|(nth, name)| write!(out, "{} {name:?}", if nth == 0 { "; uses" } else { "," }))?;
    writeln!(out)
}

fn traffic(out: &mut Formatter, export: &ExportedObject, flash: u64) -> fmt::Result {
    let side = |verb, bytes, latency: Latency| {
        let p99 = latency.recent.map(|recent| format!(" (p99 {})", show_span(recent.p99_us as f64 / 1e6)));
        (latency.count > 0).then(|| format!("{} {verb}{}", show_size(bytes), p99.unwrap_or_default()))
    };
    let facts = [
        side("read", export.traffic.bytes_read, export.read_latency),
        side("written", export.traffic.bytes_written, export.write_latency),
        (flash > 0).then(|| format!("{} to flash", show_size(flash))),
        (export.throttled > 0).then(|| format!("{} held back by its limits", export.throttled)),
        export.reservation.map(|kind| format!("reserved with type {kind} by {:?}", export.reservation_holders)),
    ];
    let facts: Vec<_> = facts.into_iter().flatten().collect();
    if facts.is_empty() { Ok(()) } else { writeln!(out, "         {}", facts.join(", ")) }
}

fn space(out: &mut Formatter, report: &Report) -> fmt::Result {
    let space = report.status.space;
    let [used, capacity, free, logical, stored] =
        [space.used, space.capacity, report.free, space.logical, space.stored].map(show_size);
    let full = percent(space.used as f64 / space.capacity.max(1) as f64);
    writeln!(out, "space    {used} of {capacity} used ({full}), {free} free")?;
    let ratio = report.compression_ratio.map(|ratio| format!(", {ratio:.2} to 1")).unwrap_or_default();
    writeln!(out, "data     {logical} stored in {stored}{ratio}")
}

fn writes(out: &mut Formatter, report: &Report) -> fmt::Result {
    let Status { written, page_bytes, db_waf, ssd_waf, .. } = &report.status;
    writeln!(out, "written  {} for {} of pages since the start", show_size(written.total), show_size(*page_bytes))?;
    let known = |waf: Option<f64>| waf.map_or("unknown".to_owned(), |waf| format!("{waf:.2}"));
    let [db, ssd, total] = [*db_waf, *ssd_waf, report.total_waf].map(known);
    writeln!(out, "WAF      DB {db}, SSD {ssd}, total {total}")?;
    let share = |(cause, _)| Some(format!("{cause} {:.2}", report.waf_by_cause.get(cause)?));
    let causes: Vec<_> = written.by_cause().into_iter().filter_map(share).collect();
    if causes.is_empty() { Ok(()) } else { writeln!(out, "         {}", causes.join(", ")) }
}

fn upkeep(out: &mut Formatter, status: &Status) -> fmt::Result {
    let cache = status.cache;
    let [nodes, map, dirty] = [cache.node_bytes, cache.map_bytes, cache.dirty_bytes].map(show_size);
    write!(out, "cache    {nodes} of nodes and {map} of map, {dirty} dirty")?;
    if cache.hits > 0 {
        write!(out, "; {} hits", percent(cache.hits as f64 / (cache.hits + cache.misses) as f64))?;
    }
    let [whole, memory, written] = [status.map.whole_bytes, status.map.memory, status.map.written].map(show_size);
    writeln!(out, "\nmap      {whole}, with {memory} of memory; {written} written, {} pages read", status.map.reads)?;
    writeln!(out, "log      {} for a recovery to read", show_size(status.log_bytes))?;
    if let Some(pages) = status.scrubbed_pages {
        writeln!(out, "scrub    under way, with {pages} pages read")?;
    }
    match &status.last_scrub {
        Some(report) if report.is_sound() => writeln!(out, "scrub    {report}"),
        Some(report) => writeln!(out, "scrub    DAMAGE FOUND\n{report}"),
        None => Ok(()),
    }
}

fn device(out: &mut Formatter, device: &DeviceStatus) -> fmt::Result {
    let DeviceStatus { name, drive, role, zones, free_zones, .. } = device;
    write!(out, "device   {name} ({drive}, {role}): {free_zones} of {zones} zones free")?;
    if let Some(smart) = device.smart.filter(|smart| smart.kelvin > 0) {
        write!(out, ", {} °C", i32::from(smart.kelvin) - 273)?;
    }
    if let (Some(host), Some(flash), Some(source)) = (device.host_bytes, device.flash_bytes, &device.wear_source) {
        write!(out, "; {} programmed for {} sent, by the {source}", show_size(flash), show_size(host))?;
    }
    writeln!(out)
}

fn life(out: &mut Formatter, life: &Life) -> fmt::Result {
    let daily = show_size((life.bytes_per_second * DAY) as u64);
    write!(out, "life     {} written, at {daily} a day", show_size(life.written))?;
    if let Some(used) = life.used {
        write!(out, "; {} used", percent(used))?;
    }
    match (life.endurance, life.seconds_left) {
        (None, _) => writeln!(out, "; set `endurance` for a projection"),
        (_, Some(left)) if left < 100.0 * 365.25 * DAY => writeln!(out, ", {} left", show_span(left)),
        _ => writeln!(out, ", over 100 years left"),
    }
}

fn object(out: &mut Formatter, object: &ObjectStatus) -> fmt::Result {
    let ObjectStatus { kind, name, size, logical, stored, shared, .. } = object;
    let (shared, stored) = (shared.unwrap_or(0), show_size(*stored));
    let [all, logical] = [logical + shared, *logical].map(show_size);
    write!(out, "{kind:8} {name:?}: ")?;
    match size.map(show_size) {
        _ if kind == "snapshot" => writeln!(out, "keeps {logical} that its volume has replaced, stored in {stored}"),
        Some(size) if shared > 0 => {
            let shared = show_size(shared);
            writeln!(out, "{all} of {size} in use: {shared} in shared blocks, and {logical} stored in {stored}")
        }
        Some(size) => writeln!(out, "{all} of {size} in use, stored in {stored}"),
        None => writeln!(out, "{all} in use, stored in {stored}"),
    }
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}
