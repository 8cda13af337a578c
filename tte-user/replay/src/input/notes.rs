//! Oddities of an input that were handled, and must not pass in silence.

use std::fmt;

use tte_core::text::printable;

/// The first oddity of each kind, and how many followed it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Notes(Vec<Note>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct Note {
    kind: &'static str,
    first: String,
    more: u64,
}

impl Notes {
    /// Notes an oddity. Only the first of a `kind` is described: where it is, and what was done about it.
    pub fn add<T: fmt::Display>(&mut self, kind: &'static str, describe: impl FnOnce() -> T) {
        match self.0.iter_mut().find(|note| note.kind == kind) {
            Some(note) => note.more += 1,
            None => self.0.push(Note { kind, first: printable(&describe().to_string()).into(), more: 0 }),
        }
    }

    pub fn has(&self, kind: &'static str) -> bool {
        self.0.iter().any(|note| note.kind == kind)
    }

    /// Adds the oddities of other kinds.
    pub fn extend(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |Note { first, more, .. }: &Note| match more {
            0 => first.clone(),
            _ => format!("{first} ({more} more like it)"),
        };
        self.0.iter().map(line).collect()
    }
}
