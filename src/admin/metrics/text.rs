//! A report in Prometheus's text format. What is unknown has no sample.

use std::collections::BTreeMap;

use crate::monitor::{Concern, ExportedObject, Health, Latency, Life, Report, Traffic};
use crate::pool::{DeviceStatus, ObjectStatus};

type Labels<'a> = Vec<(&'a str, &'a str)>;

#[derive(Default)]
struct Page(String);

impl Page {
    /// Adds a metric with its samples. A name that ends in `_total` makes a counter, and any other a gauge.
    fn family<'a>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels<'a>, Option<f64>)>) {
        self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn one(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.family(name, help, [(Vec::new(), value.into())]);
    }

    fn summary(&mut self, name: &str, labels: &[(&str, &str)], latency: &Latency) {
        let recent = latency.recent.iter();
        let quantiles =
            recent.flat_map(|it| [("0.5", it.p50_us), ("0.99", it.p99_us), ("0.999", it.p999_us), ("1", it.max_us)]);
        for (quantile, micros) in quantiles {
            self.sample(name, &[labels, &[("quantile", quantile)]].concat(), Some(micros as f64 / 1e6));
        }
        self.sample(&format!("{name}_sum"), labels, Some(latency.seconds));
        self.sample(&format!("{name}_count"), labels, count(latency.count));
    }

    fn head(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP wearless_{name} {help}\n# TYPE wearless_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: Option<f64>) {
        let Some(value) = value else { return };
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> = labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.0 += &format!("wearless_{name}{labels} {value}\n");
    }
}

fn count(count: impl Into<Option<u64>>) -> Option<f64> {
    count.into().map(|count| count as f64)
}

/// A figure that comes from the shards, and is unknown once they have stopped.
fn of_shards(report: &Report, figure: u64) -> Option<f64> {
    count(figure).filter(|_| report.status.failure.is_none())
}

fn flag(is_set: bool) -> Option<f64> {
    Some(f64::from(u8::from(is_set)))
}

pub fn render(report: &Report) -> String {
    let mut page = Page::default();
    for part in [health, space, writes, hosts, devices, objects, exports] {
        part(&mut page, report);
    }
    page.0
}

fn health(page: &mut Page, report: &Report) {
    let Report { status, lifetime, .. } = report;
    let identity = vec![("pool", &*status.pool), ("version", env!("CARGO_PKG_VERSION"))];
    page.family("info", "The pool's UUID and the server's version.", [(identity, Some(1.0))]);
    page.one("failed", "1 if the pool has stopped, and refuses all work.", flag(report.health == Health::Failed));
    let warnings = Concern::ALL.map(|kind| (vec![("kind", kind.name())], flag(report.warns_of(kind))));
    page.family("warning", "1 while `wearless status` shows a warning of this kind.", warnings);
    page.one("uptime_seconds", "Since this server started.", report.uptime_seconds);
    page.one("starts_total", "Servers started on this pool.", count(lifetime.starts));
    page.one("crashes_total", "Servers that ended without shutting down.", count(lifetime.crashes));
    page.one("scrubs_total", "Scrubs that have ended.", count(status.scrubs));
    let damaged = status.last_scrub.as_ref().map(|scrub| scrub.damaged_pages);
    page.one("damaged_pages", "Pages of which the last scrub found no intact copy.", count(damaged));
    page.one("log_bytes", "What a recovery would read.", of_shards(report, status.log_bytes));
    let cache = status.cache;
    let parts = [("nodes", cache.node_bytes), ("map", cache.map_bytes)];
    page.family(
        "cache_bytes",
        "Memory in use.",
        parts.map(|(part, bytes)| (vec![("part", part)], of_shards(report, bytes))),
    );
    page.one("cache_dirty_bytes", "The part of that which has not been written.", of_shards(report, cache.dirty_bytes));
    page.one("cache_hits_total", "Nodes found in memory.", of_shards(report, cache.hits));
    page.one("cache_misses_total", "Nodes read from a device.", of_shards(report, cache.misses));
    let map = status.map;
    page.one("map_bytes", "The memory that the whole map would take.", of_shards(report, map.whole_bytes));
    page.one("map_memory_bytes", "The memory that the map may take.", of_shards(report, map.memory));
    page.one("map_reads_total", "Pages of the map read from a device.", of_shards(report, map.reads));
    page.one("map_written_bytes_total", "Written for pages of the map.", of_shards(report, map.written));
}

fn space(page: &mut Page, report: &Report) {
    let space = report.status.space;
    page.one("logical_bytes", "The users' pages before compression.", of_shards(report, space.logical));
    page.one("stored_bytes", "All pages after compression.", of_shards(report, space.stored));
    page.one("used_bytes", "The room that they take.", of_shards(report, space.used));
    page.one("free_bytes", "The room that is left.", of_shards(report, report.free));
    page.one("capacity_bytes", "The most that can be used.", count(space.capacity));
    page.one("full_ratio", "How full the fullest device is. New data is refused at 1.", report.fullness);
    page.one("compression_ratio", "Logical over stored bytes.", report.compression_ratio);
}

fn writes(page: &mut Page, report: &Report) {
    let status = &report.status;
    let causes = status.written.by_cause().map(|(cause, bytes)| (vec![("cause", cause)], count(bytes)));
    page.family("written_bytes_total", "Sent to all devices by this server.", causes);
    page.one(
        "page_bytes_total",
        "The users' pages that it has written, before compression.",
        of_shards(report, status.page_bytes),
    );
    let causes = report.waf_by_cause.iter().map(|(cause, waf)| (vec![("cause", &**cause)], Some(*waf)));
    page.family("waf_by_cause", "Written bytes over page bytes.", causes);
    let layers = [("db", status.db_waf), ("ssd", status.ssd_waf), ("total", report.total_waf)];
    page.family(
        "waf",
        "Write amplification, without the log.",
        layers.map(|(layer, waf)| (vec![("layer", layer)], waf)),
    );
}

