//! `wearless bench tpcc` at a small size. Nothing here depends on speed.

#![cfg(feature = "spdk")]

mod common;

use std::path::Path;
use std::process::{Command, Output};
use std::thread;
use std::time::Duration;

use common::process::Process;
use futures_lite::future::block_on;
use rustix::process::Signal;
use serde_json::Value;
use wearless::{CheckOptions, Config, Pool};

fn bench(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wearless"));
    command.args("bench tpcc --json --cores 1 --warehouses 4 --scale 0.02".split(' ')).args(flags.split(' '));
    command
}

fn report(command: &mut Command, code: i32) -> Value {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert_eq!(status.code(), Some(code), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    let report: Value = serde_json::from_slice(&stdout).unwrap();
    assert_eq!(report["consistent"], code == 0, "{report}");
    report
}

fn number(report: &Value, key: &str) -> f64 {
    report[key].as_f64().unwrap_or_else(|| panic!("no {key} in {report}"))
}

/// A drive of the flash model has whole erase units, and half of one is up to 3% of these small drives.
fn assert_fill_is_as_asked(report: &Value) {
    assert!((number(report, "measured_fill") / number(report, "fill") - 1.0).abs() < 0.04, "{report}");
}

fn config_of(file: &Path) -> Config {
    Config::file_pool(file, file.metadata().unwrap().len())
}

#[test]
fn a_run_keeps_to_the_mix_and_is_consistent() {
    let report = report(&mut bench("--drive conventional --fill 0.1 --transactions 6000 --warm-up 0"), 0);
    let share = |kind| number(&report["mix"], kind) / number(&report, "operations");
    for (kind, expected, tolerance) in [
        ("new_order", 0.45, 0.03),
        ("payment", 0.43, 0.03),
        ("order_status", 0.04, 0.012),
        ("delivery", 0.04, 0.012),
        ("stock_level", 0.04, 0.012),
        ("rolled_back", 0.0045, 0.004),
        ("remote", 0.45 * 0.095 + 0.43 * 0.15, 0.02),
    ] {
        assert!((share(kind) - expected).abs() < tolerance, "{kind}: {report}");
    }
    assert!(share("across_shards") > 0.03 && share("retries") > 0.0, "{report}");
    assert_fill_is_as_asked(&report);
    assert!((number(&report, "page_compression") - 0.44).abs() < 0.05, "{report}");
    assert!(number(&report, "flash_bytes_per_op") > 0.0 && number(&report, "total_waf") > 0.0, "{report}");
}

#[test]
fn every_engine_and_drive_is_consistent() {
    for flags in [
        "--drive conventional --engine in-place --log separate",
        "--drive zns --shards 3 --durability durable",
        "--drive fdp --ending crash",
    ] {
        let report = report(&mut bench(&format!("{flags} --fill 0.08 --transactions 500")), 0);
        assert!(number(&report, "orders_entered") > 300.0, "{report}");
    }
}

#[test]
fn every_engine_and_codec_gets_the_same_drive_and_the_fill_that_was_asked_for() {
    let run = |flags| report(&mut bench(&format!("--drive conventional --fill 0.08 --transactions 50 {flags}")), 0);
    let baseline = run("--log separate --engine in-place");
    assert_fill_is_as_asked(&baseline);
    // The baseline neither compresses nor pairs leaves, so its own count of pages checks the measure of the data.
    assert!((1.0..1.1).contains(&(number(&baseline, "table_bytes") / number(&baseline, "data_bytes"))), "{baseline}");
    for flags in ["--compression none", "--compression lz4", "--compression zstd", "--engine lsm"] {
        let report = run(flags);
        assert_fill_is_as_asked(&report);
        assert_eq!(report["drive_bytes"], baseline["drive_bytes"], "{report}");
    }
    assert_fill_is_as_asked(&run("--log shared --engine in-place"));
}

#[test]
fn deferral_saves_page_writes_and_keeps_a_longer_log() {
    let flags = "--drive zns --fill 0.1 --cache 1.5 --log-size 2MiB --transactions 2500 --hot-pages";
    let [on, off] = ["on", "off"].map(|hot_pages| report(&mut bench(&format!("{flags} {hot_pages}")), 0));
    assert!(number(&off, "checkpoint_share") > 0.5, "{off}");
    assert!(number(&on, "page_bytes_per_op") < 0.6 * number(&off, "page_bytes_per_op"), "{on}\n{off}");
    assert!(number(&on, "log_bytes") > 2.0 * number(&off, "log_bytes"), "{on}\n{off}");
}

#[test]
fn it_is_consistent_after_sigkill() {
    for (round, durability) in (1..=6).zip(["durable", "relaxed"].into_iter().cycle()) {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let file = folder.path().join("tpcc.img");
        let flags =
            format!("--durability {durability} --transactions 200000 --warm-up 300 --log-size 1MiB --seed {round}");
        let mut process = Process::spawn(bench(&flags).arg("--keep").arg(&file), &folder.path().join("log"));
        process.wait_until(|process| process.output().contains("measuring"));
        thread::sleep(Duration::from_millis(150 * round));
        process.signal(Signal::KILL);
        assert!(!process.wait().success());

        let stopped = Pool::check(&config_of(&file), CheckOptions::default()).unwrap();
        assert!(stopped.is_sound(), "{stopped}");
        let report = report(bench(&flags).arg("--keep").arg(&file), 0);
        assert!(report["operations"].is_null() && number(&report, "orders_entered") > 50.0, "{report}");
    }
}

#[test]
fn a_missing_row_breaks_the_conditions_that_count_it() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let file = folder.path().join("tpcc.img");
    let mut command = bench("--fill 0.1 --transactions 200 --keep");
    report(command.arg(&file), 0);
    for (table, conditions) in [
        ("history", &["8", "9", "10"][..]),
        ("order_line", &["4", "6", "stock"]),
        ("new_order", &["2", "5", "11"]),
        ("order_by_customer", &["order_by_customer"]),
    ] {
        let pool = Pool::open(&config_of(&file)).unwrap();
        block_on(async {
            let table = pool.table(table).await?;
            let (last, _) = table.scan_prefix("").reverse().next().await?.unwrap();
            table.delete(last).await
        })
        .unwrap();
        pool.close().unwrap();
        let report = report(&mut command, 1);
        assert!(conditions.iter().all(|condition| report["violations"][condition].is_string()), "{table}: {report}");
    }
}

#[test]
fn a_run_that_cannot_work_names_the_flag_to_change() {
    for (flags, remedy) in [
        ("--engine in-place --drive zns", "another --drive"),
        ("--engine in-place --ending crash", "leave out --ending"),
        ("--hot-pages off --max-checkpoint-count 3", "one of the two"),
        ("--drive zns --checkpoint-interval 1", "at least 64KiB"),
        ("--drive zns --transactions 1", "--fill"),
    ] {
        let Output { status, stdout, stderr } = bench(flags).output().unwrap();
        let message = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(1) && stdout.is_empty() && message.contains(remedy), "{flags}: {message}");
    }
}
