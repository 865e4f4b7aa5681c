//! What commits cost, WAF against fill, and the papers' figures beside ours.

use super::html::{Html, classed, number, plain, table};
use super::plot::{self, Axis, Line, Scale};
use crate::model::wear::WearResults;
use crate::plan::Profile;
use crate::plan::wear::{Commits, Curve, Figure, Paper, Row};

pub fn section(wear: &WearResults, profile: &Profile) -> Html {
    let about = "Our figures here come from simulated flash, through wearless bench with the flags shown.";
    let paper = |paper: &Paper| -> Html {
        let rows = paper.figures.iter().map(|figure| row(figure, wear, profile));
        let figures = table(1, &["Figure", "The paper's", "Ours"], rows);
        let recording = paper.recording.iter().map(|run| plain("code", format!(" {}", sized(run, profile)))).collect();
        [plain("h3", &*paper.title), classed("p", "note", [paper.about.as_str().into(), recording]), figures].into()
    };
    let papers = wear.plan.papers.iter().map(paper).collect();
    let commits = wear.plan.commits.iter().map(|table| commits(table, wear, profile)).collect();
    [plain("h2", "Wear on the flash model"), classed("p", "note", about), commits, curves(wear, profile), papers].into()
}

fn commits(Commits { title, about, headings, rows, .. }: &Commits, wear: &WearResults, profile: &Profile) -> Html {
    let row = |(name, cells): &Row| {
        let mut runs: Vec<_> = cells.iter().map(|(run, _)| sized(run, profile)).collect();
        runs.dedup();
        let name = [name.as_str().into(), runs.into_iter().map(|run| plain("code", run)).collect()].into();
        [name].into_iter().chain(cells.iter().map(|(run, key)| known(wear.value(run, key)))).collect()
    };
    let heads: Vec<_> = ["Work"].into_iter().chain(headings.iter().map(String::as_str)).collect();
    [plain("h3", &**title), classed("p", "note", &**about), table(1, &heads, rows.iter().map(row))].into()
}

fn curves(wear: &WearResults, profile: &Profile) -> Html {
    let (fills, curves) = (&wear.plan.fills, &wear.plan.curves);
    if fills.is_empty() {
        return Html::default();
    }
    let waf = |curve: &Curve, fill: f64| wear.value(&curve.run_at(fill), "total_waf");
    let line = |(colour, curve): (usize, &Curve)| {
        let points = fills.iter().filter_map(|&fill| Some((fill, waf(curve, fill)?)));
        Line { name: curve.name.clone(), colour, pieces: vec![points.collect()] }
    };
    let axis =
        Axis { title: "fill", ticks: fills.iter().map(|&fill| (fill, format!("{:.0}%", 100.0 * fill))).collect() };
    let lines: Vec<_> = curves.iter().enumerate().map(line).collect();
    let heads: Vec<_> = ["Drive"].into_iter().chain(axis.ticks.iter().map(|(_, label)| &**label)).collect();
    let row = |curve: &Curve| {
        let name = [curve.name.as_str().into(), plain("code", sized(&curve.run, profile))].into();
        [name].into_iter().chain(fills.iter().map(|&fill| known(waf(curve, fill)))).collect()
    };
    let chart = plot::lines("Total WAF: bytes programmed over bytes of pages", &axis, Scale::FromZero, &lines);
    [plain("h3", "WAF against fill"), classed("div", "plots alone", chart), table(1, &heads, curves.iter().map(row))]
        .into()
}

fn row(figure: &Figure, wear: &WearResults, profile: &Profile) -> Vec<Html> {
    let runs = figure.runs().map(|run| plain("code", sized(run, profile))).collect();
    let doubt = plain("small", if wear.is_steady(figure) { "" } else { "not at steady state: " });
    vec![
        [figure.what.as_str().into(), runs].into(),
        number(figure.theirs).into(),
        [doubt, known(wear.ours(figure))].into(),
    ]
}

/// The flags that ran. Those of a run that could not be parsed stand as they were written.
fn sized(run: &str, profile: &Profile) -> String {
    run.parse().and_then(|flags| profile.sized(&flags)).map_or_else(|_| run.into(), |flags| flags.to_string())
}

fn known(figure: Option<f64>) -> Html {
    figure.map_or_else(|| classed("span", "note", "no figure"), |figure| number(figure).into())
}
