//! Each target, with the ratio that was reached.

use super::html::{Html, classed, number, plain, table, tag};
use crate::peers::verdicts::{Reached, Verdict};
use crate::plan::{Metric, Target};
use crate::results::Results;

pub fn section(results: &Results) -> Html {
    let heads = ["Work", "Ratio of", "Ours", "Theirs", "Reached", "Target", "Verdict"];
    [plain("h2", "Targets"), plain("p", score(results)), table(2, &heads, results.verdicts.iter().map(row))].into()
}

fn row(Verdict { target, reached }: &Verdict) -> Vec<Html> {
    let Some(reached @ Reached { ours, theirs, ratio, is_met, .. }) = reached else {
        let ratio = compared(target, &target.ratio.over.join(" or "));
        let cells = [&target.title, &ratio, "", "", "", &bound(target), "not run"];
        return cells.map(|text| classed("span", "note", text)).into();
    };
    let range = plain("small", format!("{}–{}", number(ratio.least), number(ratio.most)));
    let verdict = if *is_met { "met" } else { "missed" };
    vec![
        tag("a", &[("href", &format!("#{}", target.experiment))], &*target.title),
        [compared(target, &reached.best_other).into(), plain("small", caveat(reached))].into(),
        number(*ours).into(),
        number(*theirs).into(),
        [range, plain("b", format!("{}×", number(ratio.middle)))].into(),
        bound(target).into(),
        classed("span", verdict, verdict),
    ]
}

/// A line for each target that has a verdict, and one with the score.
pub fn summary(results: &Results) -> Vec<String> {
    let line = |Verdict { target, reached }: &Verdict| {
        let reached @ Reached { ours, theirs, ratio, .. } = reached.as_ref()?;
        let (verdict, bound) = (if reached.is_met { "met" } else { "MISSED" }, bound(target));
        let [ours, theirs, ratio] = [*ours, *theirs, ratio.middle].map(number);
        let (experiment, what, caveat) = (&target.experiment, compared(target, &reached.best_other), caveat(reached));
        Some(format!("{verdict:6} {ratio:>6}× {bound:8} {experiment:17} {ours:>6} / {theirs:6} {what}{caveat}"))
    };
    results.verdicts.iter().filter_map(line).chain([score(results)]).collect()
}

fn score(Results { verdicts, .. }: &Results) -> String {
    let count = |state| verdicts.iter().filter(|one| one.reached.as_ref().map(|it| it.is_met) == state).count();
    format!("{} met, {} missed, {} not run.", count(Some(true)), count(Some(false)), count(None))
}

fn compared(Target { ratio, .. }: &Target, other: &str) -> String {
    let figure = match ratio.metric {
        Metric::Throughput => "ops/s",
        Metric::Time => "µs/op",
        Metric::Bytes => "bytes/op",
        Metric::P99 => "p99 in µs",
    };
    format!("{figure}, {} over {other}", ratio.of)
}

fn caveat(Reached { unsteady, .. }: &Reached) -> String {
    if unsteady.is_empty() { String::new() } else { format!(" (not at steady state: {})", unsteady.join(", ")) }
}

fn bound(target: &Target) -> String {
    format!("{}×", target.bound)
}
