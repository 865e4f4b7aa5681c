//! `wearless bench` at a small size: that its reports add up. Nothing here depends on speed.

#![cfg(feature = "spdk")]

use std::process::{Command, Output};

use serde_json::Value;

fn bench(flags: &str) -> Output {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_wearless"));
    command.args("bench ycsb --json --cores 1 --seconds 0.3".split(' ')).args(flags.split(' '));
    let output = command.arg("--dir").arg(folder.path()).output().unwrap();
    assert_eq!(folder.path().read_dir().unwrap().count(), 0, "a scratch file is left");
    output
}

fn report(flags: &str) -> Value {
    let Output { status, stdout, stderr } = bench(flags);
    assert!(status.success(), "{flags}: {}", String::from_utf8_lossy(&stderr));
    serde_json::from_slice(&stdout).unwrap()
}

fn number(report: &Value, key: &str) -> f64 {
    report[key].as_f64().unwrap_or_else(|| panic!("no {key} in {report}"))
}

#[test]
fn leaves_are_calibrated_and_memory_is_bounded() {
    let report = report("--records 100000 --warm-up 1 --fill 0.5 --seed 7");
    let number = |key| number(&report, key);
    assert!((number("leaf_compression") - 0.41).abs() < 0.015, "{report}");
    assert!((number("measured_fill") - 0.5).abs() < 0.03, "{report}");
    assert!((number("table_bytes") / number("memory_bytes") - 10.0).abs() < 0.5, "{report}");
    assert!(number("peak_resident_bytes") <= number("memory_bytes") + number("fixed_memory_bytes"), "{report}");
    assert!(report["device"] == "file" && report["seed"] == 7 && report["workload"] == "a");
    assert!(["ssd_waf", "total_waf", "flash_bytes_per_op"].iter().all(|key| report[key].is_null()), "{report}");
}

#[test]
fn every_workload_runs_on_the_model() {
    for (workload, drive, more) in [
        ("a", "conventional", "--log separate"),
        ("b", "zns", "--durability durable"),
        ("c", "fdp", "--compression zstd"),
        ("d", "zns", "--keys clustered"),
        ("e", "zns", "--shards 3"),
        ("f", "conventional", "--nowa off"),
        ("a", "conventional", "--nowa bursts"),
        ("d", "conventional", "--engine in-place"),
        ("e", "zns", "--engine lsm"),
        ("f", "conventional", "--engine lsm"),
    ] {
        let small = "--records 20000 --fill 0.04 --compress-to 0.5 --warm-up 0";
        let report = report(&format!("--workload {workload} --drive {drive} {more} {small}"));
        let number = |key| number(&report, key);
        assert!(report["device"] == "flash model" && report["steady_state"] == false, "{report}");
        assert!(number("values_verified") > 0.0 && number("p99_us") > 0.0, "{report}");
        assert_eq!(report["write_p99_us"].is_null(), workload == "c", "{report}");
        // The drive is mostly empty, so it moves nothing.
        assert!(report["flash_bytes_per_op"].is_number() && report["ssd_waf"].as_f64().is_none_or(|waf| waf == 1.0));
    }
}

#[test]
fn the_baseline_writes_every_page_twice_and_the_drive_then_moves_them() {
    // Large enough that ageing has no deadline.
    let flags = "--drive conventional --keys clustered --log separate --shards 2 --records 1100000 --warm-up 2";
    let run = |engine| report(&format!("--engine {engine} {flags}"));
    let (ours, baseline) = (run("btree"), run("in-place"));
    assert!((number(&baseline, "db_waf") - 2.0).abs() < 0.1 && number(&baseline, "ssd_waf") > 1.5, "{baseline}");
    assert!(number(&baseline, "doublewrite_bytes") > 0.0 && number(&baseline, "values_verified") > 0.0, "{baseline}");
    assert!(number(&ours, "ssd_waf") <= 1.02 && number(&ours, "total_waf") < 1.0, "{ours}");
    assert!(number(&baseline, "total_waf") > 4.0 * number(&ours, "total_waf"), "{ours}\n{baseline}");
}