fn hosts(page: &mut Page, report: &Report) {
    let subsystems = [("volumes", report.lifetime.volumes), ("tables", report.lifetime.tables)];
    let mut family = |name, help, figure: fn(Traffic) -> u64| {
        page.family(name, help, subsystems.map(|(of, traffic)| (vec![("subsystem", of)], count(figure(traffic)))));
    };
    family("host_read_bytes_total", "Read by hosts, ever.", |traffic| traffic.bytes_read);
    family("host_written_bytes_total", "Written by hosts, ever.", |traffic| traffic.bytes_written);
    family("media_errors_total", "Commands that have met damaged data, ever.", |traffic| traffic.media_errors);

    page.head("latency_seconds", "summary", "Time in the server. Quantiles are of the last one to two minutes.");
    for (operation, latency) in &report.latency {
        page.summary("latency_seconds", &[("operation", operation.name())], latency);
    }

    let mut controllers = BTreeMap::<Labels, u64>::new();
    for host in &report.hosts {
        let labels = vec![("host", &*host.nqn), ("address", &host.address), ("subsystem", &host.subsystem)];
        *controllers.entry(labels).or_default() += 1;
    }
    page.one("controllers", "The controllers of all connected hosts.", report.hosts.len() as f64);
    page.family("host_controllers", "One for each path.", controllers.into_iter().map(|(of, all)| (of, count(all))));
}

fn devices(page: &mut Page, report: &Report) {
    let mut family = |name: &str, help, figure: fn(&DeviceStatus, &Life) -> Option<f64>| {
        let devices = report.status.devices.iter().zip(&report.life);
        let samples = devices.map(|(device, life)| (vec![("device", &*device.name)], figure(device, life)));
        page.family(&format!("device_{name}"), help, samples);
    };
    family("written_bytes_total", "Sent to it, ever.", |_, life| count(life.written));
    family("flash_bytes_total", "Programmed since this server started.", |device, _| count(device.flash_bytes));
    family("write_bytes_per_second", "The rate over about the last day.", |_, life| Some(life.bytes_per_second));
    family("endurance_bytes", "What it is rated for.", |_, life| count(life.endurance));
    family("life_used_ratio", "The share of its life that is gone.", |_, life| life.used);
    family("life_left_seconds", "How long the rest lasts at that rate.", |_, life| life.seconds_left);
    family("free_zones", "Empty zones.", |device, _| Some(device.free_zones.into()));
    family("retired_zones", "Zones that have worn out.", |device, _| Some(device.retired_zones.into()));
    family("temperature_celsius", "By its SMART log.", |device, _| {
        device.smart.filter(|smart| smart.kelvin > 0).map(|smart| f64::from(smart.kelvin) - 273.0)
    });
}

/// Adds the tables' and volumes' metrics. Snapshots are only counted: their names come and go, and each would leave a
/// series behind.
fn objects(page: &mut Page, report: &Report) {
    let (snapshots, named): (Vec<_>, Vec<_>) = report.status.objects.iter().partition(|it| it.kind == "snapshot");
    page.one("snapshots", "How many there are.", snapshots.len() as f64);
    let mut family = |name: &str, help, figure: fn(&ObjectStatus) -> Option<u64>| {
        let samples = named.iter().map(|it| (vec![("kind", &*it.kind), ("name", &*it.name)], count(figure(it))));
        page.family(&format!("object_{name}"), help, samples);
    };
    family("size_bytes", "A volume's size.", |object| object.size);
    family("logical_bytes", "The pages that it has never shared.", |object| Some(object.logical));
    family("stored_bytes", "The same after compression.", |object| Some(object.stored));
    family("shared_bytes", "A volume's further blocks, before compression.", |object| object.shared);
    family("flash_bytes_total", "Sent to devices for its pages, by cleaning too.", |object| Some(object.written));
}

fn exports(page: &mut Page, report: &Report) {
    fn labels(export: &ExportedObject) -> Labels<'_> {
        vec![("kind", &export.kind), ("name", &export.name)]
    }
    let mut family = |name: &str, help, figure: fn(&ExportedObject) -> Option<u64>| {
        page.family(&format!("object_{name}"), help, report.exports.iter().map(|it| (labels(it), count(figure(it)))));
    };
    family("reads_total", "Hosts' reads since the server started.", |it| Some(it.traffic.reads));
    family("writes_total", "Their writes.", |it| Some(it.traffic.writes));
    family("read_bytes_total", "What they have read.", |it| Some(it.traffic.bytes_read));
    family("written_bytes_total", "What they have written.", |it| Some(it.traffic.bytes_written));
    family("throttled_total", "Their commands that have waited for a limit.", |it| Some(it.throttled));
    family("max_iops", "The limit on commands a second.", |it| it.max_iops);
    family("max_bytes_per_second", "The limit on bytes a second.", |it| it.max_bandwidth);
    family("reservation", "The type of its persistent reservation.", |it| it.reservation.map(u64::from));

    page.head("object_latency_seconds", "summary", "As wearless_latency_seconds. `write` is every change.");
    for export in &report.exports {
        for (operation, latency) in [("read", &export.read_latency), ("write", &export.write_latency)] {
            page.summary("object_latency_seconds", &[labels(export), vec![("operation", operation)]].concat(), latency);
        }
    }
}
