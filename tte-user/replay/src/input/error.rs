//! A fault in a file.

use std::fmt;

use tte_core::config::{ConfigError, Place};

/// A fault in what the operator gave, as one line that is safe to print: `flows.csv:14: message`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] ConfigError);

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// A fault of a file, or of an option, as a whole. The message should name the value, cause and remedy.
    pub fn new(file: &str, message: impl fmt::Display) -> Self {
        Place { file: file.into(), line: None }.error(message).into()
    }

    /// A fault on a line, counted from 1.
    pub fn at(file: &str, line: usize, message: impl fmt::Display) -> Self {
        Place { file: file.into(), line: Some(line) }.error(message).into()
    }
}
