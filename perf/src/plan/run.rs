//! One run: a command that ends with a report, from which figures are read.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use clap::{Parser, ValueEnum};
use serde::{Deserialize, Serialize};

use crate::options::Options;
use crate::{Error, Result};

/// A file declares a run as text, whose first word is its kind.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Run {
    /// `bench VERB FLAGS`: a benchmark of the `wearless` command.
    Bench(Flags),
    /// `field NAME`: a field measurement.
    Field(Measurement),
    /// `perf FLAGS`: experiments beside the peers, chosen by the harness's own flags.
    Peers(Flags),
    /// `test ARGUMENTS`: tests that print figures, chosen by the arguments of `cargo test`.
    Test(String),
}

/// A verb, and flags that each have a value.
#[derive(Clone, Debug, PartialEq)]
pub struct Flags {
    pub verb: String,
    /// By the flag's name, with its dashes.
    pub values: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Measurement {
    Recovery,
    Smoothness,
    FirstWrites,
    Trim,
    Snapshots,
    Idle,
    Hosts,
}

impl Run {
    pub fn with(&self, flags: &str) -> Result<Self> {
        match self {
            Self::Bench(run) => Ok(Self::Bench(run.with(flags)?)),
            _ if flags.is_empty() => Ok(self.clone()),
            _ => Err(format!("only a run of `bench` takes more flags, such as {flags}").into()),
        }
    }
}

impl Flags {
    /// A later flag replaces an earlier one.
    pub fn with(&self, flags: &str) -> Result<Self> {
        let (mut run, words) = (self.clone(), flags.split_whitespace().collect::<Vec<_>>());
        for pair in words.chunks(2) {
            match pair {
                &[flag, value] if flag.starts_with("--") && !value.starts_with("--") => {
                    run.values.insert(flag.into(), value.into());
                }
                _ => return Err(format!("{:?} is not a flag and its value", pair.join(" ")).into()),
            }
        }
        Ok(run)
    }

    /// The verb, and then each flag and its value.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        [&*self.verb].into_iter().chain(self.values.iter().flat_map(|(flag, value)| [&**flag, &**value]))
    }

    /// The flags of a [`Run::Peers`], as the harness reads them.
    pub fn options(&self) -> Result<Options> {
        Ok(Options::try_parse_from(self.words())?)
    }
}

impl TryFrom<String> for Run {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match first_word(&text) {
            ("bench", run) => Ok(Self::Bench(run.parse()?)),
            ("field", name) => Ok(Self::Field(Measurement::from_str(name, false)?)),
            ("perf", _) => Ok(Self::Peers(text.parse()?)),
            ("test", arguments) => Ok(Self::Test(arguments.into())),
            (kind, _) => Err(format!("a run begins with bench, field, perf or test, and not with {kind:?}").into()),
        }
    }
}

impl FromStr for Flags {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (verb, flags) = first_word(text);
        Self { verb: verb.into(), values: BTreeMap::new() }.with(flags)
    }
}

/// The first word, and the rest.
fn first_word(text: &str) -> (&str, &str) {
    text.trim().split_once(' ').unwrap_or((text.trim(), ""))
}

/// The command that a reader would type.
impl Display for Run {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self {
            Self::Bench(run) => write!(out, "wearless bench {run}"),
            Self::Field(name) => write!(out, "make bench ONLY={name}"),
            Self::Peers(run) => {
                write!(out, "make perf FLAGS=\"{}\"", run.words().skip(1).collect::<Vec<_>>().join(" "))
            }
            Self::Test(arguments) => write!(out, "cargo test {arguments} -- --nocapture"),
        }
    }
}

impl Display for Flags {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&self.words().collect::<Vec<_>>().join(" "))
    }
}

impl Display for Measurement {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().expect("no measurement is hidden").get_name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(text: &str, flags: &str) -> Result<String> {
        Ok(Run::try_from(text.to_owned())?.with(flags)?.to_string())
    }

    #[test]
    fn a_later_flag_replaces_an_earlier_one() {
        let merged = run("bench pages --size 1GiB --drive zns", "--size 8GiB --nowa off").unwrap();
        assert_eq!(merged, "wearless bench pages --drive zns --nowa off --size 8GiB");
    }

    #[test]
    fn malformed_runs_are_refused() {
        let refusal = |text, flags| run(text, flags).unwrap_err().to_string();
        assert_eq!(refusal("bench pages --size --drive zns", ""), "\"--size --drive\" is not a flag and its value");
        assert!(refusal("pages --size 1GiB", "").contains("not with \"pages\""));
        assert!(refusal("field nap", "").contains("nap"));
        assert!(refusal("field idle", "--size 1GiB").contains("only a run of `bench`"));
    }
}
