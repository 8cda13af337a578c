//! Faults in a configuration, and where they are.

use std::fmt;
use std::sync::Arc;

use crate::text::printable;

/// A place in a configuration file, shown as `tte.toml:14`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Place {
    pub file: Arc<str>,
    /// The line, from 1. `None` stands for the file as a whole.
    pub line: Option<usize>,
}

impl Place {
    /// A fault here. The message should name the key, the cause and the remedy.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        /// Messages quote values, and a value may be as long as the file.
        const MAX_CHARACTERS: usize = 400;
        let mut message: Vec<char> = message.to_string().chars().collect();
        if message.len() > MAX_CHARACTERS {
            // The key is at the start and the remedy at the end.
            message.splice(MAX_CHARACTERS / 2..message.len() - MAX_CHARACTERS / 2, "...".chars());
        }
        ConfigError { place: self.clone(), message: printable(&String::from_iter(message)).into_owned() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.file))?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// A fault in a configuration, as one line that is safe to print.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {message}")]
pub struct ConfigError {
    pub place: Place,
    /// The key, the cause and the remedy.
    pub message: String,
}

pub(super) type Result<T> = std::result::Result<T, ConfigError>;
