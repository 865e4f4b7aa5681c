//! Runs the experiments behind the docs' tables of figures, and rewrites those tables.
//!
//! `reports` makes a table's runs, `cells` reads its figures from their reports, `caption` says how they were taken, and
//! `page` puts all that between the table's markers. A table is rewritten whole, or not at all.

mod caption;
mod cells;
mod page;
mod reports;
#[cfg(test)]
mod tests;

use std::path::Path;

use page::Block;
use reports::Reports;

use crate::host::machine::Machine;
use crate::host::process::first_cores;
use crate::host::progress::Cost;
use crate::options::Options;
use crate::plan::Profile;
use crate::plan::figures::{Figures, Table};
use crate::session::Session;
use crate::{FOLDER, Result, in_repository};

/// A table that fails keeps its figures, and the others go on.
pub fn rewrite(options: &Options) -> Result<()> {
    if options.profile.is_some() && options.docs.is_none() {
        return Err("the docs' tables have sizes of their own; leave out --profile, or add --docs with a copy".into());
    }
    let figures = Figures::load(Path::new(FOLDER))?;
    let tables = figures.pick(&options.only)?;
    let profile = options.profile.as_ref().map(|name| Profile::load(Path::new(FOLDER), name)).transpose()?;
    let docs = in_repository(options.docs.as_deref().unwrap_or(Path::new("docs")));
    let mut cost = Cost::default();
    for table in &tables {
        // Before hours are spent on figures that would have no place.
        page::check(&docs, table)?;
        cost = table.schedule()?.iter().try_fold(cost, |sum, (run, _)| reports::cost(run).map(|cost| sum + cost))?;
    }

    let session = Session::open(&in_repository(&options.dir), cost)?;
    let out = in_repository(options.out.as_deref().unwrap_or(Path::new("target/perf/figures")));
    let mut reports = Reports::new(&session, &figures, profile.as_ref(), out);
    for table in tables {
        let measured = reports.make(table)?;
        match measured.and_then(|()| page::rewrite(&docs, table, &block(table, &reports)?)) {
            Ok(page) => println!("rewrote {} in {}", table.name, page.display()),
            Err(error) => session.progress.fail(format!("{}: {error}", table.name)),
        }
    }
    match session.progress.failures.borrow().len() {
        0 => Ok(()),
        count => Err(format!("{count} failure(s); their tables are as they were").into()),
    }
}

fn block(table: &Table, reports: &Reports) -> Result<Block> {
    let Reports { session, figures, profile, .. } = reports;
    let machine = || Machine::survey(&session.scratch.files, &first_cores(usize::MAX)?);
    Ok(Block {
        cells: cells::of(table, |run, round| reports.get(run, round))?,
        caption: caption::of(table, figures, *profile, &session.bench())?,
        timing: table.is_timed.then(machine).transpose()?.as_ref().map(caption::timing),
    })
}
