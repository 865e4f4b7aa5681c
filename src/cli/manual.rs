//! Manual pages and shell completions, made from the same definitions as `--help`.

use std::path::Path;

use clap_complete::Shell;

use super::command;
use super::output::print;
use crate::base::error::{Error, Result};

pub fn print_completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "wearless", &mut script);
    print(String::from_utf8_lossy(&script))
}

pub fn write_pages(folder: &Path) -> Result<()> {
    let write = || clap_mangen::generate_to(command(), folder);
    std::fs::create_dir_all(folder).and_then(|()| write()).map_err(|cause| {
        Error::Setup(format!("cannot write the manual to {}: {cause}; name another folder", folder.display()))
    })
}
