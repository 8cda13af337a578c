//! REPETITA demands, in kbit/s. Files joined end to end are a series of matrices.

use tte_core::text::quoted;
use tte_core::units::RouterId;

use super::{Found, KILOBIT, Matrix, Source, section_count, words};
use crate::input::{Lines, Notes, parse_amount};
use crate::network::Graph;
use crate::{Error, Result};

pub(super) struct Reader<'a> {
    lines: Lines,
    graph: &'a Graph,
    /// The number in the heading that `lines` stands on.
    declared: Option<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(mut lines: Lines, graph: &'a Graph) -> Result<Self> {
        let mut declared = None;
        while declared.is_none() && lines.advance()? {
            declared = section_count(lines.text(), "DEMANDS");
        }
        Ok(Self { lines, graph, declared })
    }

    fn router(&self, word: &str) -> Result<RouterId> {
        let (routers, graph) = (self.graph.endpoints(), &self.graph.name);
        word.parse().ok().and_then(|index: usize| routers.get(index).copied()).ok_or_else(|| {
            let count = routers.len();
            self.lines.error(format!("{} is not a node; the {count} of {graph} count from 0", quoted(word)))
        })
    }
}

impl Source for Reader<'_> {
    fn read(&mut self, matrix: &mut Matrix, _: &mut Notes) -> Result<Option<Found>> {
        let Some(declared) = self.declared.take() else { return Ok(None) };
        let (line, mut found) = (self.lines.number(), 0);
        while self.declared.is_none() && self.lines.advance()? {
            let text = self.lines.text();
            self.declared = section_count(text, "DEMANDS");
            match words(text)[..] {
                [] => {}
                _ if self.declared.is_some() || text.starts_with('#') => {}
                [_, from, ..] if found == 0 && from.eq_ignore_ascii_case("src") => {}
                [_, from, to, rate] => {
                    let rate =
                        parse_amount(rate).map_err(|it| self.lines.error(format!("bw, in kbit/s: {it}")))?;
                    matrix.add(self.router(from)?, self.router(to)?, rate * KILOBIT);
                    found += 1;
                }
                _ => {
                    return Err(self
                        .lines
                        .error(format!("{} is not a demand; write label src dest bw", quoted(text))));
                }
            }
        }
        if found != declared {
            let message =
                format!("DEMANDS {declared} is followed by {found}; correct the number or the list");
            return Err(Error::at(self.lines.file().name(), line, message));
        }
        Ok(Some(Found { line, time: None }))
    }
}
