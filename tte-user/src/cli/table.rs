//! Aligned tables for people.

use std::{array, iter};

use tte_core::text::printable;

/// Where a long list is cut unless more is asked for.
pub(super) const ROWS_FOR_PEOPLE: usize = 50;

const GAP: &str = "  ";

/// A column's heading, and the side that its cells keep to.
#[derive(Debug, Clone, Copy)]
pub(super) enum Column {
    Left(&'static str),
    Right(&'static str),
}

/// The lines of a table, or none if it has no rows. An empty cell shows a dash.
pub(super) fn table<const N: usize>(
    columns: [Column; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let shown = |cell: String| if cell.is_empty() { "-".into() } else { printable(&cell).into_owned() };
    let headings = columns.map(|(Column::Left(heading) | Column::Right(heading))| heading.to_owned());
    let rows: Vec<_> = iter::once(headings).chain(rows.into_iter().map(|row| row.map(shown))).collect();
    if rows.len() == 1 {
        return Vec::new();
    }
    let widths: [usize; N] =
        array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: [String; N] = array::from_fn(|i| {
            let padding = " ".repeat(widths[i] - row[i].chars().count());
            match columns[i] {
                Column::Left(_) => format!("{}{padding}", row[i]),
                Column::Right(_) => format!("{padding}{}", row[i]),
            }
        });
        cells.join(GAP).trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// The line under a list that was cut.
pub(super) fn more(omitted: usize) -> Option<String> {
    (omitted > 0).then(|| format!("... and {omitted} more; --all lists them"))
}

/// Joins blocks of lines with a blank line between them, leaving out the empty ones.
pub(super) fn paragraphs(blocks: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    blocks.into_iter().filter(|block| !block.is_empty()).collect::<Vec<_>>().join(&String::new())
}
