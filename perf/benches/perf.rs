//! What `make perf` runs.

/// That of the `wearless` command. The peers use the C library's, as this does.
#[global_allocator]
static ALLOCATOR: wearless::Allocator = wearless::Allocator;

fn main() -> std::process::ExitCode {
    wearless_perf::run(std::env::args_os())
}
