//! A process that does one job of a field measurement in its current folder, and answers with a line of JSON.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Scale, recovery};
use crate::Result;
use crate::host::process::{Process, first_cores};
use crate::plan::Measurement;

#[derive(Serialize, Deserialize)]
pub(super) enum Job {
    /// `program` is the `wearless` binary.
    Measure { name: Measurement, scale: Scale, program: PathBuf },
    /// One stage of the measurement of recovery, on a pool with so many bytes of data.
    Recovery { stage: recovery::Stage, bytes: u64, scale: Scale },
}

/// The process is killed when this is dropped.
pub(super) struct Worker(Process);

/// The worker's side.
pub fn serve(job: &str) -> Result<()> {
    match serde_json::from_str(job)? {
        Job::Measure { name, scale, program } => answer(super::figures(name, scale, &program)?),
        Job::Recovery { stage, bytes, scale } => recovery::serve(stage, bytes, scale),
    }
}

pub(super) fn answer(answer: impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&answer)?)?)
}

impl Worker {
    pub fn start(job: &Job, folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--worker", "--job", &serde_json::to_string(job)?]).stdin(Stdio::null()).stdout(Stdio::piped());
        Ok(Self(Process::spawn(&mut command, folder, &first_cores(usize::MAX)?)?))
    }

    /// Waits for the answer. The process may go on.
    pub fn listen<T: DeserializeOwned>(&mut self) -> Result<T> {
        let (mut line, answers) = (String::new(), self.0.child.stdout.as_mut().expect("the output is piped"));
        if BufReader::new(answers).read_line(&mut line)? == 0 {
            let status = self.0.child.wait()?;
            return Err(self.0.explain(format!("the worker ended with {status}, and gave no answer").into()));
        }
        Ok(serde_json::from_str(&line)?)
    }

    /// Waits for the answer, and for the process to end well.
    pub fn finish<T: DeserializeOwned>(mut self) -> Result<T> {
        let (answer, status) = (self.listen()?, self.0.child.wait()?);
        if status.success() {
            Ok(answer)
        } else {
            Err(self.0.explain(format!("the worker ended with {status}").into()))
        }
    }
}
