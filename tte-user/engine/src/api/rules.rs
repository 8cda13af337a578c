//! The output of `tte show rules`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleList {
    /// The active ones in the order in which a packet meets them, then the idle ones, then the refused.
    pub rules: Vec<RuleStatus>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleStatus {
    /// The name of a configured rule.
    pub name: Option<String>,
    /// `config`, or the address of the neighbour that sent it.
    pub source: String,
    /// Which packets, in the words of the configuration.
    #[serde(rename = "match")]
    pub filter: String,
    /// What happens to them.
    pub action: String,
    /// Its slots. A rule with none always acts.
    pub when: Vec<String>,
    /// Its order number.
    pub order: Option<u32>,
    /// Whether it acts now.
    pub active: bool,
    /// Its priority while it acts.
    pub priority: Option<u8>,
    /// When `active` next changes.
    pub next_change: Option<Timestamp>,
    /// The packets that have matched.
    pub hits: u64,
    /// Their bytes.
    pub hit_bytes: u64,
    /// The packets among them that it dropped.
    pub dropped: u64,
    /// Their bytes.
    pub dropped_bytes: u64,
    /// Why it is not enforced.
    pub refused: Option<String>,
    /// Why what it would redirect is forwarded normally.
    pub fallback: Option<String>,
}
