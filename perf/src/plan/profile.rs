//! How large and how long the experiments are, from `perf/profiles.toml`.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Flags, check_known, read};
use crate::Result;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub records: u64,
    pub volume: String,
    pub ram_volume: String,
    pub rounds: usize,
    pub seconds: f64,
    pub clients: Vec<usize>,
    pub sweep_seconds: f64,
    pub ageing: f64,
    pub most_ageing_seconds: f64,
    /// The most runs on the model for each verb of `wearless bench`.
    pub most_model_runs: Option<usize>,
    /// By verb of `wearless bench`, the flags that replace those of a run. The report has no run of other verbs.
    pub bench: BTreeMap<String, String>,
    /// The sizes, counts and times of the field measurements, over their full ones.
    pub field_scale: Option<f64>,
}

impl Profile {
    pub fn load(folder: &Path, name: &str) -> Result<Self> {
        let mut profiles: BTreeMap<String, Self> = read(&folder.join("profiles.toml"))?;
        check_known("profile", name, profiles.keys().cloned())?;
        Ok(profiles.remove(name).expect("the name is known"))
    }

    /// A run of `wearless bench` at this profile's size.
    pub fn sized(&self, run: &Flags) -> Result<Flags> {
        run.with(self.bench.get(&run.verb).map_or("", String::as_str))
    }
}
