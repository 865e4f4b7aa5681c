//! The life of `wearless serve`: starting, refusing to, stopping and crashing.

#![cfg(feature = "spdk")]

mod common;

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::{fs, io};

use common::appliance::{Appliance, FILE_DEVICE, NQN, VOLUME, VOLUME_BYTES, config, cores, nvme_device};
use common::initiator::{Bulk, DEPTH, FUA, shut_down, status};
use common::process::{Process, free_address, spdk_tool};
use common::remote_drive::RemoteDrive;
use common::{MIB, noise, toolchain_tar};
use rustix::process::Signal;
use serde_json::json;

#[test]
fn sigterm_and_sigint_shut_down_cleanly_under_load() -> io::Result<()> {
    let appliance = Appliance::new();
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        let server = appliance.serve();
        let output = server.output();
        let line = output.lines().find(|line| line.contains("nvme connect")).unwrap();
        let port = appliance.address.port().to_string();
        assert!(["tcp", "127.0.0.1", &port, NQN].iter().all(|word| line.contains(word)), "{line}");

        let (_controller, mut queue) = appliance.connect();
        queue.write(VOLUME, 0, &noise(seed, MIB))?;
        for index in 0..DEPTH {
            queue.submit(VOLUME.write((MIB + index * 4096) as u64, &noise(seed, 4096)))?;
        }
        server.signal(signal);
        server.finish();
        assert!(!appliance.folder().join("admin.sock").exists());

        let _server = appliance.serve();
        assert!(appliance.connect().1.read(VOLUME, 0, MIB)? == noise(seed, MIB), "an unflushed write is gone");
    }
    Ok(())
}

fn assert_one_message(output: &str, words: &[&str]) {
    assert!(output.lines().count() == 1 && words.iter().all(|word| output.contains(word)), "{output}");
}

#[test]
fn a_second_server_on_the_pool_or_the_port_is_refused() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    appliance.configure(&config(&cores(), FILE_DEVICE, free_address()));
    assert_one_message(&appliance.refusal(), &["pool.img", "in use"]);

    let neighbour = Appliance::new();
    neighbour.configure(&config(&cores(), FILE_DEVICE, appliance.address));
    assert_one_message(&neighbour.refusal(), &[&appliance.address.to_string(), "taken"]);

    let (_controller, mut queue) = appliance.connect();
    queue.succeed(VOLUME.write(0, &noise(0, 4096)).with(12, FUA))?;
    assert!(appliance.status().is_object(), "the first server keeps its admin socket");
    Ok(())
}

#[test]
fn a_missing_core_or_drive_is_named() {
    let appliance = Appliance::new();
    appliance.configure(&config(&[1000], FILE_DEVICE, appliance.address));
    assert_one_message(&appliance.refusal(), &["core 1000"]);
    appliance.configure(&config(&cores(), &nvme_device("ffff:ff:1f.7"), appliance.address));
    assert_one_message(&appliance.refusal(), &["no NVMe drive", "ffff:ff:1f.7"]);
}

/// Copies between a file and the first volume with SPDK's own initiator.
fn spdk_dd(appliance: &Appliance, arguments: &[&str]) {
    let attach = json!({ "method": "bdev_nvme_attach_controller", "params": {
        "name": "pool", "trtype": "tcp", "adrfam": "ipv4", "traddr": "127.0.0.1",
        "trsvcid": appliance.address.port().to_string(), "subnqn": NQN,
    } });
    let folder = appliance.folder();
    fs::write(
        folder.join("dd.json"),
        json!({ "subsystems": [{ "subsystem": "bdev", "config": [attach] }] }).to_string(),
    )
    .unwrap();
    let mut dd = Command::new(spdk_tool("spdk_dd"));
    dd.current_dir(folder).env("RUNTIME_DIRECTORY", folder).args(arguments);
    dd.args("--json dd.json --no-huge --no-pci -s 512 --disable-cpumask-locks --bs 1048576 --qd 4 --aio".split(' '));
    Process::spawn(&mut dd, &folder.join("dd.log")).finish();
}

/// The bytes that the kernel has sent to storage for a process.
fn kernel_bytes(server: &Process) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{}/io", server.id())).unwrap();
    counters.lines().find_map(|line| line.strip_prefix("write_bytes: ")).unwrap().parse().unwrap()
}

