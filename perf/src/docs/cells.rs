//! Reads a table's figures from the reports of its runs, and writes each as its column asks.

use serde_json::Value;

use crate::model::find;
use crate::peers::results::Spread;
use crate::plan::Run;
use crate::plan::figures::{Column, Row, Table};
use crate::{Context, Result};

/// In a key, the step from a list to each of its items but the first.
const LATER_ITEMS: &str = "[1..].";

/// By row and then by column. `report` gives that of a run in a round.
pub fn of<'a>(table: &Table, report: impl Fn(&Run, usize) -> Option<&'a Value>) -> Result<Vec<Vec<String>>> {
    let reports = |row: &Row, column: &Column| -> Result<Vec<&Value>> {
        let run = table.run(row, column)?;
        (0..table.rounds)
            .map(|round| report(&run, round).ok_or_else(|| format!("`{run}` has not run").into()))
            .collect()
    };
    let figures = |row: &Row, column: &Column| -> Result<Vec<f64>> {
        let own = medians(&reports(row, column)?, row, column)?;
        let Some(heading) = column.baseline() else { return Ok(own) };
        let baseline = medians(&reports(row, table.column(heading)?)?, row, column)?;
        let sign = if column.saved_against.is_some() { -1.0 } else { 1.0 };
        // Zero does not differ from zero.
        let share = |(own, baseline): (f64, f64)| if own == baseline { 0.0 } else { sign * (own / baseline - 1.0) };
        Ok(own.into_iter().zip(baseline).map(share).collect())
    };
    let cell = |index: usize, column: &Column| -> Result<String> {
        let row = &table.rows[index];
        if !row.fills(column) {
            Ok(String::new())
        } else if !row.mean_of.is_empty() {
            let above = table.rows[..index].iter().filter(|row| row.mean_of.is_empty());
            let above = above.map(|row| figures(row, column)).collect::<Result<Vec<_>>>()?.concat();
            text(&[above.iter().sum::<f64>() / above.len() as f64], row, column)
        } else if let Some(Value::String(words)) = find(reports(row, column)?[0], &row.key(column)) {
            Ok(words.clone())
        } else {
            text(&figures(row, column)?, row, column)
        }
    };
    let row = |(index, row): (usize, &Row)| {
        let place = |column: &Column| format!("row {:?}, column {:?}", row.labels[0], column.heading);
        table.columns.iter().map(|column| cell(index, column).context(place(column))).collect()
    };
    table.rows.iter().enumerate().map(row).collect()
}

/// Each figure that a cell's key finds, as its median over the rounds.
fn medians(rounds: &[&Value], row: &Row, column: &Column) -> Result<Vec<f64>> {
    let in_round = |report: &&Value| -> Result<Vec<f64>> {
        let per = column.per.as_ref().map_or(Ok(vec![1.0]), |key| numbers(report, key))?[0];
        Ok(numbers(report, &row.key(column))?.iter().map(|found| found / per * column.times.unwrap_or(1.0)).collect())
    };
    let rounds = rounds.iter().map(in_round).collect::<Result<Vec<_>>>()?;
    let median = |index| Spread::of(rounds.iter().filter_map(|figures| figures.get(index).copied())).middle;
    Ok((0..rounds[0].len()).map(median).collect())
}

/// At least one.
fn numbers(report: &Value, key: &str) -> Result<Vec<f64>> {
    let found: Vec<_> = match (report, key.split_once(LATER_ITEMS)) {
        (Value::String(printed), _) => printed.lines().filter_map(|line| number_after(key, line)).collect(),
        (_, Some((list, inner))) => {
            let items = find(report, list).and_then(Value::as_array).into_iter().flatten();
            items.skip(1).filter_map(|item| find(item, inner)?.as_f64()).collect()
        }
        (_, None) => find(report, key).and_then(Value::as_f64).into_iter().collect(),
    };
    if found.is_empty() { Err(format!("the report has no figure for {key:?}").into()) } else { Ok(found) }
}

/// A `*` in the pattern stands for any text. A percentage is read as a share.
fn number_after(pattern: &str, line: &str) -> Option<f64> {
    let rest = pattern.split('*').try_fold(line, |rest, piece| Some(rest.split_once(piece)?.1))?;
    let (digits, unit) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(rest.len()));
    Some(digits.parse::<f64>().ok()? / if unit.starts_with('%') { 100.0 } else { 1.0 })
}

