//! `[notify]`: commands that run when congestion begins and ends.

use std::time::Duration;

use super::error::Result;
use super::table::Section;
use super::value::Value;

pub(super) const SECTION: Section =
    Section { title: "[notify]", keys: &[&["on-congestion", "on-clear", "timeout"]] };

const SHORTEST_TIMEOUT: Duration = Duration::from_millis(100);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

/// The operator's commands, as lines for the shell.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notify {
    /// Runs when a link becomes congested.
    pub on_congestion: Option<String>,
    /// Runs when that link is no longer congested and its traffic is home.
    pub on_clear: Option<String>,
    /// A command that takes longer is killed.
    pub timeout: Duration,
}

impl Default for Notify {
    fn default() -> Self {
        Self { on_congestion: None, on_clear: None, timeout: Duration::from_secs(30) }
    }
}

pub(super) fn read(value: Value<'_>) -> Result<Notify> {
    let table = value.table(&SECTION)?;
    let command = |key| table.optional(key, |v| v.text("logger $TTE_LINK").map(String::from));
    let timeout = table.optional("timeout", |v| v.duration(SHORTEST_TIMEOUT..=LONGEST_TIMEOUT))?;
    Ok(Notify {
        on_congestion: command("on-congestion")?,
        on_clear: command("on-clear")?,
        timeout: timeout.unwrap_or(Notify::default().timeout),
    })
}