#[test]
fn real_files_survive_sigkill_in_fewer_bytes_than_they_have() -> io::Result<()> {
    let appliance = Appliance::new();
    let tar = fs::read(toolchain_tar(appliance.folder(), 48 * MIB))?;
    let server = appliance.serve();
    let counted = || appliance.status()["written"]["total"].as_u64().unwrap();
    let before = (counted(), kernel_bytes(&server));
    spdk_dd(&appliance, &["--if", "toolchain.tar", "--ob", "pooln1"]);
    let (_controller, mut queue) = appliance.connect();
    queue.succeed(VOLUME.flush())?;
    let (counted, kernel) = (counted() - before.0, kernel_bytes(&server) - before.1);
    drop(server);

    println!("{} bytes of files took {counted} device bytes, and {kernel} by the kernel's count", tar.len());
    assert!(counted.max(kernel) < tar.len() as u64);
    assert!(counted.abs_diff(kernel) < counted / 20);

    let _server = appliance.serve();
    spdk_dd(&appliance, &["--ib", "pooln1", "--of", "copy.tar", "--count", &(tar.len() / MIB).to_string()]);
    assert!(fs::read(appliance.folder().join("copy.tar"))? == tar);
    Ok(())
}

#[test]
fn a_pool_on_a_remote_drive_outlasts_a_restart_of_either_end() -> io::Result<()> {
    let mut drive = RemoteDrive::start(256 << 20, 4096);
    let appliance = Appliance::on(&nvme_device(&drive.address()));
    let server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let data = noise(3, 16 * MIB + 4096);
    queue.write(VOLUME, 0, &data[..16 * MIB])?;

    drive.kill();
    queue.submit(VOLUME.write(16 << 20, &data[16 * MIB..]).with(12, FUA))?;
    drive.restart();
    assert_eq!(queue.next_reply()?.status, status::SUCCESS);
    queue.succeed(VOLUME.flush())?;
    drop(server);

    let server = appliance.serve();
    assert!(appliance.connect().1.read(VOLUME, 0, data.len())? == data);
    server.signal(Signal::TERM);
    server.finish();
    Ok(())
}

#[test]
fn a_live_check_names_a_damaged_block_and_the_server_goes_on() -> io::Result<()> {
    let appliance = Appliance::new();
    let _server = appliance.serve();
    let (_controller, mut queue) = appliance.connect();
    let data = noise(7, 2 * 4096);
    queue.succeed(VOLUME.write(MIB as u64, &data).with(12, FUA))?;
    assert!(appliance.succeed(&["check", "--live"]).contains("0 damaged"));

    // Noise is stored as it is.
    let path = appliance.folder().join("pool.img");
    let slot = fs::read(&path)?.chunks(4096).position(|slot| slot == &data[..4096]).unwrap();
    let file = fs::OpenOptions::new().write(true).open(path)?;
    file.write_all_at(b"rot", slot as u64 * 4096 + 100).and_then(|()| file.sync_data())?;

    let config = appliance.folder().join("wearless.toml");
    let check = Command::new(env!("CARGO_BIN_EXE_wearless"))
        .args(["check", "--live", "--json", "--config"])
        .arg(config)
        .output()?;
    let report: serde_json::Value = serde_json::from_slice(&check.stdout)?;
    assert!(!check.status.success());
    assert_eq!(report["damage"][0]["lost"], json!({"bytes": {"start": MIB, "end": MIB + 4096}}));
    assert_eq!(appliance.status()["last_scrub"]["damaged_pages"], 1);
    assert!(queue.read(VOLUME, MIB as u64 + 4096, 4096)? == data[4096..]);
    Ok(())
}

#[test]
fn a_shutdown_that_a_write_holds_up_fails_and_the_server_stays() -> io::Result<()> {
    let mut drive = RemoteDrive::start(256 << 20, 4096);
    let appliance = Appliance::on(&nvme_device(&drive.address()));
    let _server = appliance.serve();
    let (mut controller, mut queue) = appliance.connect();
    drive.kill();
    queue.submit(VOLUME.write(0, &noise(0, 4096)).with(12, FUA))?;
    // The refusal of this read shows that the write has arrived.
    queue.submit(VOLUME.read(VOLUME_BYTES, 4096))?;
    assert_eq!(queue.next_reply()?.status, status::OUT_OF_RANGE);

    // SPDK resets the block devices before it gives up.
    assert!(!shut_down(&mut controller)?);
    appliance.connect().0.identify(1, 0).map(drop)
}
