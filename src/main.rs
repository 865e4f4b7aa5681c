//! The `wearless` command.

#[global_allocator]
static ALLOCATOR: wearless::Allocator = wearless::Allocator;

fn main() -> std::process::ExitCode {
    wearless::run_command_line()
}
