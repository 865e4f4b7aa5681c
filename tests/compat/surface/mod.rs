//! What scripts and hosts see of the binary, against the lists in `tests/compat/lists/RELEASE/`.
//!
//! Each test describes today's binary in lines of text. Every line of a release's list must be among them, and further
//! lines are free. With `PIN_LISTS` set to a new release's version, the tests write that release's lists.

mod benches;
mod flags;
mod server;
mod wire;

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

#[derive(Default)]
struct Surface {
    lines: BTreeSet<String>,
    /// Weaker lines that follow from the others. They satisfy a release's list, and are left out of a new one.
    implied: BTreeSet<String>,
}

impl Surface {
    fn add(&mut self, line: String) {
        self.lines.insert(line);
    }

    /// Adds the path and type of each value within `value`. A null has the type `any`, which every value satisfies.
    fn add_json(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "any",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(items) => {
                items.iter().for_each(|item| self.add_json(&format!("{path}[]"), item));
                "array"
            }
            Value::Object(fields) => {
                fields.iter().for_each(|(key, field)| self.add_json(&format!("{path}.{key}"), field));
                "object"
            }
        };
        let has_children = value.as_array().is_some_and(|items| !items.is_empty())
            || value.as_object().is_some_and(|fields| !fields.is_empty());
        if has_children { &mut self.implied } else { &mut self.lines }.insert(format!("{path}: {kind}"));
        self.implied.extend((!value.is_null()).then(|| format!("{path}: any")));
    }

    /// Runs a verb with `--json`, which must end with the exit code `code`, and adds what it prints.
    fn add_output(&mut self, verb: &str, command: &mut Command, code: i32) {
        let output = command.arg("--json").output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        self.add_json(&format!("{verb} "), &serde_json::from_slice(&output.stdout).unwrap());
    }

    /// Asserts that nothing is missing of any release's list of this name.
    fn assert_keeps(&self, name: &str) {
        if let Ok(release) = env::var("PIN_LISTS") {
            let text: String = self.lines.difference(&self.implied).map(|line| format!("{line}\n")).collect();
            let folder = lists().join(release);
            fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join(name), text)).unwrap();
        }
        for (release, lines) in released(name) {
            let is_gone = |line: &&String| !self.lines.contains(*line) && !self.implied.contains(*line);
            let gone: Vec<_> = lines.iter().filter(is_gone).collect();
            assert!(gone.is_empty(), "release {release} promises these in {name}, and they are gone: {gone:#?}");
        }
    }
}

fn lists() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compat/lists"))
}

/// Each release with the lines of its list of this name, except the release whose lists are being written.
fn released(name: &str) -> Vec<(String, BTreeSet<String>)> {
    let read = |folder: fs::DirEntry| {
        let text = fs::read_to_string(folder.path().join(name)).unwrap();
        assert!(!text.is_empty(), "{name} of {folder:?} is empty");
        (folder.file_name().into_string().unwrap(), text.lines().map(String::from).collect())
    };
    let folders = lists().read_dir().unwrap().map(Result::unwrap);
    folders.filter(|folder| Some(folder.file_name()) != env::var_os("PIN_LISTS")).map(read).collect()
}
