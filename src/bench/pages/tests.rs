//! What each kind of drive costs, by the bytes that the model counts. A seed repeats a run exactly.

use clap::Parser;

use super::report::Report;
use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// The drive is written six times, of which the last two are measured.
fn try_run(flags: &str) -> Result<Report> {
    let words = "pages --size 512MiB --warm-up 4 --measure 2".split(' ').chain(flags.split(' '));
    run(Flags::try_parse_from(words).map_err(|error| Error::Invalid(error.to_string()))?.options)
}

fn report(flags: &str) -> Report {
    let report = try_run(flags).unwrap();
    assert_eq!(report.written.total, report.host_bytes, "{flags}: the pool and the drive count differently");
    report
}

#[test]
fn no_kind_of_drive_moves_data() {
    for drive in ["conventional", "zns", "fdp"] {
        for (shards, log) in [(2, "separate"), (2, "shared"), (4, "shared")] {
            let report = report(&format!("--drive {drive} --shards {shards} --log {log} --fill 0.7"));
            assert!(report.ssd_waf <= 1.02 && report.db_waf > 1.5, "{report}");
            assert_eq!(report.written.log > 0, log == "shared", "{report}");
        }
    }
}

#[test]
fn without_groups_a_conventional_drive_does() {
    let (on, off) = (report("--fill 0.7"), report("--fill 0.7 --nowa off"));
    assert!(off.ssd_waf > 1.5 && off.total_waf > 1.5 * on.total_waf, "{off}\n{on}");
    assert!(on.written.compensation > 0 && off.written.compensation == 0, "{off}\n{on}");
}

#[test]
fn uniform_writes_cost_what_theory_says() {
    // Greedy cleaning of half-full media writes 1.255 slots for each of the users'. The pool holds a little back.
    let report = report("--drive zns --unit 1MiB --shards 1 --streams 1 --skew uniform --fill 0.5");
    assert!((1.24..1.30).contains(&report.db_waf), "{report}");
}

#[test]
fn bursts_keep_the_drive_idle_but_serve_users_unevenly() {
    let (groups, bursts) = (report("--fill 0.7 --nowa groups"), report("--fill 0.7 --nowa bursts"));
    let fastest = |report: &Report| report.smoothness.unwrap().p95;
    assert!(bursts.ssd_waf <= 1.02 && fastest(&bursts) > 1.2 * fastest(&groups), "{groups}\n{bursts}");
}

#[test]
fn a_drive_that_tells_its_position_stays_in_step() {
    for drive in ["zns", "fdp"] {
        let report = report(&format!("--drive {drive} --fill 0.7 --log shared --out-of-step 0.5 --crashes 10"));
        assert!(report.ssd_waf <= 1.02, "{report}");
    }
}

#[test]
fn groups_that_miss_the_superblocks_still_beat_none() {
    let off = report("--fill 0.7 --nowa off");
    for mishap in ["--out-of-step 0.5", "--crashes 10", "--unit-guess 0.5", "--unit-guess 2"] {
        let report = report(&format!("--fill 0.7 {mishap}"));
        assert!(report.total_waf < off.total_waf / 1.3, "{report}\n{off}");
    }
}

#[test]
fn a_seed_repeats_its_run() {
    let written = |seed| report(&format!("--fill 0.3 --crashes 2 --seed {seed}")).written;
    assert!(written(1) == written(1) && written(1) != written(2));
}

#[test]
fn a_run_that_cannot_work_names_the_flag_to_change() {
    for (flags, remedy) in [
        ("--skew 100:0", "80:20"),
        ("--skew zipf:1", "zipf:"),
        ("--placement best", "single"),
        ("--drive zns --unit-guess 2", "--unit-guess"),
        ("--drive zns --shards 7", "at most 6 shards"),
        ("--spare 0", "more spare flash"),
        ("--fill 0.99", "lower --fill"),
    ] {
        let message = try_run(flags).unwrap_err().to_string();
        assert!(message.contains(remedy), "{flags}: {message}");
    }
}
