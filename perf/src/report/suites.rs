//! A suite's contenders, and the figures and charts of each experiment.

use super::html::{Html, classed, number, plain, table, tag};
use super::plot::{self, Axis, Line, Scale, keyed};
use super::size;
use crate::peers::results::{Entry, ExperimentResults, Preparation, Round, Spread, SuiteResults};
use crate::peers::tally::{P50, P999, PERCENTILES, WINDOWS};
use crate::plan::Metric;

/// The last is what the kernel has counted beyond the engine's own causes.
const CAUSES: [&str; 8] =
    ["user", "cleaning", "log", "compaction", "padding", "metadata", "compensation", "not itemised"];

/// An entry with its contender's colour.
type Coloured<'a> = (&'a Entry, usize);

pub fn section(suite: &SuiteResults) -> Html {
    let heads = ["Contender", "Data", "Memory budget", "Files", "Load, s", "Own size written while ageing"];
    let row = |(colour, one): (usize, &Preparation)| {
        let doubt = if one.is_steady { "" } else { "not at steady state: " };
        let ageing = one.ageing.map_or_else(|| "not aged".into(), |times| format!("{doubt}{times:.1} times"));
        let [data, memory, files] = [one.data_bytes, one.memory_bytes, one.footprint_bytes].map(size);
        let figures = [data, memory, files, number(one.load_seconds), ageing].map(Html::from);
        [keyed(&one.name, colour)].into_iter().chain(figures).collect()
    };
    [
        plain("h2", &*suite.title),
        classed("p", "note", &*suite.about),
        table(1, &heads, suite.contenders.iter().enumerate().map(row)),
        suite.experiments.iter().map(|one| experiment(one, suite)).collect(),
    ]
    .into()
}

fn experiment(results: &ExperimentResults, suite: &SuiteResults) -> Html {
    let colour = |entry: &Entry| suite.contenders.iter().position(|one| one.name == entry.name).unwrap_or(0);
    let entries: Vec<_> = results.entries.iter().map(|entry| (entry, colour(entry))).collect();
    let heads = ["Contender", "Clients", "Ops/s", "p50", "p99", "p99.9", "Bytes/op", "CPU/op", "Peak memory"];
    [
        tag("h3", &[("id", &results.name)], [results.title.as_str().into(), plain("small", &*results.name)]),
        table(1, &heads, entries.iter().map(figures)),
        classed("p", "note", plain("small", notes(results).join(" "))),
        classed("div", "plots", [timeline(&entries), latencies(&entries, results.rate), causes(&results.entries)]),
        sweep(results),
    ]
    .into()
}

fn figures(&(entry, colour): &Coloured) -> Vec<Html> {
    let ranged = |Spread { middle, least, most }, show: fn(f64) -> String| -> Html {
        let range = if least < most { format!("{}–{}", show(least), show(most)) } else { String::new() };
        [plain("small", range), show(middle).into()].into()
    };
    vec![
        keyed(&entry.name, colour),
        entry.clients.to_string().into(),
        ranged(entry.figure(Metric::Throughput), number),
        time(latency(entry, P50)).into(),
        ranged(entry.figure(Metric::P99), time),
        time(latency(entry, P999)).into(),
        ranged(entry.figure(Metric::Bytes), number),
        time(1e6 * entry.per_operation(|round| round.cpu_seconds)).into(),
        size(entry.spread(|round| round.peak_resident_bytes as f64).most as u64).into(),
    ]
}

pub fn time(micros: f64) -> String {
    if micros < 999.5 { format!("{} µs", number(micros)) } else { format!("{} ms", number(micros / 1000.0)) }
}

fn latency(entry: &Entry, percentile: usize) -> f64 {
    entry.spread(|round| round.outcome.latency_us[percentile]).middle
}

/// How far the driver itself is in the figures.
fn notes(results: &ExperimentResults) -> Vec<String> {
    let list = |title: &str, figure: fn(&Round) -> Option<f64>, unit: &str| {
        let known = results.entries.iter().filter(|entry| entry.rounds.iter().any(|round| figure(round).is_some()));
        let median = |entry: &Entry| Spread::of(entry.rounds.iter().filter_map(figure)).middle;
        let parts: Vec<_> = known.map(|entry| format!("{} {:.0}{unit}", entry.name, median(entry))).collect();
        (!parts.is_empty()).then(|| format!("{title}: {}.", parts.join(", ")))
    };
    let notes = [
        results.rate.map(|rate| format!("{} arrivals a second.", number(rate))),
        list("Median delay from arrival to start", |round| round.outcome.start_delay_us, " µs"),
        list("Left waiting at a round's end", |round| Some(round.outcome.unserved as f64).filter(|&n| n > 0.0), ""),
        list("The load client was idle", |round| Some(100.0 * round.outcome.client_idle?), "%"),
    ];
    notes.into_iter().flatten().collect()
}

