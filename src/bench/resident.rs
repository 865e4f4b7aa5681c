//! The memory of this process, by the kernel's count.

use std::fs;

/// Makes the peak start again from what is resident now. Where the kernel refuses, the peak only errs upward.
pub fn forget_peak() {
    let _ = fs::write("/proc/self/clear_refs", "5");
}

pub fn bytes() -> Option<u64> {
    figure("VmRSS")
}

pub fn peak_bytes() -> Option<u64> {
    figure("VmHWM")
}

fn figure(key: &str) -> Option<u64> {
    crate::base::memory::figure(&fs::read_to_string("/proc/self/status").ok()?, key).map(|kib| kib << 10)
}
