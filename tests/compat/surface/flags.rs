//! Every verb with its arguments and flags, as the binary's own help gives them.

use std::process::Command;

use super::{Surface, released};
use crate::common::appliance::BINARY;

/// The entries under a heading of the help, each joined into one line.
fn entries(help: &str, heading: &str) -> Vec<String> {
    let mut entries = Vec::<String>::new();
    let section = help.lines().skip_while(|line| *line != heading).skip(1);
    for line in section.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        match entries.last_mut() {
            Some(entry) if line.is_empty() || line.starts_with("        ") => *entry += line,
            _ => entries.push(line.trim().into()),
        }
    }
    entries
}

fn possible_values(entry: &str) -> impl Iterator<Item = &str> {
    let list = entry.split_once("[possible values: ").and_then(|(_, rest)| rest.split_once(']'));
    list.into_iter().flat_map(|(values, _)| values.split(", "))
}

/// Describes the verb that `words` name, and all verbs beneath it.
fn describe(words: &[&str], surface: &mut Surface) {
    let output = Command::new(BINARY).args(&words[1..]).arg("-h").output().unwrap();
    let (verb, help) = (words.join(" "), String::from_utf8(output.stdout).unwrap());
    let usage = help.lines().find(|line| line.starts_with("Usage: ")).unwrap_or_else(|| panic!("{verb} has no help"));
    surface.add(verb.clone());

    for (number, entry) in (1..).zip(entries(&help, "Arguments:")) {
        let name = entry.split(' ').next().unwrap();
        surface.add(format!("{verb}: argument {number} is {}", name.trim_matches(['<', '>', '[', ']'])));
        surface.lines.extend(name.starts_with('<').then(|| format!("{verb}: needs argument {number}")));
        possible_values(&entry).for_each(|value| surface.add(format!("{verb}: argument {number} may be {value}")));
    }
    let headings = help.lines().filter(|line| line.ends_with(':') && !line.starts_with(' '));
    for entry in headings.flat_map(|heading| entries(&help, heading)).filter(|entry| entry.starts_with('-')) {
        let mut parts = entry.split("  ").next().unwrap().split([',', ' ']).filter(|part| !part.is_empty()).peekable();
        let (short, flag) = (parts.next_if(|part| !part.starts_with("--")), parts.next().unwrap());
        let takes = parts.next().map_or("no", |value| if value.starts_with('[') { "an optional" } else { "a" });
        surface.add(format!("{verb}: {flag} takes {takes} value"));
        surface.lines.extend(short.map(|short| format!("{verb}: {flag} is also {short}")));
        surface.lines.extend(usage.split(' ').any(|word| word == flag).then(|| format!("{verb}: needs {flag}")));
        possible_values(&entry).for_each(|value| surface.add(format!("{verb}: {flag} may be {value}")));
    }
    for entry in entries(&help, "Commands:") {
        match entry.split(' ').next().unwrap() {
            "help" => surface.add(format!("{verb} help")),
            name => describe(&[words, &[name]].concat(), surface),
        }
    }
}

#[test]
fn verbs_and_flags_are_kept() {
    let mut surface = Surface::default();
    describe(&["wearless"], &mut surface);

    // What a verb needs is held the other way round: a released verb may come to need less, and never more.
    let is_need = |line: &&String| line.contains(": needs ");
    for (release, lines) in released("flags.txt") {
        let is_of_released_verb = |need: &&String| lines.contains(need.split(':').next().unwrap());
        let new: Vec<_> = surface.lines.difference(&lines).filter(is_need).filter(is_of_released_verb).collect();
        assert!(new.is_empty(), "command lines of release {release} lack these: {new:#?}");
        surface.implied.extend(lines.difference(&surface.lines).filter(is_need).cloned());
    }
    surface.assert_keeps("flags.txt");
}