fn timeline(entries: &[Coloured]) -> Html {
    let rounds = entries.first().map_or(1, |(entry, _)| entry.rounds.len());
    let piece = |(index, round): (usize, &Round)| {
        let at = |window: usize| index as f64 + (window as f64 + 0.5) / WINDOWS as f64;
        round.outcome.timeline.iter().enumerate().map(|(window, &rate)| (at(window), rate)).collect()
    };
    let line = |&(entry, colour): &Coloured| Line {
        name: entry.name.clone(),
        colour,
        pieces: entry.rounds.iter().enumerate().map(piece).collect(),
    };
    let seconds = entries.first().map_or(0.0, |(entry, _)| entry.spread(|round| round.outcome.seconds).least);
    let ticks = (0..=rounds).step_by(if rounds > 10 { rounds } else { 1 });
    let ticks = ticks.map(|round| (round as f64, format!("{:.1}", round as f64 * seconds))).collect();
    let axis = Axis { title: "seconds of its own turns", ticks };
    plot::lines("Operations a second", &axis, Scale::FromZero, &entries.iter().map(line).collect::<Vec<_>>())
}

fn latencies(entries: &[Coloured], rate: Option<f64>) -> Html {
    let nines = |percentile: f64| -(1.0 - percentile / 100.0).log10();
    let line = |&(entry, colour): &Coloured| {
        let points = PERCENTILES.iter().enumerate().map(|(index, &at)| (nines(at), latency(entry, index)));
        Line { name: entry.name.clone(), colour, pieces: vec![points.collect()] }
    };
    let axis = Axis {
        title: "percentile",
        ticks: [50.0, 90.0, 99.0, 99.9, 99.99].map(|at| (nines(at), at.to_string())).into(),
    };
    let title = if rate.is_some() { "Latency in µs, from each arrival" } else { "Latency in µs, under full load" };
    plot::lines(title, &axis, Scale::Logarithmic, &entries.iter().map(line).collect::<Vec<_>>())
}

/// Each bar is as long as the kernel's count, and divided as the engine's own is.
fn causes(entries: &[Entry]) -> Html {
    let bar = |entry: &Entry| {
        let own = |cause: &str| entry.per_operation(|round| round.causes.get(cause).map_or(0.0, |&bytes| bytes as f64));
        let (mut amounts, kernel) = (CAUSES.map(own), entry.figure(Metric::Bytes).middle);
        let itemised: f64 = amounts.iter().sum();
        amounts[CAUSES.len() - 1] = (kernel - itemised).max(0.0);
        amounts.map(|amount| if itemised > kernel { amount * kernel / itemised } else { amount }).to_vec()
    };
    if entries.iter().all(|entry| entry.figure(Metric::Bytes).middle < 1.0) {
        return Html::default();
    }
    let bars: Vec<_> = entries.iter().map(|entry| (&*entry.name, bar(entry))).collect();
    plot::stacks("Bytes written per operation, by cause", &CAUSES, &bars)
}

fn sweep(results: &ExperimentResults) -> Html {
    let Some(first) = results.entries.first().filter(|entry| !entry.sweep.is_empty()) else { return Html::default() };
    let counts: Vec<_> = first.sweep.iter().map(|(clients, _)| clients.to_string()).collect();
    let heads: Vec<_> = ["Clients"].into_iter().chain(counts.iter().map(String::as_str)).collect();
    let row = |entry: &Entry| {
        let cell = |&(clients, figure): &_| plain(if clients == entry.clients { "b" } else { "span" }, number(figure));
        [entry.name.as_str().into()].into_iter().chain(entry.sweep.iter().map(cell)).collect()
    };
    let title = format!("The sweep of clients, in {}", if results.rate.is_some() { "µs at p99" } else { "ops/s" });
    plain("details", [plain("summary", title), table(1, &heads, results.entries.iter().map(row))])
}
