//! Results, logs and the last message. A reader that has gone away never makes the program panic.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use serde::Serialize;
use tracing::Level;

use crate::base::error::{Error, Result};

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print one JSON object
    #[arg(long, global = true, display_order = 99)]
    pub json: bool,
}

impl Output {
    pub fn report(self, report: &(impl Serialize + Display)) -> Result<()> {
        self.either(report, report)
    }

    pub fn either(self, data: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { print(serde_json::to_string(data).expect("reports are plain data")) } else { print(text) }
    }
}

pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{}", text.to_string().trim_end()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::Setup(format!("cannot write to standard output: {cause}; redirect it elsewhere")))
        }
        _ => Ok(()),
    }
}

/// Asks before something is destroyed.
pub fn confirm(warning: &str) -> Result<()> {
    if !io::stdin().is_terminal() {
        return Err(Error::Setup(format!("{warning}; to do that, add `--yes`")));
    }
    let mut answer = String::new();
    let asked = write!(io::stderr(), "Warning: {warning}.\nType yes to go on: ");
    match asked.and_then(|()| io::stdin().read_line(&mut answer)) {
        Ok(_) if answer.trim().eq_ignore_ascii_case("yes") => Ok(()),
        _ => Err(Error::Setup("the answer was not yes, so nothing was changed".into())),
    }
}

pub fn start_log(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
    log.log_internal_errors(false).init();
}

pub fn fail(error: Error) -> ExitCode {
    // If standard error is closed, the exit code is all that can be given.
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
