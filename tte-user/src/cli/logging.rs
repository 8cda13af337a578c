//! The log, which goes to standard error as plain text or as one JSON object a line.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use clap::ValueEnum;
use tracing::Level;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tte_core::text::printable;

use super::spool::Spool;

/// How long a daemon that is ending waits for a stalled reader.
const LAST_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(super) enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

/// Dropping it lets the reader catch up.
pub(super) struct Log(Option<Spool>);

impl Drop for Log {
    fn drop(&mut self) {
        self.0.iter().for_each(|spool| spool.finish(LAST_WAIT));
    }
}

/// A daemon drops lines rather than wait for their reader. Any other command waits.
pub(super) fn start(level: LogLevel, format: LogFormat, is_daemon: bool) -> Log {
    let on_loss = |lines| tracing::error!("the log was not being read; lines missing here: {lines}");
    let file = is_daemon.then(|| io::stderr().as_fd().try_clone_to_owned().ok()).flatten();
    let spool = file.map(|file| Spool::new(file.into(), on_loss));
    let writer = match spool.clone() {
        Some(spool) => BoxMakeWriter::new(move || spool.clone()),
        None => BoxMakeWriter::new(io::stderr),
    };
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    let log = tracing_subscriber::fmt()
        .with_writer(writer)
        .with_max_level(level)
        .with_target(level > Level::INFO)
        .with_ansi(false)
        // Reporting a failed write would write to standard error again, and panic if its reader has gone.
        .log_internal_errors(false);
    match format {
        LogFormat::Json => log.json().flatten_event(true).init(),
        LogFormat::Text if level > Level::INFO => log.init(),
        // For people, a message says all that its fields do.
        LogFormat::Text => log
            .fmt_fields(debug_fn(|line, field, value| match field.name() {
                "message" => line.write_str(&printable(&format!("{value:?}"))),
                _ => Ok(()),
            }))
            .init(),
    }
    Log(spool)
}
