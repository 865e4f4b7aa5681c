//! The appliance in a QEMU guest, where Linux is its host and it drives PCIe drives on two reactors.
//!
//! Each test of drives boots one guest with two drives of a kind. On the first, the guest's Linux is the host. For the
//! second, the test runs itself in the guest. That drive has small zones, so that even metadata fills its own soon.

#![cfg(feature = "spdk")]

mod common;

use std::{env, io, thread};

use common::appliance::{Appliance, BINARY, config, nvme_device};
use common::guest::{Drive, Guest};
use common::load::Load;
use common::{MIB, toolchain_tar};
use rustix::process::Signal;

/// Set in the guest, to the address of the second drive.
const SECOND_DRIVE: &str = "WEARLESS_TEST_DRIVE";

/// The anchor's, which are not cleaned.
const ANCHOR_ZONES: u64 = 2;

fn try_drives(first: Drive, second: Drive, second_bytes: u64) -> io::Result<()> {
    if let Ok(address) = env::var(SECOND_DRIVE) {
        return overwrite_and_crash(&address, second);
    }
    let mut guest = Guest::new();
    let device = nvme_device(&guest.add_drive(first, 512 << 20));
    guest.write("/wearless.toml", &config(&[1, 2], &device, "127.0.0.1:4420".parse().unwrap()));
    guest.write("/appliance.sh", include_str!("guest/appliance.sh"));
    guest.write("/ext4.sh", include_str!("guest/ext4.sh"));
    guest.install(BINARY, "wearless");
    guest.install(env::current_exe()?, "tests");
    for program in ["nvme", "mkfs.ext4", "e2fsck", "fstrim"] {
        guest.install(program, program);
    }
    let folder = tempfile::tempdir()?;
    guest.copy(&toolchain_tar(folder.path(), 8 * MIB), "/toolchain.tar");

    let address = guest.add_drive(second, second_bytes);
    let (scratch, test) = (env!("CARGO_TARGET_TMPDIR"), thread::current().name().unwrap().to_owned());
    let console = guest.run(&format!(
        r#"sh -eux /ext4.sh
        mkdir -p "{scratch}" "$(dirname "{BINARY}")"
        ln -s /usr/local/bin/wearless "{BINARY}"
        {SECOND_DRIVE}={address} tests --nocapture --exact {test}"#
    ));
    assert!(console.contains("1 passed"), "{console}");
    Ok(())
}

fn overwrite_and_crash(address: &str, drive: Drive) -> io::Result<()> {
    let appliance = Appliance::on(&nvme_device(address));
    let mut server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let device = || appliance.status()["devices"][0].take();
    let kind = match drive {
        Drive::Conventional { .. } => "conventional",
        Drive::Zns { .. } => "zns",
        Drive::Fdp { .. } => "fdp",
    };
    assert_eq!(device()["drive"], kind);

    let mut load = Load::new(1, appliance.capacity() * 3 / 4);
    load.fill(&mut queue)?;
    let data_zones = device()["zones"].as_u64().unwrap() - ANCHOR_ZONES;
    server.wait_until(|_| {
        load.run(&mut queue, 500).unwrap();
        device()["recycled_zones"] == data_zones
    });
    load.settle(&mut queue)?;
    let cleaned = &device()["written"];
    assert!(cleaned["cleaning"] != 0 || cleaned["compensation"] != 0);
    if kind == "fdp" {
        // The two are read at different moments, so they agree once the background has come to rest.
        server.wait_until(|_| Some(device()).is_some_and(|now| now["host_bytes"] == now["written"]["total"]));
    }

    load.run(&mut queue, 200)?;
    drop(server);
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    load.verify(&mut queue)?;
    load.run(&mut queue, 200)?;
    load.settle(&mut queue)?;
    server.signal(Signal::TERM);
    server.finish();
    appliance.succeed(&["check"]);
    Ok(())
}

#[test]
fn conventional_drives_hold_ext4_and_outlast_cleaning_and_crashes() -> io::Result<()> {
    try_drives(Drive::Conventional { block_bytes: 4096 }, Drive::Conventional { block_bytes: 512 }, 48 << 20)
}

#[test]
fn zns_drives_hold_ext4_and_outlast_cleaning_and_crashes() -> io::Result<()> {
    try_drives(Drive::Zns { zone_kib: 4096 }, Drive::Zns { zone_kib: 256 }, 48 << 20)
}

#[test]
fn fdp_drives_hold_ext4_and_outlast_cleaning_and_crashes() -> io::Result<()> {
    try_drives(Drive::Fdp { unit_kib: 4096 }, Drive::Fdp { unit_kib: 1024 }, 64 << 20)
}

#[test]
fn linux_authenticates_and_keeps_keys_a_database_and_a_mirror_on_two_appliances() {
    let guest = Guest::new();
    guest.install(BINARY, "wearless");
    for program in ["nvme", "mkfs.ext4", "e2fsck", "resize2fs", "mdadm", "sqlite3"] {
        guest.install(program, program);
    }
    guest.write("/await.sh", include_str!("guest/await.sh"));
    guest.run(include_str!("guest/hosts.sh"));
}

#[test]
fn a_database_commits_through_ten_kills_and_a_restart_of_the_server() {
    let guest = Guest::new();
    guest.install(BINARY, "wearless");
    for program in ["nvme", "mkfs.ext4", "e2fsck", "sqlite3"] {
        guest.install(program, program);
    }
    guest.write("/await.sh", include_str!("guest/await.sh"));
    guest.run(include_str!("guest/restarts.sh"));
}

#[test]
fn linux_fences_a_host_through_a_kill_and_rides_over_the_loss_of_either_path() {
    let guest = Guest::new();
    guest.install(BINARY, "wearless");
    for program in ["nvme", "mkfs.ext4", "e2fsck"] {
        guest.install(program, program);
    }
    guest.write("/await.sh", include_str!("guest/await.sh"));
    guest.run(include_str!("guest/clusters.sh"));
}

#[test]
fn a_drive_is_bound_only_when_unused_and_served_without_root() {
    let mut guest = Guest::new();
    let device = nvme_device(&guest.add_drive(Drive::Conventional { block_bytes: 4096 }, 64 << 20));
    guest.write("/wearless.toml", &config(&[1], &device, "127.0.0.1:4420".parse().unwrap()));
    guest.install(BINARY, "wearless");
    for program in ["mkfs.ext4", "setpriv"] {
        guest.install(program, program);
    }
    guest.run(include_str!("guest/drives.sh"));
}
