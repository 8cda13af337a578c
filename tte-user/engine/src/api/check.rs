//! The output of `tte check`.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::status::HookStatus;

/// What tte would do with a configuration on this machine, and what is wrong.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckReport {
    /// What was examined, in order.
    pub findings: Vec<Finding>,
    /// The programs that `tte run` would attach.
    pub hooks: Vec<HookStatus>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What was found and, for a fault, its remedy.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Severity {
    /// As it should be.
    Ok,
    /// tte would run, but perhaps not as intended.
    Warning,
    /// tte would not run.
    Error,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl CheckReport {
    pub fn add(&mut self, severity: Severity, message: impl fmt::Display) {
        self.findings.push(Finding { severity, message: message.to_string() });
    }

    pub fn messages(&self, severity: Severity) -> impl Iterator<Item = &str> {
        self.findings
            .iter()
            .filter(move |finding| finding.severity == severity)
            .map(|finding| &*finding.message)
    }
}
