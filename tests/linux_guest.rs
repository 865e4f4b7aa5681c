//! The appliance in a QEMU guest: it drives a PCIe drive on two reactors, and the guest's Linux is its host.

#![cfg(feature = "spdk")]

mod common;

use common::appliance::{BINARY, config, nvme_device};
use common::guest::{Drive, Guest};
use common::{MIB, toolchain_tar};

/// A guest that has the appliance, configured for an empty drive of this kind, and `/appliance.sh` to work it.
fn guest_with(drive: Drive) -> Guest {
    let mut guest = Guest::new();
    let device = nvme_device(&guest.add_drive(drive, 512 << 20));
    guest.write("/wearless.toml", &config(&[1, 2], &device, "127.0.0.1:4420".parse().unwrap()));
    guest.write("/appliance.sh", include_str!("guest/appliance.sh"));
    guest.install(BINARY, "wearless");
    guest.install("nvme", "nvme");
    guest
}

fn ext4_on(drive: Drive) {
    let guest = guest_with(drive);
    for program in ["mkfs.ext4", "e2fsck", "fstrim"] {
        guest.install(program, program);
    }
    let folder = tempfile::tempdir().unwrap();
    guest.copy(&toolchain_tar(folder.path(), 8 * MIB), "/toolchain.tar");
    guest.run(include_str!("guest/ext4.sh"));
}

#[test]
fn ext4_works_on_a_conventional_drive() {
    ext4_on(Drive::Conventional { block_bytes: 4096 });
}

#[test]
fn ext4_works_on_a_zns_drive() {
    ext4_on(Drive::Zns);
}

#[test]
fn ext4_works_on_an_fdp_drive() {
    ext4_on(Drive::Fdp);
}
