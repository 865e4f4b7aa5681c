//! A table's block in its page of the docs: Markdown between two comments, the first of which names the table.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::plan::figures::{Row, Table};
use crate::{Context, Result};

pub const OPENING: &str = "<!-- figures: ";
const CLOSING: &str = "<!-- end of figures -->";

pub struct Block {
    /// The figures, by row and then by column.
    pub cells: Vec<Vec<String>>,
    pub caption: Vec<String>,
    /// The line that names the machine, if the figures depend on it.
    pub timing: Option<String>,
}

/// Fails unless the table's page has its markers.
pub fn check(docs: &Path, table: &Table) -> Result<()> {
    open(docs, table).map(drop)
}

/// Returns the page's path.
pub fn rewrite(docs: &Path, table: &Table, block: &Block) -> Result<PathBuf> {
    let (path, mut text, range) = open(docs, table)?;
    text.replace_range(range, &block.markdown(table));
    fs::write(&path, text).context(path.display())?;
    Ok(path)
}

/// The path and the text of the table's page, and where in that text its block stands.
pub fn open(docs: &Path, table: &Table) -> Result<(PathBuf, String, Range<usize>)> {
    let path = docs.join(format!("{}.md", table.page()));
    let text = fs::read_to_string(&path).context(path.display())?;
    let range = between_markers(&text, &table.name).context(path.display())?;
    Ok((path, text, range))
}

fn between_markers(text: &str, name: &str) -> Result<Range<usize>> {
    let marker = format!("{OPENING}{name} -->");
    let found: Vec<_> = text.match_indices(&marker).collect();
    let [(at, _)] = found[..] else {
        return Err(format!("the page must have {marker} once, and has it {} times", found.len()).into());
    };
    let start = at + marker.len();
    let len = text[start..].find(CLOSING).filter(|&len| !text[start..start + len].contains(OPENING));
    Ok(start..start + len.ok_or_else(|| format!("no {CLOSING} closes {marker}"))?)
}

impl Block {
    pub fn markdown(&self, table: &Table) -> String {
        let has_runs = table.runs.len() > 1;
        let headings = table.labels.iter().chain(table.columns.iter().map(|column| &column.heading)).cloned();
        let headings: Vec<_> = headings.chain(has_runs.then(|| "Run".into())).collect();
        let row = |(row, cells): (&Row, &Vec<String>)| {
            line(row.labels.iter().chain(cells).cloned().chain(has_runs.then(|| row.run_number().to_string())))
        };
        let rule = format!("|{}\n", "---|".repeat(headings.len()));
        let rows: String = table.rows.iter().zip(&self.cells).map(row).collect();
        let caption: Vec<_> = self.caption.iter().chain(&self.timing).cloned().collect();
        format!("\n{}{rule}{rows}\n{}\n", line(headings.into_iter()), caption.join("\n"))
    }
}

fn line(cells: impl Iterator<Item = String>) -> String {
    cells.fold("|".to_owned(), |line, cell| if cell.is_empty() { line + " |" } else { format!("{line} {cell} |") })
        + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_needs_one_marker_at_each_end() {
        let (first, second) = (format!("{OPENING}p/a -->\nold\n"), format!("{OPENING}p/ab -->\nother\n{CLOSING}\n"));
        let page = format!("text\n{first}{CLOSING}\n{second}");
        assert_eq!(&page[between_markers(&page, "p/a").unwrap()], "\nold\n");
        let refusal = |page: &str| between_markers(page, "p/a").unwrap_err().to_string();
        assert!(refusal(&second).ends_with("has it 0 times"));
        assert!(refusal(&page.repeat(2)).ends_with("has it 2 times"));
        assert!(refusal(&format!("{first}{second}")).starts_with("no <!-- end of figures --> closes"));
    }
}
