//! Results, logs and the last message. A reader that has gone away never makes the program panic.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use serde::Serialize;
use tracing::Level;

use crate::base::error::{Error, Result};
use crate::base::text::restore_marks;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print one JSON object
    #[arg(long, global = true, display_order = 99)]
    pub json: bool,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Consent {
    /// Go ahead without asking
    #[arg(long, short)]
    pub yes: bool,
}

impl Output {
    pub fn report(self, report: &(impl Serialize + Display)) -> Result<()> {
        self.either(report, report)
    }

    pub fn either(self, data: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { write_line(&serde_json::to_string(data).expect("reports are plain data")) } else { print(text) }
    }
}

pub fn print(text: impl Display) -> Result<()> {
    write_line(restore_marks(&text.to_string()).trim_end())
}

fn write_line(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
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
    let asked = write!(Log, "Warning: {warning}.\nType yes to go on: ");
    match asked.and_then(|()| io::stdin().read_line(&mut answer)) {
        Ok(_) if answer.trim().eq_ignore_ascii_case("yes") => Ok(()),
        _ => Err(Error::Setup("the answer was not yes, so nothing was changed".into())),
    }
}

/// Standard error, on which names keep their marks.
struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(restore_marks(&String::from_utf8_lossy(bytes)).as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

pub fn start_log(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt().with_writer(|| Log).with_target(false).with_max_level(level);
    log.log_internal_errors(false).init();
}

/// Runs `work`, and returns the warnings that it logs on this thread, which are then not logged.
pub fn with_warnings<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    #[derive(Clone, Default)]
    struct Lines(Arc<Mutex<Vec<String>>>);

    impl Write for Lines {
        fn write(&mut self, line: &[u8]) -> io::Result<usize> {
            self.0.lock().expect("nothing panics under this lock").push(String::from_utf8_lossy(line).trim().into());
            Ok(line.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let lines = Lines::default();
    let (kept, log) = (lines.0.clone(), tracing_subscriber::fmt().with_writer(move || lines.clone()));
    let log = log.without_time().with_level(false).with_target(false).with_max_level(Level::WARN).finish();
    let result = tracing::subscriber::with_default(log, work);
    (result, std::mem::take(&mut kept.lock().expect("nothing panics under this lock")))
}

pub fn fail(error: Error) -> ExitCode {
    // If standard error is closed, the exit code is all that can be given.
    let _ = Log.write_all(format!("error: {error}\n").as_bytes());
    ExitCode::FAILURE
}
