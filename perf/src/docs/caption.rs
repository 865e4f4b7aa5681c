//! The lines under a table: where its figures come from, what repeats them, and which settings were not the defaults.

use std::collections::BTreeSet;

use super::reports::sized;
use crate::Result;
use crate::host::machine::Machine;
use crate::model::{Bench, Defaults};
use crate::plan::figures::{Figures, Source, Table};
use crate::plan::{Flags, Profile, Run};

/// How the line begins that names the machine.
pub const TIMED: &str = "Timed with ";

/// A sentence for each line.
pub fn of(table: &Table, figures: &Figures, profile: Option<&Profile>, bench: &Bench) -> Result<Vec<String>> {
    let source = match table.source {
        Source::Model => "the flash model",
        Source::File => "files",
    };
    let repeat = format!("From {source}, by `make figures ONLY={}`", table.name);
    let mut lines = match &table.runs[..] {
        [Run::Bench(run)] => {
            let mut lines =
                vec![format!("{repeat}, which runs [`wearless bench {0}`](commands.md#bench-{0}).", run.verb)];
            lines.extend(flags(table, run, profile, &bench.defaults(run)?)?);
            lines
        }
        [run] => vec![format!("{repeat}, which runs `{run}`.")],
        runs => {
            let each = (1..).zip(runs).map(|(number, run)| format!("Run {number} is `{run}`."));
            [format!("{repeat}.")].into_iter().chain(each).collect()
        }
    };
    for (run, _) in table.schedule()? {
        let Run::Bench(run) = run else { continue };
        let Some(recording) = figures.recording(&run)? else { continue };
        let mut recording = sized(&recording, profile)?;
        let (defaults, trace) = (bench.defaults(&recording)?, recording.values.remove("--trace").unwrap_or_default());
        recording.values = changed(&recording, &defaults);
        let line = format!("`{trace}` is recorded by `wearless bench {recording}`.");
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    lines.extend((table.rounds > 1).then(|| format!("Figures are medians of {} runs in turn.", table.rounds)));
    lines.extend(table.settings.iter().flat_map(|text| text.trim().lines().map(str::to_owned)));
    Ok(lines)
}

pub fn timing(Machine { processor, cores, kernel, file_system, is_debug_build, .. }: &Machine) -> String {
    let build = if *is_debug_build { "test" } else { "release" };
    format!("{TIMED}the {build} build on {} core(s) of {processor}, Linux {kernel} and {file_system}.", cores.len())
}

/// The flags that all runs start from, and then those with which rows and columns depart from them.
fn flags(table: &Table, run: &Flags, profile: Option<&Profile>, defaults: &Defaults) -> Result<Vec<String>> {
    let common = changed(&sized(run, profile)?, defaults);
    let mut lines = vec![match common.is_empty() {
        true => "Unless stated here, its defaults apply.".into(),
        false => format!("Flags that are not its defaults: `{}`.", joined(&common)),
    }];

    let mut in_effect = defaults.clone();
    in_effect.extend(common);
    let rows = table.rows.iter().map(|row| (row.labels.join(" "), &row.labels[0], &row.flags));
    let columns = table.columns.iter().map(|column| (column.heading.clone(), &column.heading, &column.flags));
    let (mut in_labels, mut others) = (BTreeSet::new(), Vec::<(String, Vec<String>)>::new());
    for (labels, name, flags) in rows.chain(columns) {
        let own = changed(&sized(&run.with(flags)?, profile)?, &in_effect);
        if own.values().all(|value| mentions(&labels, value)) {
            in_labels.extend(own.into_keys().map(|flag| format!("`{flag}`")));
        } else if let Some((_, names)) = others.iter_mut().find(|(flags, _)| *flags == joined(&own)) {
            names.push(format!("*{name}*"));
        } else {
            others.push((joined(&own), vec![format!("*{name}*")]));
        }
    }
    if !in_labels.is_empty() {
        lines.push(format!("Rows and columns name their own {}.", Vec::from_iter(in_labels).join(", ")));
    }
    lines.extend(others.into_iter().map(|(flags, names)| format!("For {}: `{flags}`.", names.join(", "))));
    Ok(lines)
}

/// The run's flags whose values differ from these.
fn changed(run: &Flags, from: &Defaults) -> Defaults {
    run.values.clone().into_iter().filter(|(flag, value)| from.get(flag) != Some(value)).collect()
}

fn joined(flags: &Defaults) -> String {
    flags.iter().map(|(flag, value)| format!("{flag} {value}")).collect::<Vec<_>>().join(" ")
}

/// Whether the value is a whole word of the text.
fn mentions(text: &str, value: &str) -> bool {
    text.split(' ').any(|word| word.trim_matches(['`', ',', ':']).eq_ignore_ascii_case(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_departure_from_the_defaults_is_stated() {
        let table: Table = toml::from_str(
            r#"name = "t"
            source = "model"
            runs = ["bench b --hold off --log separate"]
            labels = ["Row"]
            rows = [
                { labels = ["ZNS"], flags = "--drive zns" },
                { labels = ["Plain"], flags = "--drive conventional --hold off" },
                { labels = ["Buffered"], flags = "--hold on" },
            ]
            columns = [{ heading = "A", flags = "--shards 1" }, { heading = "10 times", flags = "--shards 1" }]"#,
        )
        .unwrap();
        let defaults: Flags = "b --hold on --log separate --drive conventional --shards 2".parse().unwrap();
        let Run::Bench(run) = &table.runs[0] else { panic!("the run is a benchmark") };
        let expected = [
            "Flags that are not its defaults: `--hold off`.",
            "Rows and columns name their own `--drive`.",
            "For *Buffered*: `--hold on`.",
            "For *A*, *10 times*: `--shards 1`.",
        ];
        assert_eq!(flags(&table, run, None, &defaults.values).unwrap(), expected);
    }
}
