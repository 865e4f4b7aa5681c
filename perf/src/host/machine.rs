//! What the figures were measured on.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::host::process::{number_after, output};

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub processor: String,
    pub cores: Vec<usize>,
    pub memory_bytes: u64,
    pub kernel: String,
    pub file_system: String,
    /// Over the minute before the start.
    pub load_average: f64,
    pub commit: String,
    pub is_debug_build: bool,
    pub peer_versions: String,
}

impl Machine {
    pub fn survey(scratch: &Path, cores: &[usize]) -> Result<Self> {
        let ask = |command: &mut Command| output(command).map_or_else(|_| "unknown".into(), |text| text.trim().into());
        let processors = fs::read_to_string("/proc/cpuinfo")?;
        let processor = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let packages = ["-W", "-f=${Package} ${Version} ", "librocksdb-dev", "libwiredtiger-dev"];
        Ok(Self {
            processor: processor.map_or("unknown", |(_, name)| name).into(),
            cores: cores.into(),
            memory_bytes: number_after("MemTotal:", Path::new("/proc/meminfo"))? << 10,
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().into(),
            file_system: ask(Command::new("findmnt").args(["-no", "FSTYPE", "--first-only", "-T"]).arg(scratch)),
            load_average: fs::read_to_string("/proc/loadavg")?.split(' ').next().unwrap_or_default().parse()?,
            commit: ask(Command::new("git").args(["-C", crate::FOLDER, "describe", "--always", "--dirty"])),
            is_debug_build: cfg!(debug_assertions),
            peer_versions: ask(Command::new("dpkg-query").args(packages)),
        })
    }
}
