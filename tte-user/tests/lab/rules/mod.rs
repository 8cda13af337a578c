//! Configured rules on real traffic.

mod actions;
mod time;

use anyhow::Result;
use serde_json::Value;
use tte_lab::Daemon;

use crate::harness::Config;

impl Config {
    /// `lines` are separated by semicolons.
    fn rule(self, lines: &str) -> Self {
        self.in_last_backup(&format!("[[rule]]\n{}", lines.replace("; ", "\n")))
    }
}

/// The entry of `tte show rules --json` for one rule.
fn shown(tte: &Daemon, name: &str) -> Result<Value> {
    let list = tte.ask(&["show", "rules", "--json"])?.json()?;
    let mut rules = list["rules"].as_array().into_iter().flatten();
    Ok(rules.find(|rule| rule["name"] == name).cloned().unwrap_or_default())
}
