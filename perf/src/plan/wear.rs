//! The report's runs on the flash model, from `perf/wear.toml`: WAF against fill, the papers' figures beside ours, and
//! what commits cost.
//!
//! Only the curves declare runs of their own. The others name a cell or a table in `perf/figures/`, and take its runs.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::figures::Figures;
use super::{Flags, read};
use crate::{Context, Result};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wear<F = Figure> {
    pub fills: Vec<f64>,
    #[serde(rename = "curve")]
    pub curves: Vec<Curve>,
    #[serde(rename = "paper")]
    pub papers: Vec<Paper<F>>,
    #[serde(default)]
    pub commits: Vec<Commits>,
}

/// A table of the docs, whose every cell is a figure of a benchmark's report.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Commits {
    pub title: String,
    pub about: String,
    pub table: String,
    #[serde(default)]
    pub needs_root: bool,
    /// `Wear::load` fills these in.
    #[serde(default)]
    pub headings: Vec<String>,
    #[serde(default)]
    pub rows: Vec<Row>,
}

/// A row's labels, and for each column its run and key.
pub type Row = (String, Vec<(String, String)>);

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Curve {
    pub name: String,
    pub run: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Paper<F = Figure> {
    pub title: String,
    pub about: String,
    /// The run that records the trace which the figures replay. `Wear::load` fills it in.
    pub recording: Option<String>,
    #[serde(rename = "figure")]
    pub figures: Vec<F>,
}

/// Ours is `key` in the report of `run`, divided by the same key in the report of `over` if there is one.
#[derive(Clone, Serialize, Deserialize)]
pub struct Figure {
    pub what: String,
    pub theirs: f64,
    pub key: String,
    pub run: String,
    pub over: Option<String>,
}

/// A figure as the file declares it. Each cell is a table's name, a row's first label and a column's heading.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cells {
    what: String,
    theirs: f64,
    ours: [String; 3],
    over: Option<[String; 3]>,
}

impl Wear {
    pub fn load(folder: &Path) -> Result<Self> {
        let (path, tables) = (folder.join("wear.toml"), Figures::load(folder)?);
        let Wear::<Cells> { fills, curves, papers, mut commits } = read(&path)?;
        commits.iter_mut().try_for_each(|commits| commits.resolve(&tables)).context(path.display())?;
        let papers = papers.into_iter().map(|paper| paper.resolve(&tables)).collect::<Result<_>>();
        Ok(Self { fills, curves, papers: papers.context(path.display())?, commits })
    }
}

impl Commits {
    fn resolve(&mut self, tables: &Figures) -> Result<()> {
        let table = tables.table(&self.table)?;
        self.headings = table.columns.iter().map(|column| column.heading.clone()).collect();
        for row in &table.rows {
            let cells =
                table.columns.iter().map(|column| table.bench(row, column).map(|(run, key)| (run.to_string(), key)));
            self.rows.push((row.labels.join(", "), cells.collect::<Result<_>>()?));
        }
        Ok(())
    }
}

impl Paper<Cells> {
    fn resolve(self, tables: &Figures) -> Result<Paper> {
        let (mut figures, mut recording) = (Vec::new(), None);
        for Cells { what, theirs, ours, over } in self.figures {
            let (run, key) = tables.bench_of(&ours)?;
            let over = over.map(|cell| tables.bench_of(&cell)).transpose()?;
            if over.as_ref().is_some_and(|(_, other)| *other != key) {
                return Err(format!("{what}: both cells must show the same key").into());
            }
            recording = recording.or(tables.recording(&run)?.as_ref().map(Flags::to_string));
            figures.push(Figure {
                what,
                theirs,
                key,
                run: run.to_string(),
                over: over.map(|(run, _)| run.to_string()),
            });
        }
        Ok(Paper { title: self.title, about: self.about, recording, figures })
    }
}

impl Curve {
    pub fn run_at(&self, fill: f64) -> String {
        format!("{} --fill {fill}", self.run)
    }
}

impl Figure {
    pub fn runs(&self) -> impl Iterator<Item = &String> {
        [&self.run].into_iter().chain(&self.over)
    }
}
