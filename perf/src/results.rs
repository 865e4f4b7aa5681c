//! All that a plan has measured, as it is written to `results.json`.

use serde::{Deserialize, Serialize};

use crate::field::FieldResults;
use crate::host::machine::Machine;
use crate::model::wear::WearResults;
use crate::peers::results::SuiteResults;
use crate::peers::verdicts::Verdict;
use crate::plan::{Peers, Profile};

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub began: String,
    pub seconds: f64,
    pub profile_name: String,
    pub profile: Profile,
    pub peers: Peers,
    pub machine: Machine,
    pub verdicts: Vec<Verdict>,
    pub suites: Vec<SuiteResults>,
    pub wear: Option<WearResults>,
    #[serde(default)]
    pub field: Vec<FieldResults>,
    pub failures: Vec<String>,
}
