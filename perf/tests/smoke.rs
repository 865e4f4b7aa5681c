//! Runs each kind of experiment at the size of the smoke profile, and checks what does not depend on time.

use std::process::ExitCode;
use std::{env, fs};

use serde_json::Value;

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn main() -> ExitCode {
    match env::args().nth(1).as_deref() {
        Some("--worker") => return wearless_perf::run(env::args_os()),
        // A filter names other tests.
        Some(filter) if !filter.starts_with('-') && !"smoke".contains(filter) => return ExitCode::SUCCESS,
        _ => {}
    }
    // A RAM-backed /tmp would refuse direct I/O, and the kernel would count no bytes for it.
    let folder = concat!(env!("CARGO_TARGET_TMPDIR"), "/perf-smoke");
    for part in [beside_the_peers, in_the_field, tables_of_the_docs] {
        let _ = fs::remove_dir_all(folder);
        fs::create_dir_all(folder).unwrap();
        part(folder);
    }
    ExitCode::SUCCESS
}

fn run(folder: &str, flags: &[&str]) -> ExitCode {
    let common = ["perf", "--profile", "smoke", "--dir", folder, "--out", folder];
    wearless_perf::run(common.iter().chain(flags).map(Into::into))
}

/// The results and the report.
fn outputs(folder: &str) -> (Value, String) {
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2, "only the results and the report are left");
    let results = serde_json::from_slice(&fs::read(format!("{folder}/results.json")).unwrap()).unwrap();
    (results, fs::read_to_string(format!("{folder}/report.html")).unwrap())
}

fn beside_the_peers(folder: &str) {
    let cores = std::thread::available_parallelism().unwrap().get().min(2).to_string();
    assert_eq!(run(folder, &["--cores", &cores]), ExitCode::SUCCESS);
    let (results, page) = outputs(folder);
    for experiment in list(&results["suites"]).iter().flat_map(|suite| list(&suite["experiments"])) {
        let name = experiment["name"].as_str().unwrap();
        assert!(page.contains(&format!("id=\"{name}\"")) && list(&experiment["entries"]).len() >= 2, "{name}");
        for entry in list(&experiment["entries"]) {
            let count = |key: &str| entry["rounds"][0][key].as_u64().unwrap();
            assert!(count("operations") + count("unserved") > 0 && count("peak_resident_bytes") > 0, "{name}: {entry}");
            // Commits that are said to be durable must have reached the drive.
            assert!(name != "durable" || count("written_bytes") > 0, "{entry}");
        }
    }
    for Verdict { target, reached } in serde_json::from_value::<Vec<Verdict>>(results["verdicts"].clone()).unwrap() {
        // In so short a round, an engine may have written nothing to compare with.
        let may_lack = target["ratio"]["metric"] == "bytes" || target["ratio"]["over"][0] == "nvmf-tgt-ftl";
        assert!(reached.is_some() || may_lack, "{target}");
    }
    assert_eq!(
        results["wear"]["reports"].as_object().unwrap().len(),
        results["profile"]["bench"].as_object().unwrap().len()
    );
    assert!(page.contains("<svg") && !page.contains("NaN") && !page.contains("://") && !page.contains("<script"));

    let again = ["perf", "--report-only", "--out", folder];
    assert_eq!(wearless_perf::run(again.map(Into::into)), ExitCode::SUCCESS);
}

fn in_the_field(folder: &str) {
    assert_eq!(run(folder, &["--only", "field"]), ExitCode::SUCCESS);
    let (results, page) = outputs(folder);
    let names: Vec<_> = list(&results["field"]).iter().map(|one| one["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["recovery", "smoothness", "first-writes", "trim", "snapshots", "idle", "hosts"]);
    assert!(names.iter().all(|name| page.contains(&format!("id=\"{name}\""))) && !page.contains("NaN"));

    let figure = |name: &str, key: &str| {
        let measurement = list(&results["field"]).iter().find(|one| one["name"] == name).unwrap();
        list(&measurement["figures"]).iter().find(|figure| figure["key"] == key).unwrap_or_else(|| panic!("{key}"))
    };
    for (name, key) in [("recovery", "large_resident_mib"), ("snapshots", "snapshot_kib"), ("trim", "trim_seconds")] {
        assert!(figure(name, key)["value"].as_f64().unwrap() > 0.0, "{key}");
    }
    // The docs' tables ask for no figure that a measurement lacks.
    for definitions in [
        include_str!("../figures/durability.toml"),
        include_str!("../figures/hosts.toml"),
        include_str!("../figures/operations.toml"),
        include_str!("../figures/snapshots.toml"),
    ] {
        let table = &toml::from_str::<Value>(definitions).unwrap()["table"][0];
        for row in list(&table["rows"]) {
            let run = table["runs"][row["run"].as_u64().unwrap_or(1) as usize - 1].as_str().unwrap();
            if let Some(name) = run.strip_prefix("field ") {
                assert!(figure(name, row["key"].as_str().unwrap())["what"].is_string());
            }
        }
    }
}

fn tables_of_the_docs(folder: &str) {
    let (path, before) = (format!("{folder}/placement.md"), include_str!("../../docs/placement.md"));
    let flags = ["--figures", "--docs", folder, "--only", "placement/defaults"];
    assert_eq!(run(folder, &flags), ExitCode::FAILURE, "there is no page yet");
    fs::write(&path, before).unwrap();
    assert_eq!(run(folder, &flags), ExitCode::SUCCESS);

    let after = fs::read_to_string(&path).unwrap();
    let [(head, _, tail), (new_head, block, new_tail)] = [before, &after].map(|page| {
        let (head, rest) = page.split_once("<!-- figures: placement/defaults -->").unwrap();
        let (block, tail) = rest.split_once("<!-- end of figures -->").unwrap();
        (head, block, tail)
    });
    assert!(head == new_head && tail == new_tail, "only the block changes");
    let reports: Value = serde_json::from_slice(&fs::read(format!("{folder}/reports.json")).unwrap()).unwrap();
    let report = &reports["wearless bench pages --drive zns --skew 80:20"][0];
    let row = format!(
        "| 2, the default | 80:20 | 2.00 | {:.3} | {} |\n",
        report["total_waf"].as_f64().unwrap(),
        report["zones"]
    );
    assert!(block.contains(&row) && report["size"] == 64 << 20, "{block}");
    assert!(
        block.contains(
            "Flags that are not its defaults: `--drive zns --fill 0.5 --measure 0.5 --size 64MiB --unit 1MiB --warm-up 1`."
        ),
        "{block}"
    );
}

#[derive(serde::Deserialize)]
struct Verdict {
    target: Value,
    reached: Option<Value>,
}
