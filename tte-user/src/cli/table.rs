//! Aligned tables for people.

use std::iter;

use tte_core::text::printable;

/// Where a long list is cut unless more is asked for.
pub(super) const ROWS_FOR_PEOPLE: usize = 50;

const GAP: &str = "  ";

/// A table that is built column by column. An empty cell shows a dash.
pub(super) struct Table<T> {
    rows: Vec<T>,
    /// The headings, then a line for each row.
    lines: Vec<String>,
}

impl<T: Copy> Table<T> {
    pub fn new(rows: impl IntoIterator<Item = T>) -> Self {
        let rows: Vec<_> = rows.into_iter().collect();
        Self { lines: vec![String::new(); 1 + rows.len()], rows }
    }

    pub fn left<C: ToString>(self, heading: &str, cell: impl Fn(T) -> C) -> Self {
        self.column(heading, cell, |text, padding| format!("{text}{padding}{GAP}"))
    }

    pub fn right<C: ToString>(self, heading: &str, cell: impl Fn(T) -> C) -> Self {
        self.column(heading, cell, |text, padding| format!("{padding}{text}{GAP}"))
    }

    /// None if there are no rows.
    pub fn lines(self) -> Vec<String> {
        self.lines.iter().filter(|_| !self.rows.is_empty()).map(|line| line.trim_end().to_owned()).collect()
    }

    fn column<C: ToString>(
        mut self,
        heading: &str,
        cell: impl Fn(T) -> C,
        pad: fn(&str, &str) -> String,
    ) -> Self {
        let shown = |text: String| if text.is_empty() { "-".into() } else { printable(&text).into_owned() };
        let cells = self.rows.iter().map(|&row| shown(cell(row).to_string()));
        let cells: Vec<_> = iter::once(heading.to_owned()).chain(cells).collect();
        let width = cells.iter().map(|text| text.chars().count()).max().unwrap_or(0);
        for (line, text) in self.lines.iter_mut().zip(cells) {
            *line += &pad(&text, &" ".repeat(width - text.chars().count()));
        }
        self
    }
}

/// Several values as one cell. An `Option` is a list of at most one.
pub(super) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// The line under a list that was cut.
pub(super) fn more(omitted: usize) -> Option<String> {
    (omitted > 0).then(|| format!("... and {omitted} more; --all lists them"))
}

/// Joins blocks of lines with a blank line between them, leaving out the empty ones.
pub(super) fn paragraphs(blocks: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    blocks.into_iter().filter(|block| !block.is_empty()).collect::<Vec<_>>().join(&String::new())
}
