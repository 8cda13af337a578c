//! Files that are read, files that are refused, and the manual that describes both.

mod accepted;
mod bgp;
mod manual;
mod pcep;
mod refused;
mod rules;
mod spellings;

use super::{Config, ConfigError};

/// Two lines.
const LINK: &str = "[[link]]\ninterface = \"eth1\"\n";
/// Three lines, and no next hop yet.
const BACKUP: &str = "[[backup]]\nprotects = \"eth1\"\ninterface = \"eth2\"\n";

/// Parses `text`, in which `LINK` and `BACKUP` stand for those constants.
fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text.replace("LINK ", LINK).replace("BACKUP ", BACKUP).as_bytes(), "tte.toml")
}
