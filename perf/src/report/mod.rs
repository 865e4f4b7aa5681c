//! The results as one HTML page that needs nothing else, and as a few lines for the terminal.

mod field;
mod html;
mod plot;
mod suites;
mod targets;
mod wear;

pub use html::number;
use html::{Html, classed, plain, table};
pub use suites::time;

use crate::results::Results;

const TITLE: &str = "Wearless beside its peers";
/// A machine with a higher load average was doing something else.
const QUIET: f64 = 0.5;

pub fn page(results: &Results) -> String {
    let Results { began, seconds, profile_name, profile, .. } = results;
    let overview = format!(
        "The {profile_name} profile, begun at {began}, took {:.1} minutes. Figures are medians of {} interleaved \
         round(s), with the least and the most in small print. Bytes are the kernel's count over all rounds, the log's \
         included.",
        seconds / 60.0,
        profile.rounds
    );
    let body: Html = [
        plain("h1", TITLE),
        classed("p", "note", overview),
        warnings(results).into_iter().map(|warning| classed("p", "warning", warning)).collect(),
        targets::section(results),
        results.suites.iter().map(suites::section).collect(),
        results.wear.iter().map(|wear| wear::section(wear, profile)).collect(),
        field::section(&results.field),
        setting(results),
    ]
    .into();
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>{TITLE}</title>\n<style>\n{}</style>\n{body}\n",
        include_str!("style.css")
    )
}

pub fn summary(results: &Results) -> String {
    let mut lines = warnings(results);
    lines.extend(field::summary(&results.field));
    if results.field.is_empty() || !results.suites.is_empty() {
        lines.extend(targets::summary(results));
    }
    lines.join("\n")
}

fn warnings(Results { machine, failures, profile_name, .. }: &Results) -> Vec<String> {
    let busy = format!("The machine was not quiet: its load average at the start was {}.", machine.load_average);
    let doubts = [
        (profile_name == "smoke", "This profile only proves that each piece runs. Its figures mean nothing.".into()),
        (machine.is_debug_build, "This is a debug build, and the peers are optimised. Compare no times.".into()),
        (machine.load_average > QUIET, busy),
    ];
    let doubts = doubts.into_iter().filter_map(|(holds, text)| holds.then_some(text));
    doubts.chain(failures.iter().map(|failure| format!("Failed: {failure}"))).collect()
}

fn setting(Results { machine, peers, .. }: &Results) -> Html {
    let rows: [(&str, Html); 9] = [
        ("Processor", format!("{}, cores {:?}", machine.processor, machine.cores).into()),
        ("Memory", size(machine.memory_bytes).into()),
        ("Kernel", machine.kernel.as_str().into()),
        ("File system", machine.file_system.as_str().into()),
        ("Commit", machine.commit.as_str().into()),
        ("Peers", machine.peer_versions.as_str().into()),
        ("RocksDB", plain("pre", peers.rocksdb.options.trim())),
        ("RocksDB, universal", plain("pre", &*peers.rocksdb_universal.options)),
        ("WiredTiger", plain("pre", format!("{}{}", peers.wiredtiger.options, peers.wiredtiger.table))),
    ];
    [plain("h2", "Machine and tuning"), table(2, &[], rows.map(|(name, value)| vec![name.into(), value]))].into()
}

fn size(bytes: u64) -> String {
    match bytes as f64 / f64::from(1 << 20) {
        mebibytes @ ..1024.0 => format!("{mebibytes:.0} MiB"),
        mebibytes => format!("{:.1} GiB", mebibytes / 1024.0),
    }
}
