//! The `wearless` command.

fn main() -> std::process::ExitCode {
    wearless::run_command_line()
}
