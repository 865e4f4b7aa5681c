//! The memory of this process, by the kernel's count.

use std::fs;

/// Makes the peak start again from what is resident now. Where the kernel refuses, the peak only errs upward.
pub fn forget_peak() {
    let _ = fs::write("/proc/self/clear_refs", "5");
}

pub fn peak_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"))?;
    Some(kib.trim().parse::<u64>().ok()? << 10)
}