fn text(figures: &[f64], row: &Row, column: &Column) -> Result<String> {
    if let Some(figure) = figures.iter().find(|figure| !figure.is_finite()) {
        return Err(format!("the figure is {figure}").into());
    }
    let show = |figure: &f64| shown(*figure, row.show.as_ref().unwrap_or(&column.show));
    if row.is_range {
        let Spread { least, most, .. } = Spread::of(figures.iter().copied());
        return Ok(format!("{} to {}", show(&least), show(&most)));
    }
    Ok(figures.iter().map(show).collect::<Vec<_>>().join(", "))
}

/// `example` is zero with its decimals and its unit, after a `+` if gains have a sign.
fn shown(figure: f64, example: &str) -> String {
    let unit = example.trim_start_matches(['+', '0', '.']);
    let decimals = example[..example.len() - unit.len()].split_once('.').map_or(0, |(_, zeros)| zeros.len());
    let digits = format!("{:.decimals$}", figure.abs() * if unit.starts_with('%') { 100.0 } else { 1.0 });
    let sign = match digits.trim_matches(['0', '.']) {
        "" => "",
        _ if figure < 0.0 => "-",
        _ if example.starts_with('+') => "+",
        _ => "",
    };
    format!("{sign}{digits}{unit}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn table(rest: &str) -> Table {
        toml::from_str(&format!("name = 't'\nsource = 'model'\nlabels = ['Row']\nruns = ['bench b']\n{rest}")).unwrap()
    }

    #[test]
    fn cells_compare_columns_and_average_rows() {
        let table = table(
            r#"columns = [
                { heading = "Off", flags = "--remap off", key = "bytes", per = "count.all", show = "0.0" },
                { heading = "Saved", key = "bytes", saved_against = "Off", show = "0.0%" },
                { heading = "Reads", key = "reads", change_from = "Off", show = "+0%" },
                { heading = "Levels", key = "levels[1..].share", show = "0%" },
            ]
            rows = [
                { labels = ["1"], flags = "--size 1" },
                { labels = ["2"], flags = "--size 2", blank = ["Levels"] },
                { labels = ["Mean"], mean_of = ["Saved"] },
            ]"#,
        );
        let levels = json!([{ "share": 0.9 }, { "share": 0.25 }, { "share": null }, { "share": 0.5 }]);
        let reports = json!({
            "wearless bench b --remap off --size 1": { "bytes": 200, "count": { "all": 8 }, "reads": 0 },
            "wearless bench b --size 1": { "bytes": 150, "reads": 0, "levels": levels },
            "wearless bench b --remap off --size 2": { "bytes": 100, "count": { "all": 8 }, "reads": 10 },
            "wearless bench b --size 2": { "bytes": 110, "reads": 12 },
        });
        let expected = [["25.0", "25.0%", "0%", "25%, 50%"], ["12.5", "-10.0%", "+20%", ""], ["", "7.5%", "", ""]];
        assert_eq!(of(&table, |run, _| reports.get(run.to_string())).unwrap(), expected);
    }

    #[test]
    fn a_figure_is_the_median_of_its_rounds_and_must_be_in_each() {
        let table = table(
            "rounds = 3\ncolumns = [{ heading = 'A', key = 'ns', times = 1e-3, show = '0.0 µs' }]\nrows = [{ labels = ['a'] }]",
        );
        let rounds = [9000, 700, 1340].map(|nanoseconds| json!({ "ns": nanoseconds }));
        assert_eq!(of(&table, |_, round| rounds.get(round)).unwrap(), [["1.3 µs"]]);
        let rounds = [json!({ "ns": 1 }), json!({ "ns": null }), json!({ "ns": 1 })];
        let refusal = of(&table, |_, round| rounds.get(round)).unwrap_err().to_string();
        assert_eq!(refusal, "row \"a\", column \"A\": the report has no figure for \"ns\"");
    }

    #[test]
    fn figures_are_read_from_what_a_test_prints() {
        let table = table(
            r#"columns = [{ heading = "A", show = "0.0%" }]
            rows = [
                { labels = ["a"], key = "from *: ", is_range = true },
                { labels = ["b"], key = "2 shards, *then ", show = "0.00" },
            ]"#,
        );
        let printed = json!("test x ... 1 shard, from 0: 1.84%, then 7\n2 shards, from 8: 0.91%, then 1.018\nok");
        assert_eq!(of(&table, |_, _| Some(&printed)).unwrap(), [["0.9% to 1.8%"], ["1.02"]]);
    }
}
