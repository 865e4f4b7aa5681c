//! What the end-to-end tests share. A tool that is missing fails the test that needs it.

// Each test program uses only a part.
#![allow(dead_code)]

pub mod appliance;
pub mod guest;
pub mod initiator;
pub mod load;
pub mod process;
pub mod remote_drive;

use std::path::{Path, PathBuf};
use std::process::Command;

pub const MIB: usize = 1 << 20;

/// Bytes that do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// Packs real files, the Rust toolchain's libraries, into `folder`. Files are added until there are `least` bytes.
pub fn toolchain_tar(folder: &Path, least: usize) -> PathBuf {
    let libraries = Command::new("rustc").args(["--print", "target-libdir"]).output().unwrap().stdout;
    let libraries = PathBuf::from(String::from_utf8(libraries).unwrap().trim());
    let files = libraries.read_dir().unwrap().map(|entry| entry.unwrap()).filter(|entry| entry.path().is_file());
    let mut files: Vec<_> =
        files.map(|file| (file.path().metadata().unwrap().len() as usize, file.file_name())).collect();
    files.sort();

    let path = folder.join("toolchain.tar");
    let mut tar = Command::new("tar");
    // Records of 1 MiB make it a whole number of blocks.
    tar.args(["--create", "--dereference", "--record-size=1M", "--file"]).arg(&path).current_dir(libraries);
    let mut bytes = 0;
    for (length, name) in files {
        if bytes < least {
            tar.arg(name);
            bytes += length;
        }
    }
    assert!(bytes >= least && tar.status().unwrap().success());
    path
}
