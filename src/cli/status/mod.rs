//! `wearless status`: asks a running server for its report, and shows it.

mod text;

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use text::Text;
use unicode_width::UnicodeWidthStr;

use super::ConfigFile;
use super::output::Output;
use crate::admin::{self, Request};
use crate::base::error::{Error, Result};
use crate::base::text::restore_marks;
use crate::monitor::Report;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// Show the status anew every so many seconds, until Ctrl-C. With --json, one object on each line
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "2", value_parser = interval)]
    watch: Option<Duration>,
    #[command(flatten)]
    output: Output,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim_end_matches('s').parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds from 0.1 to 86400")
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let socket = arguments.config.socket()?;
    let report: Report = admin::ask(&socket, &Request::Status)?;
    if let Some(interval) = arguments.watch {
        watch(&socket, report, interval, arguments.output);
        return Ok(());
    }
    arguments.output.either(&report, Text(&report))?;
    let stopped = |why| Err(Error::Setup(format!("the pool has stopped: {why}; mend that, and restart the server")));
    report.status.failure.map_or(Ok(()), stopped)
}

/// Shows a report every `interval`. The watch goes on through restarts of the server, and ends when nobody reads.
fn watch(socket: &Path, first: Report, interval: Duration, output: Output) {
    const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
    let (before, after) = if io::stdout().is_terminal() { (CLEAR_SCREEN, "") } else { ("", "\n") };
    let later = std::iter::repeat_with(|| {
        std::thread::sleep(interval);
        admin::ask(socket, &Request::Status)
    });
    for report in std::iter::once(Ok(first)).chain(later) {
        let frame = match (report, output.json) {
            (Ok(report), true) => format!("{}\n", serde_json::json!(report)),
            (Ok(report), false) => format!("{before}{}{after}", fit(&restore_marks(&Text(&report).to_string()))),
            (Err(error), true) => format!("{}\n", serde_json::json!({ "error": error.to_string() })),
            (Err(error), false) => format!("{before}{error}\n{after}"),
        };
        if io::stdout().write_all(frame.as_bytes()).is_err() {
            return;
        }
    }
}

/// Cuts a frame to what the terminal can show without scrolling, as its first lines matter most.
fn fit(frame: &str) -> String {
    match rustix::termios::tcgetwinsize(io::stdout()) {
        Ok(size) if size.ws_row > 2 && size.ws_col > 0 => cut(frame, size.ws_row.into(), size.ws_col.into()),
        _ => frame.to_owned(),
    }
}

fn cut(frame: &str, rows: usize, columns: usize) -> String {
    // A wide character may wrap a column early.
    let height = |line: &str| if line.width() <= columns { 1 } else { line.width().div_ceil((columns - 1).max(1)) };
    // The cursor takes the last row.
    if frame.lines().map(height).sum::<usize>() < rows {
        return frame.to_owned();
    }
    let mut left = rows - 2;
    let shown: Vec<_> =
        frame.lines().take_while(|line| left.checked_sub(height(line)).map(|rest| left = rest).is_some()).collect();
    let more = format!("… and {} more lines", frame.lines().count() - shown.len());
    format!("{}\n{}\n", shown.join("\n"), more.chars().take(columns).collect::<String>())
}
