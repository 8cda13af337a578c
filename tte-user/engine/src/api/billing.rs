//! The output of `tte show billing`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Billing {
    /// Each link that has a commit.
    pub links: Vec<LinkBilling>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkBilling {
    pub interface: String,
    pub commit_bps: u64,
    /// Which percentile is billed.
    pub percentile: u8,
    /// That percentile of the period's windows so far.
    pub p95_bps: u64,
    /// What the period will be billed at the least. The link is held to it.
    pub billed_bps: u64,
    /// Whether it takes what fits under no commit in this window.
    pub may_burst: bool,
    pub period_start: Timestamp,
    pub period_end: Timestamp,
    pub window_s: u64,
    pub measured_windows: u64,
    /// Those of the period in which tte did not run, since it first did. Each has spent a free one.
    pub unmeasured_windows: u64,
    /// How many windows of the period may be above the commit.
    pub free_windows: u64,
    pub free_windows_left: u64,
}
