//! Lists in columns, for people.

use unicode_width::UnicodeWidthStr;

use crate::base::text::{is_writing, quoted};

/// A name as one word: in quotes only if it needs them.
pub fn word(name: &str) -> String {
    let is_plain = name.chars().all(|it| is_writing(it) && !it.is_whitespace()) && quoted(name).len() == name.len() + 2;
    if is_plain { name.to_owned() } else { quoted(name) }
}

/// The rows under their headings. An empty cell shows as a dash.
pub fn columns<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let filled = |row: [String; N]| row.map(|cell| if cell.is_empty() { "-".into() } else { cell });
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows.into_iter().map(filled)).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
