//! The files of one trace, and how messages name places in them.

use std::fmt;

use super::readers::Format;
use super::spool::Row;
use crate::input::{InputFile, Limits, Notes};
use crate::{Error, Result};

const MAX_FILES: usize = 10_000;

/// There is at least one.
pub struct Files(Vec<(InputFile, Format)>);

impl Files {
    /// Tells the format of each, and checks that they can be one trace.
    pub fn new(files: &[InputFile]) -> Result<Self> {
        if !(1..=MAX_FILES).contains(&files.len()) {
            return Err(Error::new(
                "--trace",
                format!("give from 1 to {MAX_FILES} files; join some with cat(1)"),
            ));
        }
        let files =
            files.iter().map(|file| Ok((file.clone(), Format::of(file)?))).collect::<Result<Vec<_>>>()?;
        for (index, (file, format)) in files.iter().enumerate().skip(1) {
            let (first, formats) = (files[0].0.name(), [files[0].1, *format]);
            if files[..index].iter().any(|(earlier, _)| earlier.name() == file.name()) {
                return Err(file.error("it is given twice, and would count twice"));
            }
            if formats.contains(&Format::Recording) {
                return Err(
                    file.error(format!("a recording is replayed alone; leave out this file or {first}"))
                );
            }
            if formats.contains(&Format::Packets) && formats != [Format::Packets; 2] {
                return Err(file.error(format!(
                    "of this file and {first}, only one is a capture of traffic; give one kind"
                )));
            }
        }
        Ok(Self(files))
    }

    pub fn all(&self) -> &[(InputFile, Format)] {
        &self.0
    }

    pub fn first(&self) -> &(InputFile, Format) {
        &self.0[0]
    }

    pub fn limits(&self) -> Limits {
        self.first().0.limits
    }

    /// Such as `monday.csv and 6 more`.
    pub fn name(&self) -> String {
        match (self.first().0.name(), self.0.len() - 1) {
            (name, 0) => name.into(),
            (name, more) => format!("{name} and {more} more"),
        }
    }

    /// Such as `flows.csv:14`, or `flows.pcap: packet 14`.
    pub fn place(&self, file: u16, place: u64) -> String {
        let (file, format) = &self.0[usize::from(file)];
        match format.counts() {
            Some(what) => format!("{}: {what} {place}", file.name()),
            None => format!("{}:{place}", file.name()),
        }
    }

    pub fn place_of(&self, row: &Row) -> String {
        self.place(row.file, row.place.into())
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        Error::new(&self.name(), message)
    }

    /// The fault of a trace of which nothing is left, for the causes in `notes`.
    pub fn without_traffic(&self, notes: &Notes) -> Error {
        let causes: String = notes.lines().iter().map(|note| format!("; {note}")).collect();
        self.error(format!("it has no traffic to replay{causes}"))
    }
}
