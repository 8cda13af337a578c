//! `[frr]`: where FRR is, and how often `from = "frr"` asks it.

use std::path::PathBuf;
use std::time::Duration;

use super::error::Result;
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section = Section { title: "[frr]", keys: &[&["directory", "interval"]] };

const DEFAULT_DIRECTORY: &str = "/run/frr";
/// Leaves room for `/ospf6d.vty` in the address of a socket.
const MAX_DIRECTORY_BYTES: usize = super::socket::MAX_SOCKET_BYTES - 11;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frr {
    /// Holds its daemons' vty sockets.
    pub directory: PathBuf,
    /// Time between questions.
    pub interval: Duration,
}

impl Default for Frr {
    fn default() -> Self {
        Self { directory: DEFAULT_DIRECTORY.into(), interval: Duration::from_secs(1) }
    }
}

pub(super) fn read(value: Value<'_>) -> Result<Frr> {
    let (table, default) = (value.table(&SECTION)?, Frr::default());
    Ok(Frr {
        directory: table.read_or("directory", default.directory, |v| {
            v.name(DEFAULT_DIRECTORY, MAX_DIRECTORY_BYTES).map(PathBuf::from)
        })?,
        interval: table
            .read_or("interval", default.interval, |v| v.duration(SHORTEST_INTERVAL..=LONGEST_INTERVAL))?,
    })
}
