//! The field measurements, each figure with its target if it has one.

use super::html::{Html, classed, number, plain, table, tag};
use crate::field::{FieldResults, Figure};

pub fn section(field: &[FieldResults]) -> Html {
    if field.is_empty() {
        return Html::default();
    }
    let row = |figure: &Figure| {
        let verdict = verdict(figure);
        vec![
            figure.what.as_str().into(),
            value(figure).into(),
            target(figure).into(),
            classed("span", verdict, verdict),
        ]
    };
    let measurement = |FieldResults { name, figures }: &FieldResults| -> Html {
        let figures = table(1, &["What", "Figure", "Target", "Verdict"], figures.iter().map(row));
        [tag("h3", &[("id", name)], name.to_string()), figures].into()
    };
    let about = classed("p", "note", "Each is taken on a file pool, with two shards on one core.");
    [plain("h2", "Field measurements"), about, field.iter().map(measurement).collect()].into()
}

pub fn summary(field: &[FieldResults]) -> Vec<String> {
    let line = |figure: &Figure| match figure.target {
        Some(target) => format!("  {}: {} (target {target}: {})", figure.what, value(figure), verdict(figure)),
        None => format!("  {}: {}", figure.what, value(figure)),
    };
    field.iter().flat_map(|one| [one.name.to_string()].into_iter().chain(one.figures.iter().map(line))).collect()
}

fn value(figure: &Figure) -> String {
    figure.value.map_or_else(|| "no figure".into(), number)
}

fn target(figure: &Figure) -> String {
    figure.target.map_or_else(String::new, |target| target.to_string())
}

fn verdict(figure: &Figure) -> &'static str {
    match figure.target {
        Some(target) if figure.value.is_some_and(|value| target.admits(value)) => "met",
        Some(_) => "missed",
        None => "",
    }
}
