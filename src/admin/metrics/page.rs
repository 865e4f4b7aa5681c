//! The page for people: health, plots of the last hour, hosts and namespaces. It has no script, and loads nothing else.

use std::collections::HashMap;
use std::time::Instant;

use super::plot::{Plot, round_up};
use crate::base::size::show_size;
use crate::base::text::{is_writing, show_span};
use crate::monitor::{ConnectedHost, ExportedObject, Latency, Report, Sample};
use crate::pool::WriteStatus;

const YEAR: f64 = 365.25 * 24.0 * 3600.0;

/// Makes any text stand for itself. What cannot be seen, or would turn the line round, is spelled out.
fn escape(text: &str) -> String {
    let spell = |character| match character {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(character)),
        _ if is_writing(character) => character.to_string(),
        _ => character.escape_unicode().to_string(),
    };
    text.chars().map(spell).collect()
}

fn rate(bytes: f64) -> String {
    format!("{}/s", show_size(bytes as u64))
}

fn plots(report: &Report, samples: &[Sample]) -> String {
    let binary = |highest: f64| (highest as u64).max(2048).next_power_of_two() as f64;
    let causes = WriteStatus::default().by_cause().map(|(cause, _)| cause);
    let is_rated = report.life.iter().any(|life| life.endurance.is_some());
    let plots = [
        Plot {
            title: "Space",
            series: &["used of the fullest device"],
            value: |sample, _| Some(sample.fullness),
            show: |share| format!("{:.0}%", 100.0 * share),
            top: |_| 1.0,
        },
        Plot {
            title: "Throughput of hosts",
            series: &["read", "written"],
            value: |sample, side| Some(sample.throughput[side]),
            show: rate,
            top: binary,
        },
        Plot {
            title: "Latency, 99th percentile",
            series: &["reads", "writes"],
            value: |sample, side| sample.latency[side],
            show: show_span,
            top: |highest| round_up(highest.max(1e-4)),
        },
        Plot {
            title: "Writes to devices, by cause",
            series: &causes,
            value: |sample, cause| Some(sample.written[cause]),
            show: rate,
            top: binary,
        },
        Plot {
            title: "Projected life",
            series: &[if is_rated {
                "left to the first device to wear out"
            } else {
                "give a device its <code>endurance</code> for this"
            }],
            value: |sample, _| sample.seconds_left.map(|seconds| (seconds / YEAR).min(100.0)),
            show: |years| match years {
                0.0 => "0".into(),
                100.0.. => "100+ years".into(),
                _ => show_span(years * YEAR),
            },
            top: |highest| round_up(highest.max(0.01)),
        },
    ];
    let now = Instant::now();
    plots.iter().map(|plot| plot.render(samples, now)).collect()
}

fn table<const N: usize>(title: &str, headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| {
        format!("<tr>{}</tr>", cells.map(|it| format!("<td><bdi>{}</bdi></td>", escape(&it))).concat())
    };
    let (headings, rows) =
        (headings.map(|heading| format!("<th>{heading}</th>")).concat(), rows.map(row).collect::<String>());
    if rows.is_empty() {
        return format!("<h2>{title}</h2><p>None</p>");
    }
    format!("<h2>{title}</h2><div class='scroll'><table><tr>{headings}</tr>{rows}</table></div>")
}

fn hosts(report: &Report) -> String {
    let row = |host: &ConnectedHost| {
        let ConnectedHost { nqn, address, listener, subsystem, queues, connected_seconds, uses, .. } = host.clone();
        [nqn, address, listener, subsystem, queues.to_string(), show_span(connected_seconds as f64), uses.join(", ")]
    };
    table("Connected hosts", ["Host", "From", "To", "For", "Queues", "Since", "Uses"], report.hosts.iter().map(row))
}

fn namespaces(report: &Report) -> String {
    let objects: HashMap<_, _> = report.status.objects.iter().map(|it| ((&it.kind, &it.name), it)).collect();
    let p99 = |latency: Latency| latency.recent.map_or("–".into(), |recent| show_span(recent.p99_us as f64 / 1e6));
    let row = |export: &ExportedObject| {
        let (stored, flash) = objects.get(&(&export.kind, &export.name)).map_or((0, 0), |it| (it.stored, it.written));
        let [stored, read, written, flash] =
            [stored, export.traffic.bytes_read, export.traffic.bytes_written, flash].map(show_size);
        let limits = [export.max_iops.map(|it| format!("{it} IOPS")), export.max_bandwidth.map(|it| rate(it as f64))];
        let limits = limits.into_iter().flatten().collect::<Vec<_>>().join(", ");
        let [reads, writes] = [export.read_latency, export.write_latency].map(p99);
        [export.name.clone(), export.kind.clone(), stored, read, written, flash, reads, writes, limits]
    };
    let headings = ["Name", "Kind", "Stored", "Read", "Written", "To flash", "p99 of reads", "p99 of writes", "Limits"];
    table("Volumes and tables, since the start", headings, report.exports.iter().map(row))
}

pub fn render(report: &Report, samples: &[Sample]) -> String {
    let status = &report.status;
    let failure = status.failure.iter().map(|why| format!("The pool has failed: {why}"));
    let alarms = failure.chain(report.warnings.iter().map(|warning| format!("Warning: {}", warning.message)));
    let mut health: String = alarms.map(|alarm| format!("<p class='alarm'>{}</p>", escape(&alarm))).collect();
    if health.is_empty() {
        let [used, capacity] = [status.space.used, status.space.capacity].map(show_size);
        health = format!("<p>Healthy. {used} of {capacity} are used.</p>");
    }
    format!(
        "<!doctype html><html lang='en'><head><meta charset='utf-8'><meta http-equiv='refresh' content='10'>\
         <meta name='viewport' content='width=device-width, initial-scale=1'><link rel='icon' href='data:,'>\
         <title>Wearless</title><style>{}</style></head><body><main><h1>Wearless</h1>\
         <p><small>Pool {}, up {}</small></p>{health}<div class='plots'>{}</div>{}{}</main></body></html>",
        include_str!("page.css"),
        status.pool,
        show_span(report.uptime_seconds),
        plots(report, samples),
        hosts(report),
        namespaces(report),
    )
}
