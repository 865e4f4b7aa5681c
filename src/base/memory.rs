//! How much memory the machine has to give.

use std::fs;
use std::path::Path;

/// Finds the figure for `key` in a file such as `/proc/meminfo`: a count, or KiB.
pub fn figure(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
}

/// The lowest memory limit of this process's control group and the groups above it.
fn group_limit() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = Path::new("/sys/fs/cgroup").join(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    group.ancestors().filter_map(|group| fs::read_to_string(group.join("memory.max")).ok()?.trim().parse().ok()).min()
}

/// The bytes that this process could take, if the kernel tells and they are fewer than `needed`.
pub fn available_below(needed: u64) -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let available = figure(&meminfo, "MemAvailable").map(|kib| kib << 10).into_iter().chain(group_limit()).min();
    available.filter(|&available| available < needed)
}
