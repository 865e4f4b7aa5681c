//! Runs `wearless bench`, which measures wear on the flash model. The report's runs and the docs' all come through here.

pub mod wear;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::host::process::output;
use crate::plan::Flags;
use crate::{Context, FOLDER, Result};

const RECORDER: &str = "databases/record.sh";
const RECORDING: &str = "recording.log";

pub struct Bench<'a> {
    pub program: &'a Path,
    /// Where traces are recorded and found.
    pub scratch: &'a Path,
}

/// By flag, the value that a verb takes without it. A default that depends on other flags is described in words.
pub type Defaults = BTreeMap<String, String>;

impl Bench<'_> {
    pub fn report(&self, run: &Flags) -> Result<Value> {
        let new_trace = run.values.get("--trace").map(|name| self.scratch.join(name)).filter(|path| !path.exists());
        let printed = self.output(&run.with(&self.record(run)?)?, "--json");
        if let (Err(_), Some(trace)) = (&printed, new_trace) {
            // No later run may take half a trace for a whole one.
            let _ = fs::remove_file(trace);
        }
        Ok(serde_json::from_str(&printed?)?)
    }

    /// Records the database that the run replays, if it replays one, and returns the flags that the recording needs.
    /// A recording takes gigabytes, so each replaces the last.
    fn record(&self, run: &Flags) -> Result<String> {
        let Some(name) = run.values.get("--recording") else { return Ok(String::new()) };
        let flags =
            output(Command::new(Path::new(FOLDER).join(RECORDER)).current_dir(self.scratch).args([name, RECORDING]));
        Ok(format!("{} --recording {RECORDING}", flags.context(format!("recording {name}"))?))
    }

    /// Reads the defaults of the run's verb from its help, and runs nothing. A flag or value of the run that the verb does
    /// not take is an error, as the program parses all that stands before `-h`.
    pub fn defaults(&self, run: &Flags) -> Result<Defaults> {
        let (mut defaults, mut flag) = (Defaults::new(), "");
        let help = self.output(run, "-h")?;
        for line in help.lines().map(str::trim_start) {
            if line.starts_with('-') {
                flag = line.split(' ').find(|word| word.starts_with("--")).unwrap_or_default();
            }
            if let Some((value, _)) = line.split_once("[default: ").and_then(|(_, rest)| rest.split_once(']')) {
                defaults.insert(flag.into(), value.into());
            }
        }
        Ok(defaults)
    }

    fn output(&self, run: &Flags, last_flag: &str) -> Result<String> {
        output(Command::new(self.program).current_dir(self.scratch).arg("bench").args(run.words()).arg(last_flag))
    }
}

/// Dots in a key lead into inner objects.
pub fn find<'a>(report: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.').try_fold(report, |value, name| value.get(name))
}
