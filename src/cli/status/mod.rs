//! `wearless status`: asks a running server for its report, and shows it.

mod text;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use text::Text;

use super::ConfigFile;
use super::output::Output;
use crate::admin::{self, Request};
use crate::base::error::{Error, Result};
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
    let socket = socket(&arguments.config)?;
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
            (Ok(report), false) => format!("{before}{}{after}", Text(&report)),
            (Err(error), true) => format!("{}\n", serde_json::json!({ "error": error.to_string() })),
            (Err(error), false) => format!("{before}{error}\n{after}"),
        };
        if io::stdout().write_all(frame.as_bytes()).is_err() {
            return;
        }
    }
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
