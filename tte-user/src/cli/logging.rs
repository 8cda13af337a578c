//! The log, which goes to standard error as plain text or as one JSON object a line.

use std::io;

use clap::ValueEnum;
use tracing::Level;
use tracing_subscriber::fmt::format::debug_fn;
use tte_core::text::printable;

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

pub(super) fn start(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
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
}
