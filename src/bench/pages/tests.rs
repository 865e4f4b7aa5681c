//! What each kind of drive costs, by the bytes that the model counts. A seed repeats a run exactly.

use clap::Parser;

use super::report::Report;
use super::*;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

/// Runs the benchmark. The drive is written six times, of which the last two are measured.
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
    // Greedy cleaning of half-full media writes 1.255 slots for each of the users'. The pool keeps a little in reserve.
    let report = report("--drive zns --unit 1MiB --shards 1 --streams 1 --skew uniform --fill 0.5");
    assert!((1.24..1.30).contains(&report.db_waf), "{report}");
}

/// The total write amplification of one shard with eight streams, 80% full.
fn waf_on_zns(flags: &str) -> f64 {
    report(&format!("--drive zns --unit 256KiB --shards 1 --streams 8 {flags}")).total_waf
}

#[test]
fn auto_comes_near_the_optimum_without_knowing_frequencies() {
    // Lomet and Luo's optimum is 1.48. On a drive this small the pool's reserves add a little.
    let [exact, auto, single] = ["--placement exact --cleaning exact", "--placement auto", "--placement single"]
        .map(|policy| waf_on_zns(&format!("--skew 90:10 {policy}")));
    assert!((1.44..1.56).contains(&exact) && auto < 1.48 * 1.07 && single > 1.3 * auto, "{exact} {auto} {single}");
}

#[test]
fn auto_follows_a_hot_set_that_moves() {
    let [auto, dac, two_regions] =
        ["auto", "dac", "2r"].map(|placement| waf_on_zns(&format!("--skew moving:80:20 --placement {placement}")));
    assert!(auto < 1.03 * dac && auto < two_regions, "{auto} {dac} {two_regions}");
}

/// A trace in which half of the writes fill pages up, one after the other, which are then never written again. The rest
/// go to pages that stay half full.
fn trace_with_frozen_pages() -> tempfile::NamedTempFile {
    let (mut text, mut random) = (String::new(), fastrand::Rng::with_seed(1));
    for write in 0..80_000 {
        let (filling, bytes, other) = (write / 8, 512 * (write % 8 + 1), random.u32(..10_000));
        text += &format!("W,0,1,{filling},{bytes},1,1,0,0\nW,0,2,{other},2000,1,1,0,0\n");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn frozen_pages_are_learned_during_a_run_and_then_moved_less() {
    let trace = trace_with_frozen_pages();
    let flags = format!("--drive zns --unit 128KiB --shards 1 --garbage 0.15 --trace {}", trace.path().display());
    let [plain, frozen] = ["dac", "sepfrozen-dac"].map(|name| report(&format!("{flags} --placement {name}")));
    assert!(frozen.model_trusted && !plain.model_trusted, "{frozen}");
    assert!(frozen.total_waf < plain.total_waf, "{frozen}\n{plain}");
    assert!(frozen.frozen_amplification < plain.frozen_amplification, "{frozen}\n{plain}");
}

#[test]
fn a_short_trace_runs_with_default_flags_on_every_drive() {
    for pages in [500, 10_000] {
        let (trace, mut random) = (tempfile::NamedTempFile::new().unwrap(), fastrand::Rng::with_seed(1));
        let writes = (0..pages).chain((0..4 * pages).map(|_| random.u64(..pages)));
        std::fs::write(&trace, writes.map(|page| format!("0,W,{},4096,0\n", page << 12)).collect::<String>()).unwrap();
        for drive in ["conventional", "zns", "fdp"] {
            let report = report(&format!("--drive {drive} --trace {}", trace.path().display()));
            let json = serde_json::json!(report);
            let [size, fill] = ["size", "fill"].map(|key| json[key].as_f64().unwrap());
            assert!((size * fill / (pages << 12) as f64 - 1.0).abs() < 0.1, "it has the fill that was run: {report}");
        }
    }
}

#[test]
fn a_conventional_drive_gets_bursts_only_where_they_pay() {
    let both = |skew| ["on", "groups"].map(|nowa| report(&format!("--shards 1 --skew {skew} --nowa {nowa}")));
    let [auto, groups] = both("90:10");
    assert!(auto.ssd_waf <= 1.02 && auto.total_waf < 0.9 * groups.total_waf, "{auto}\n{groups}");
    let [auto, groups] = both("uniform");
    assert!((auto.total_waf / groups.total_waf - 1.0).abs() < 0.005, "{auto}\n{groups}");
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
fn groups_that_miss_the_erase_units_still_beat_none() {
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
        ("--placement future", "add --trace"),
        ("--cleaning exact", "add --placement exact"),
        ("--trace /nonexistent.csv", "cannot be opened"),
        ("--spare 0", "more over-provisioning"),
        ("--fill 0.99", "lower --fill"),
    ] {
        let message = try_run(flags).unwrap_err().to_string();
        assert!(message.contains(remedy), "{flags}: {message}");
    }
}