#[test]
fn remapping_saves_what_the_report_says() {
    let run = |flags: &str| {
        let flags = format!("bench compaction --json --drive zns {flags}");
        let output = Command::new(env!("CARGO_BIN_EXE_wearless")).args(flags.split(' ')).output().unwrap();
        assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice::<Value>(&output.stdout).unwrap()
    };
    let [off, on] = ["off", "on"].map(|remap| run(&format!("--data 16MiB --item-size 2048 --remap {remap}")));
    assert!(number(&off, "unchanged_block_ratio") == 0.0 && number(&on, "unchanged_block_ratio") > 0.3, "{on}");
    assert!(number(&on, "host_bytes") < 0.8 * number(&off, "host_bytes"), "{on}\n{off}");
    assert!(on["live_bytes"] == off["live_bytes"] && on["host_bytes"] == on["written"]["total"], "{on}\n{off}");
    let long = run("--data 8MiB --item-size 4096 --remap off --load zipfian");
    assert!(number(&long, "overflow_copied_bytes") > 0.0, "{long}");
    assert!(number(&run("--data 512KiB --load mixgraph"), "values_verified") > 25_000.0);
}

#[test]
fn a_run_that_cannot_work_names_the_flag_to_change() {
    for (flags, code, remedy) in [
        ("--engine other", 2, "btree"),
        ("--engine in-place --drive zns", 1, "another --drive"),
        ("--fill 0", 2, "--fill"),
        ("--records 1000", 1, "--records"),
        ("--records 200000 --keys clustered --compress-to 1 --fill 1", 1, "lower --fill"),
    ] {
        let Output { status, stdout, stderr } = bench(flags);
        let message = String::from_utf8(stderr).unwrap();
        assert!(status.code() == Some(code) && stdout.is_empty() && message.contains(remedy), "{flags}: {message}");
    }
}

#[test]
fn a_recorded_trace_is_replayed_and_never_overwritten() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let trace = folder.path().join("pages.csv").display().to_string();
    let flags =
        "--records 100000 --fill 0.2 --compress-to 0.5 --warm-up 0 --drive zns --placement gdt --cleaning greedy";
    let recorded = report(&format!("{flags} --trace {trace}"));
    assert!(recorded["placement"] == "gdt" && recorded["cleaning"] == "greedy", "{recorded}");

    let replay = "bench pages --json --drive zns --shards 1 --fill 0.2 --skip 0 --trace".split(' ');
    let replay = Command::new(env!("CARGO_BIN_EXE_wearless")).args(replay).arg(&trace).output().unwrap();
    assert!(replay.status.success(), "{}", String::from_utf8_lossy(&replay.stderr));
    let replayed: Value = serde_json::from_slice(&replay.stdout).unwrap();
    let share = number(&replayed, "pages") * 4096.0 / number(&recorded, "table_bytes");
    assert!((0.85..1.15).contains(&share), "{replayed}\n{recorded}");

    let before = std::fs::read(&trace).unwrap();
    let refused = bench(&format!("{flags} --trace {trace}"));
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("cannot write the trace"));
    assert_eq!(std::fs::read(&trace).unwrap(), before);
}

#[test]
fn the_memory_benchmark_recovers_a_log_and_adds_up_its_sum() {
    for object in ["table", "volume"] {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_wearless"));
        command.args(["bench", "memory", "--json", "--memory", "1MiB", "--object", object, "--dir"]).arg(folder.path());
        let Output { status, stdout, stderr } = command.output().unwrap();
        assert!(status.success(), "{object}: {}", String::from_utf8_lossy(&stderr));
        let report: Value = serde_json::from_slice(&stdout).unwrap();
        let of_shard = (wearless::Pool::SHARD_BYTES + (1 << 20)) as f64;
        assert!(number(&report, "stated_bytes") > of_shard && number(&report, "log_bytes") > 0.0, "{report}");
        assert!(["writing_bytes", "recovery_bytes", "reading_bytes"].iter().all(|key| number(&report, key) > 0.0));
        assert_eq!(folder.path().read_dir().unwrap().count(), 0, "a scratch file is left");
    }
}
