//! What `make perf` runs.

fn main() -> std::process::ExitCode {
    wearless_perf::run(std::env::args_os())
}
