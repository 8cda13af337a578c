//! The keys `socket` and `socket-group`, which the daemon and the PCE both have.

use std::path::PathBuf;

use super::error::{Place, Result};
use super::table::Table;

/// The size of `sun_path` in unix(7), less the final NUL.
pub(super) const MAX_SOCKET_BYTES: usize = 107;
/// `LOGIN_NAME_MAX`, less the final NUL.
const MAX_GROUP_BYTES: usize = 255;

/// The group that may use a control socket, besides root.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SocketGroup {
    pub place: Place,
    /// Its name or number.
    pub name: String,
}

pub(super) fn read_path(top: &Table<'_>, default: &str) -> Result<PathBuf> {
    let path = top.optional("socket", |v| v.name(default, MAX_SOCKET_BYTES).map(PathBuf::from))?;
    Ok(path.unwrap_or_else(|| default.into()))
}

pub(super) fn read_group(top: &Table<'_>) -> Result<Option<SocketGroup>> {
    top.optional("socket-group", |v| {
        Ok(SocketGroup { place: v.place(), name: v.name("tte", MAX_GROUP_BYTES)?.into() })
    })
}
