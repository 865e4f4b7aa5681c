//! The docs' tables of figures, from `perf/figures/`, which has a file for each page.
//!
//! A cell's run is its table's, with the flags of its row and then of its column. Its figure stands in that run's report
//! under the row's key followed by the column's.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;

use super::{Flags, Run, check_known, read, toml_files};
use crate::{Context, Result};

pub struct Figures {
    pub tables: Vec<Table>,
    /// By a trace's file name, the verb and flags of `wearless bench` that record it.
    traces: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Page {
    #[serde(default)]
    traces: BTreeMap<String, String>,
    #[serde(rename = "table")]
    tables: Vec<Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// Once loaded, the page's name stands before it, as in `wear/drives`.
    pub name: String,
    pub source: Source,
    /// Where there are several, each row says which is its own.
    pub runs: Vec<Run>,
    /// A sentence on the settings that are not the defaults, for runs whose flags do not show them.
    pub settings: Option<String>,
    /// Whether the figures depend on the machine's speed, so that the page must name the machine.
    #[serde(default)]
    pub is_timed: bool,
    /// A figure is the median of so many runs. The columns of a row take turns.
    #[serde(default = "one")]
    pub rounds: usize,
    /// The headings above the rows' labels.
    pub labels: Vec<String>,
    /// An earlier table of the page, which lends its columns or rows where this one has none.
    like: Option<String>,
    #[serde(default)]
    pub columns: Vec<Column>,
    #[serde(default)]
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Model,
    File,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Column {
    pub heading: String,
    pub flags: String,
    pub key: String,
    /// A key of the same report, by which the figure is divided.
    pub per: Option<String>,
    /// A factor that changes the figure's unit.
    pub times: Option<f64>,
    /// The heading of a column. The cell shows by what share its figure is below the same key in that column's run.
    pub saved_against: Option<String>,
    /// The heading of a column. The cell shows by what share its figure is above the same key in that column's run.
    pub change_from: Option<String>,
    /// How a figure is written, by the example of zero: `0.00`, `0.0%`, `+0%` or `0.0 ms`.
    pub show: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Row {
    /// The cells before the figures: the row's name, and what it is compared with.
    pub labels: Vec<String>,
    /// Which of the table's runs, from 1.
    run: Option<usize>,
    pub flags: String,
    pub key: String,
    /// In place of the columns' own.
    pub show: Option<String>,
    /// Whether a key that finds several figures shows the least and the most of them, rather than all.
    pub is_range: bool,
    /// The headings of columns that stay empty.
    blank: Vec<String>,
    /// A row with these headings runs nothing. Under each, it shows the mean of the measured rows above it.
    pub mean_of: Vec<String>,
}

fn one() -> usize {
    1
}

impl Figures {
    pub fn load(folder: &Path) -> Result<Self> {
        let mut figures = Self { tables: Vec::new(), traces: BTreeMap::new() };
        for path in toml_files(&folder.join("figures"))? {
            let (page, Page { traces, tables }) = (path.file_stem().unwrap_or_default().display(), read(&path)?);
            figures.traces.extend(traces);
            for table in tables {
                let what = format!("{}, table {}", path.display(), table.name);
                figures.add(&page.to_string(), table).context(what)?;
            }
        }
        Ok(figures)
    }

    fn add(&mut self, page: &str, mut table: Table) -> Result<()> {
        table.name = format!("{page}/{}", table.name);
        if self.table(&table.name).is_ok() {
            return Err("an earlier table has the same name".into());
        }
        if let Some(like) = &table.like {
            let like = self.table(&format!("{page}/{like}"))?;
            if table.columns.is_empty() {
                table.columns.clone_from(&like.columns);
            }
            if table.rows.is_empty() {
                table.rows.clone_from(&like.rows);
            }
        }
        table.check()?;
        self.tables.push(table);
        Ok(())
    }

    pub fn table(&self, name: &str) -> Result<&Table> {
        named("table", name, &self.tables, |table| &table.name)
    }

    /// The tables that have one of these names or stand on one of these pages. No name picks all.
    pub fn pick(&self, names: &[String]) -> Result<Vec<&Table>> {
        let known = || self.tables.iter().flat_map(|table| [table.page().into(), table.name.clone()]);
        names.iter().try_for_each(|name| check_known("table or page", name, known()))?;
        let is_picked = |table: &&Table| names.iter().any(|name| *name == table.name || name == table.page());
        Ok(self.tables.iter().filter(|table| names.is_empty() || is_picked(table)).collect())
    }

    /// The run that records the trace which this one replays, if it replays one.
    pub fn recording(&self, run: &Flags) -> Result<Option<Flags>> {
        let Some(trace) = run.values.get("--trace") else { return Ok(None) };
        check_known("trace", trace, self.traces.keys().cloned())?;
        Ok(Some(self.traces[trace].parse::<Flags>()?.with(&format!("--trace {trace}"))?))
    }

    /// The benchmark and the key of the cell with this table's name, row's first label and column's heading.
    pub fn bench_of(&self, [table, row, column]: &[String; 3]) -> Result<(Flags, String)> {
        let table = self.table(table)?;
        table.bench(named("row", row, &table.rows, |row| &row.labels[0])?, table.column(column)?)
    }
}

impl Table {
    pub fn page(&self) -> &str {
        self.name.split_once('/').map_or("", |(page, _)| page)
    }

    pub fn column(&self, heading: &str) -> Result<&Column> {
        named("column", heading, &self.columns, |column| &column.heading)
    }

    pub fn run(&self, row: &Row, column: &Column) -> Result<Run> {
        let run = self.runs.get(row.run_number().wrapping_sub(1));
        run.ok_or_else(|| format!("there is no run {}", row.run_number()))?.with(&row.flags)?.with(&column.flags)
    }

    /// A cell's benchmark and key.
    pub fn bench(&self, row: &Row, column: &Column) -> Result<(Flags, String)> {
        match self.run(row, column)? {
            Run::Bench(run) => Ok((run, row.key(column))),
            other => Err(format!("`{other}` is not a run of `wearless bench`").into()),
        }
    }

    /// Each run with its round, once and in the order in which they are made.
    pub fn schedule(&self) -> Result<Vec<(Run, usize)>> {
        let mut schedule = Vec::new();
        for row in self.rows.iter().filter(|row| row.mean_of.is_empty()) {
            for round in 0..self.rounds {
                for column in self.columns.iter().filter(|column| row.fills(column)) {
                    let turn = (self.run(row, column)?, round);
                    if !schedule.contains(&turn) {
                        schedule.push(turn);
                    }
                }
            }
        }
        Ok(schedule)
    }

    fn check(&self) -> Result<()> {
        if self.labels.is_empty() || self.rows.iter().any(|row| row.labels.len() != self.labels.len()) {
            return Err("a table needs `labels`, and each row as many of its own".into());
        } else if self.schedule()?.is_empty() {
            return Err("a table needs rows, columns and rounds".into());
        } else if self.settings.is_none() && !matches!(self.runs[..], [Run::Bench(_)]) {
            return Err("flags do not show the settings of these runs; state them in `settings`".into());
        }
        let of_rows = self.rows.iter().flat_map(|row| row.blank.iter().chain(&row.mean_of));
        of_rows.chain(self.columns.iter().filter_map(Column::baseline)).try_for_each(|name| self.column(name).map(drop))
    }
}

impl Column {
    /// The heading of the column with whose run this one is compared.
    pub fn baseline(&self) -> Option<&String> {
        self.saved_against.as_ref().or(self.change_from.as_ref())
    }
}

impl Row {
    pub fn run_number(&self) -> usize {
        self.run.unwrap_or(1)
    }

    pub fn key(&self, column: &Column) -> String {
        format!("{}{}", self.key, column.key)
    }

    /// Whether this row has a figure in the column.
    pub fn fills(&self, column: &Column) -> bool {
        !self.blank.contains(&column.heading) && (self.mean_of.is_empty() || self.mean_of.contains(&column.heading))
    }
}

fn named<'a, T>(kind: &str, name: &str, all: &'a [T], name_of: impl Fn(&T) -> &String) -> Result<&'a T> {
    check_known(kind, name, all.iter().map(|one| name_of(one).clone()))?;
    Ok(all.iter().find(|one| name_of(one) == name).expect("the name is known"))
}
