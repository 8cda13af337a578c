//! One row-major matrix a line, in bit/s.

use tte_core::text::quoted;
use tte_core::units::Rate;

use super::{Found, MAX_TITLE_ROWS, Matrix, Source, fields};
use crate::Result;
use crate::input::{Lines, Marks, Notes, parse_amount};
use crate::network::Graph;

/// How many values of a line that has too many are counted for the message, at least.
const MAX_COUNTED: usize = 100_000;

/// Whether a line is mostly numbers or rates, and so no title.
pub(super) fn is_matrix(line: &str) -> bool {
    const ENOUGH: usize = 100;
    let is_number = |field: &&str| field.parse::<f64>().is_ok() || field.parse::<Rate>().is_ok();
    let numbers = fields(line).take(ENOUGH).filter(is_number).count();
    !line.starts_with('#') && 2 * numbers > fields(line).take(ENOUGH).count()
}

pub(super) struct Reader<'a> {
    lines: Lines,
    graph: &'a Graph,
    started: bool,
    marks: Marks,
}

impl<'a> Reader<'a> {
    pub fn new(lines: Lines, graph: &'a Graph) -> Self {
        Self { lines, graph, started: false, marks: Marks::default() }
    }

    fn parse(&mut self, matrix: &mut Matrix) -> Result<()> {
        let (text, routers) = (self.lines.text(), self.graph.endpoints());
        // Between semicolons, a comma is a decimal point.
        let decimal = text.contains(';').then(|| text.replace(',', "."));
        let side = routers.len();
        let most = (2 * side * side).max(MAX_COUNTED);
        let values: Vec<_> = fields(decimal.as_deref().unwrap_or(text)).take(most + 1).collect();
        if values.len() != side * side {
            let found = if values.len() > most { format!("over {most}") } else { values.len().to_string() };
            return Err(self.lines.error(format!(
                "there are {found} values, but the {side} routers of {} need {}; write one whole matrix a line",
                self.graph.name,
                side * side
            )));
        }
        for (at, value) in text.split(';').enumerate().filter(|_| decimal.is_some()) {
            let error = |fault| self.lines.error(format!("value {}: {fault}", at + 1));
            self.marks.see(value.trim_matches([' ', '"']), error);
        }
        for (at, value) in values.into_iter().enumerate().filter(|(at, _)| at / side != at % side) {
            let rate = parse_amount(value)
                .map_err(|fault| self.lines.error(format!("value {}: {fault}", at + 1)))?;
            matrix.add(routers[at / side], routers[at % side], rate);
        }
        Ok(())
    }
}

impl Source for Reader<'_> {
    fn read(&mut self, matrix: &mut Matrix, notes: &mut Notes) -> Result<Option<Found>> {
        while self.lines.advance()? {
            let (text, line) = (self.lines.text(), self.lines.number());
            if text.starts_with('#') || fields(text).next().is_none() {
                continue;
            }
            if !self.started && line < MAX_TITLE_ROWS && !is_matrix(text) {
                let file = self.lines.file().name();
                notes.add("title", || format!("{file}:{line}: {} is taken for a title", quoted(text)));
                continue;
            }
            self.started = true;
            self.parse(matrix)?;
            return Ok(Some(Found { line, time: None }));
        }
        if self.started {
            return self.marks.finish().map(|()| None);
        }
        Err(self.lines.file().error(
            "there is no matrix; give one a line, REPETITA demands, or CSV headed time,source,destination,bps",
        ))
    }
}
