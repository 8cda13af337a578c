//! The question and the output of `tte pause`, `tte resume` and `tte drain`.

use serde::{Deserialize, Serialize};
use tte_core::control::LinkMode;

use super::status::LinkStatus;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// `None` means every link, and those that a reload adds.
    pub link: Option<String>,
    /// Its new mode.
    pub mode: LinkMode,
}

/// An order is in force.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ordered {
    /// The links that it concerns.
    pub links: Vec<LinkStatus>,
    /// Why it may do less than was meant.
    pub warnings: Vec<String>,
}

/// What a link still carries at its latest sample.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Left {
    /// The link.
    pub interface: String,
    /// Whether it is still draining.
    pub mode: LinkMode,
    /// No interface has its name, so what it carries is not known.
    pub missing: bool,
    /// It carries no flow, and no more than the chatter of its own subnet.
    pub empty: bool,
    /// All that it carries.
    pub left_bps: u64,
    /// The part that is for its own subnet.
    pub subnet_bps: u64,
    /// The part that belongs to no flow of the link.
    pub other_bps: u64,
    /// The flows that have most left on it, besides its own subnet.
    pub flows: Vec<LeftFlow>,
    /// How many more there are.
    pub omitted: usize,
    /// Samples taken since the start.
    pub samples: u64,
    /// The link's `interval`.
    pub interval_ms: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeftFlow {
    /// Its prefix or label.
    pub flow: String,
    /// What it has on the link.
    pub left_bps: u64,
    /// Why that has not moved.
    pub reason: String,
}
