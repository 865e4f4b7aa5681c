//! Holds `src/` to the architecture that `docs/architecture.md` describes.
//!
//! These tests are part of the library's own, so that `make quick` has only one program to build.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A module's path from the crate's root, such as `["export", "kv", "execute"]`.
type Module = Vec<String>;

/// The text of each module in a folder of `src/`.
fn sources() -> BTreeMap<Module, String> {
    fn add(folder: &Path, module: &[String], all: &mut BTreeMap<Module, String>) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let inner = if name == "mod" { module.to_vec() } else { [module, &[name]].concat() };
            if path.is_dir() {
                add(&path, &inner, all);
            } else if !module.is_empty() {
                all.insert(inner, fs::read_to_string(&path).unwrap());
            } else {
                assert!(["layers", "lib", "main"].contains(&&*inner[0]), "{} belongs in a folder", path.display());
            }
        }
    }
    let mut all = BTreeMap::new();
    add(&Path::new(ROOT).join("src"), &[], &mut all);
    all
}

/// Takes one path, relative to `path`, off the front of `text`, and adds it to `paths` with its groups spelled out.
fn read_paths(text: &mut &str, mut path: Module, paths: &mut Vec<Module>) {
    loop {
        *text = text.trim_start();
        if let Some(group) = text.strip_prefix('{') {
            *text = group;
            loop {
                read_paths(text, path.clone(), paths);
                let (item, rest) = text.split_at(text.find([',', '}']).expect("a group ends") + 1);
                *text = rest;
                if item.ends_with('}') {
                    return;
                }
            }
        }
        let (name, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
        if name.is_empty() && !rest.starts_with('*') {
            return;
        }
        match name {
            "crate" => path.clear(),
            "super" => _ = path.pop(),
            "self" | "" => {}
            _ => path.push(name.to_owned()),
        }
        *text = rest.strip_prefix("::").unwrap_or(rest);
        if !rest.starts_with("::") {
            return paths.push(path);
        }
    }
}

/// The items of this crate that a module's code names by a path, from the crate's root. `children` are its submodules.
fn imports(module: &Module, text: &str, children: &[&str]) -> Vec<Module> {
    let code: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n");
    let (own, tests) = code.split_once("\nmod tests {").unwrap_or((&code, ""));
    let mut paths = Vec::new();
    for (code, module) in [(own, module.clone()), (tests, [&module[..], &["tests".to_owned()]].concat())] {
        for start in ["crate", "super"].iter().chain(children).map(|start| format!("{start}::")) {
            for (at, _) in code.match_indices(&start) {
                if !code[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_' || c == ':') {
                    read_paths(&mut &code[at..], module.clone(), &mut paths);
                }
            }
        }
    }
    paths
}

/// The folders of each row in the table of layers, from the top.
fn layers() -> Vec<Vec<String>> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Folder |")).skip(2);
    let folders = |row: &str| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).map(str::to_owned).collect();
    rows.take_while(|line| line.starts_with('|')).map(folders).collect()
}

#[test]
fn paths_are_read_in_each_of_their_forms() {
    let text = "use crate::{a::{b as c, d,}, e};\n// crate::f\nuse super::super::g::*;\nlet h = child::i(x::child::j);";
    let paths = imports(&vec!["top".to_owned(), "file".to_owned()], text, &["child"]);
    let paths: Vec<_> = paths.iter().map(|path| path.join("::")).collect();
    assert_eq!(paths, ["a::b", "a::d", "e", "g", "top::file::child::i"]);
}

#[test]
fn each_folder_uses_only_those_below_it() {
    let (sources, layers) = (sources(), layers());
    let folders: BTreeSet<_> = sources.keys().map(|module| &module[0]).collect();
    assert_eq!(folders, layers.iter().flatten().collect(), "docs/architecture.md must list each folder of src/");

    let row = |folder: &String| layers.iter().position(|row| row.contains(folder));
    let may_use = |user: &String, used: &String| match user.as_str() {
        "config" | "wire" => used == "base",
        _ => row(used) > row(user),
    };
    let mut wrong = BTreeSet::new();
    for (module, text) in &sources {
        for path in imports(module, text, &[]) {
            if path.first().is_none_or(|used| *used != module[0] && !may_use(&module[0], used)) {
                wrong.insert(format!("{} uses crate::{}", module.join("::"), path.join("::")));
            }
        }
    }
    assert!(wrong.is_empty(), "these imports run against the layers: {wrong:#?}");
}

#[test]
fn the_files_of_export_form_no_circle() {
    let mut sources = sources();
    sources.retain(|module, _| module[0] == "export");
    let uses = |(module, text): (&Module, &String)| {
        let children = sources.keys().filter_map(|other| other.strip_prefix(&module[..])?.first().map(String::as_str));
        let file_of = |path: Module| sources.keys().filter(|file| path.starts_with(file)).max_by_key(|file| file.len());
        let used = imports(module, text, &children.collect::<Vec<_>>()).into_iter().filter_map(file_of);
        (module.join("::"), used.filter(|&used| used != module).map(|used| used.join("::")).collect())
    };
    let mut left: BTreeMap<String, BTreeSet<String>> = sources.iter().map(uses).collect();
    assert!(left["export"].contains("export::state"), "imports are no longer found");
    while let Some(leaf) = left.keys().find(|file| left[*file].iter().all(|used| !left.contains_key(used))).cloned() {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "these files lie on a circle, or lead to one: {left:#?}");
}

#[test]
fn only_the_command_line_knows_of_the_benchmarks() {
    for (module, text) in sources().iter().filter(|(module, _)| !["bench", "cli"].contains(&&*module[0])) {
        assert!(!text.contains("feature = \"bench\""), "{} has code for benchmarks alone", module.join("::"));
    }
}

#[test]
fn the_library_alone_needs_none_of_the_commands_crates() {
    let mut tree = Command::new(env!("CARGO"));
    tree.args("tree --frozen --package wearless --no-default-features --edges no-dev --prefix none".split(' '));
    let output = tree.current_dir(ROOT).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let listed = String::from_utf8(output.stdout).unwrap();
    let crates: BTreeSet<_> = listed.lines().filter_map(|line| line.split(' ').next()).collect();
    assert!(crates.contains("lz4_flex"), "{listed}");
    for name in
        "bindgen clap hdrhistogram humantime indicatif openssl serde_json signal-hook tracing-subscriber".split(' ')
    {
        assert!(!crates.contains(name), "the library needs {name} without its default features");
    }
}

#[test]
fn the_fields_words_stand_in_the_opening_of_the_module_that_implements_them() {
    let sources = sources();
    for (words, module) in [
        ("(wal)", "log"),
        ("garbage collection", "store::cleaner"),
        ("compaction", "lsm"),
        ("two-phase commit", "shard::commit"),
        ("reference count", "store::edit"),
        ("backpressure", "shard::admission"),
    ] {
        let text = &sources[&module.split("::").map(str::to_owned).collect::<Module>()];
        let mut opening = text.lines().take_while(|line| line.starts_with("//!"));
        assert!(opening.any(|line| line.to_lowercase().contains(words)), "a search for {words:?} misses {module}");
    }
}
