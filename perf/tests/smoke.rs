//! Runs the smoke profile, and checks what does not depend on time.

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
    fs::create_dir_all(folder).unwrap();
    let cores = std::thread::available_parallelism().unwrap().get().min(2).to_string();
    let flags = ["perf", "--profile", "smoke", "--cores", &cores, "--dir", folder, "--out", folder];
    assert_eq!(wearless_perf::run(flags.map(Into::into)), ExitCode::SUCCESS);
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2, "only the results and the report are left");

    let results: Value = serde_json::from_slice(&fs::read(format!("{folder}/results.json")).unwrap()).unwrap();
    let page = fs::read_to_string(format!("{folder}/report.html")).unwrap();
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
    ExitCode::SUCCESS
}

#[derive(serde::Deserialize)]
struct Verdict {
    target: Value,
    reached: Option<Value>,
}
