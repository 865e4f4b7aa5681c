//! Holds the docs' blocks to their definitions, and the definitions to the program. No experiment runs.

use std::fs;
use std::path::Path;

use super::page::{self, Block, OPENING};
use super::{caption, reports};
use crate::model::Bench;
use crate::plan::figures::{Column, Figures, Row, Source, Table};
use crate::plan::wear::Wear;
use crate::plan::{Flags, Run};
use crate::{FOLDER, in_repository, session};

fn figures() -> Figures {
    Figures::load(Path::new(FOLDER)).unwrap()
}

/// The figures and the line that names the machine, as they stand in a block. A cell that the definition leaves empty is
/// empty here, and a figure that is missing is named so.
fn measured(block: &str, table: &Table) -> (Vec<Vec<String>>, Option<String>) {
    let mut lines = block.lines().filter(|line| line.starts_with('|')).skip(2);
    let row = |row: &Row| {
        let mut cells = lines.next().unwrap_or_default().split('|').map(str::trim).skip(1 + row.labels.len());
        let cell = |column: &Column| match cells.next().filter(|cell| !cell.is_empty()) {
            _ if !row.fills(column) => String::new(),
            cell => cell.unwrap_or("MISSING").into(),
        };
        table.columns.iter().map(cell).collect()
    };
    let timing = block.lines().find(|line| line.starts_with(caption::TIMED)).unwrap_or("THE MACHINE IS MISSING");
    (table.rows.iter().map(row).collect(), table.is_timed.then(|| timing.into()))
}

#[test]
fn markers_and_experiments_pair_up() {
    let mut markers = Vec::new();
    for page in fs::read_dir(in_repository("docs")).unwrap().map(|entry| entry.unwrap().path()) {
        let (text, stem) = (fs::read_to_string(&page).unwrap(), page.file_stem().unwrap().display().to_string());
        let names = text.lines().filter_map(|line| line.strip_prefix(OPENING));
        markers.extend(names.map(|name| (stem.clone(), name.trim_end_matches(" -->").to_owned())));
    }
    let mut tables: Vec<_> = figures().tables.iter().map(|table| (table.page().into(), table.name.clone())).collect();
    markers.sort();
    tables.sort();
    assert_eq!(markers, tables, "the markers in docs/ are on the left, and the tables in perf/figures/ on the right");
}

#[test]
fn each_block_is_what_its_definition_makes_of_its_figures() {
    let (figures, program) = (figures(), session::program().unwrap());
    let bench = Bench { program: &program, scratch: Path::new(FOLDER) };
    for table in &figures.tables {
        let (_, text, range) = page::open(&in_repository("docs"), table).unwrap();
        let (name, found) = (&table.name, &text[range]);
        let (cells, timing) = measured(found, table);
        let caption = caption::of(table, &figures, None, &bench).unwrap();
        let expected = Block { cells, caption, timing }.markdown(table);
        assert!(found == expected, "run `make figures ONLY={name}`, as the page has\n{found}\nand not\n{expected}");
    }
}

#[test]
fn every_benchmark_parses_and_runs_on_its_tables_source() {
    let (figures, program) = (figures(), session::program().unwrap());
    let bench = Bench { program: &program, scratch: Path::new(FOLDER) };
    for wrong in ["pages --skew lopsided", "pages --size 1GiB --zones 3", "pages --warm-up long"] {
        assert!(bench.defaults(&wrong.parse().unwrap()).is_err(), "{wrong}");
    }
    let check = |run: &Flags, source: Source| {
        let defaults = bench.defaults(run).unwrap_or_else(|error| panic!("{run}: {error}"));
        // A benchmark that offers no choice of drive has only a file.
        let drive = run.values.get("--drive").or(defaults.get("--drive"));
        assert_eq!(drive.is_none_or(|drive| drive == "file"), source == Source::File, "{run}");
    };
    for table in &figures.tables {
        for (run, round) in table.schedule().unwrap() {
            if let (Run::Bench(run), 0) = (run, round) {
                check(&run, table.source);
            }
        }
    }
    let Wear { fills, curves, .. } = Wear::load(Path::new(FOLDER)).unwrap();
    for curve in curves {
        fills.iter().for_each(|&fill| check(&curve.run_at(fill).parse().unwrap(), Source::Model));
    }
}

#[test]
fn each_row_beside_the_peers_names_a_target_that_its_run_measures() {
    let mut rows = 0;
    for table in &figures().tables {
        for row in &table.rows {
            let Run::Peers(flags) = &table.runs[row.run_number() - 1] else { continue };
            let plan = reports::plan(flags).unwrap();
            let target = plan.targets.iter().find(|target| reports::path(target).join(".") + "." == row.key);
            let target = target.unwrap_or_else(|| panic!("no target is at {}", row.key));
            let suite =
                plan.suites.iter().find(|suite| suite.experiments.iter().any(|one| one.name == target.experiment));
            let takes_part =
                |name: &String| suite.is_some_and(|it| it.contenders.iter().any(|one| one.name() == *name));
            assert!(takes_part(&target.ratio.of) && target.ratio.over.iter().any(takes_part), "{}", row.key);
            rows += 1;
        }
    }
    assert!(rows > 0);
}
