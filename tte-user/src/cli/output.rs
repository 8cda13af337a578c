//! What a command leaves behind: its result on standard output, its error on standard error, its exit status.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde::Serialize;
use tte_core::text::printable;

use crate::api::{Failure, SCHEMA};

const EXIT_BAD_INPUT: u8 = 2;

/// Prints a command's result for people or as JSON. With JSON, standard output gets exactly one object.
#[derive(Debug)]
pub struct Output {
    json: bool,
    printed: bool,
    closed: bool,
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    schema: u32,
    #[serde(flatten)]
    result: &'a T,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json, printed: false, closed: false }
    }

    pub(super) fn is_json(&self) -> bool {
        self.json
    }

    /// Whether the reader has gone.
    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Prints `result`, or else the lines that `for_people` makes of it, with control characters escaped.
    pub(super) fn print<T: Serialize>(
        &mut self,
        result: &T,
        for_people: impl FnOnce(&T) -> Vec<String>,
    ) -> Result<()> {
        self.printed = true;
        let mut stdout = BufWriter::new(io::stdout().lock());
        let written = if self.json {
            let object = Versioned { schema: SCHEMA, result };
            serde_json::to_writer(&mut stdout, &object)
                .map_err(io::Error::from)
                .and_then(|()| writeln!(stdout))
        } else {
            for_people(result).iter().try_for_each(|line| writeln!(stdout, "{}", printable(line)))
        };
        match written.and_then(|()| stdout.flush()) {
            // A reader such as `head` has all it wants.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.closed = true;
                Ok(())
            }
            other => other.context("cannot write to standard output"),
        }
    }

    /// Reports `error`, and gives its exit status.
    pub(super) fn fail(self, error: &anyhow::Error) -> ExitCode {
        let failure = Failure::from(error);
        for line in failure.error.lines() {
            // If standard error is closed, the exit status is all that is left to tell.
            let _ = writeln!(io::stderr(), "{}", printable(line));
        }
        self.conclude(&failure)
    }

    /// Like [`Output::fail`], for a log in which every line must have the same form.
    pub(super) fn fail_in_log(self, error: &anyhow::Error) -> ExitCode {
        tracing::error!("{error:#}");
        self.conclude(&Failure::from(error))
    }

    /// Prints the help, the version or a fault in the arguments, and gives the exit status.
    pub(super) fn usage(self, usage: &clap::Error) -> ExitCode {
        let _ = usage.print();
        if usage.use_stderr() {
            self.conclude(&Failure { error: usage.to_string(), bad_input: true })
        } else {
            ExitCode::SUCCESS
        }
    }

    fn conclude(mut self, failure: &Failure) -> ExitCode {
        if !self.printed {
            // The first failure is the one that is reported.
            let _ = self.print(failure, |_| Vec::new());
        }
        if failure.bad_input { ExitCode::from(EXIT_BAD_INPUT) } else { ExitCode::FAILURE }
    }
}
