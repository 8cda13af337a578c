//! The key `state-directory`.

use std::path::PathBuf;

use super::error::Result;
use super::value::Value;
use crate::text::quoted;

/// Where the daemon with the default socket keeps its state, unless `state-directory` says otherwise.
pub const DEFAULT_STATE_DIRECTORY: &str = "/var/lib/tte";

/// `PATH_MAX`, less room for the name of a file.
const MAX_BYTES: usize = 3840;

pub(super) fn read(value: Value<'_>) -> Result<PathBuf> {
    match value.name(DEFAULT_STATE_DIRECTORY, MAX_BYTES)? {
        path if path.starts_with('/') => Ok(path.into()),
        // The next start may have another working directory, and would then miss the orders.
        path => Err(value.error(format!("{} is relative; write a path that begins with /", quoted(path)))),
    }
}
