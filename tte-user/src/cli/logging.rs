//! The log, which goes to standard error as plain text.

use std::io;

use clap::ValueEnum;
use tracing::Level;

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(super) enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

pub(super) fn start(level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(level > Level::INFO)
        .with_ansi(false)
        // Reporting a failed write would write to standard error again, and panic if its reader has gone.
        .log_internal_errors(false)
        .init();
}
