//! The question and the output of `tte show flows`.

use serde::{Deserialize, Serialize};

/// Which flows to list, of those that carry traffic or are active.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FlowsQuery {
    /// Only the flows of this link.
    pub link: Option<String>,
    /// Only flows that are diverted, in whole or in part.
    pub active: bool,
    /// Only this many, the largest.
    pub limit: Option<usize>,
}

/// Flows, largest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Flows {
    /// The flows within the limit.
    pub flows: Vec<FlowStatus>,
    /// How many more matched.
    pub omitted: usize,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FlowStatus {
    /// Its prefix or label.
    pub flow: String,
    /// Its primary link.
    pub link: String,
    /// Its rate before diversion.
    pub offered_bps: u64,
    /// The same in packets a second.
    pub offered_pps: u64,
    /// The share of its hash buckets that is on backups, from 0 to 1.
    pub diverted_share: f64,
    /// The rate that those buckets carry.
    pub diverted_bps: u64,
    /// The names of the backups that it uses.
    pub backups: Vec<String>,
}

impl FlowsQuery {
    /// Filters, sorts and limits `flows` as asked.
    pub fn select(&self, flows: impl IntoIterator<Item = FlowStatus>) -> Flows {
        let mut flows: Vec<_> = flows.into_iter().filter(|flow| self.matches(flow)).collect();
        let omitted = self.limit.map_or(0, |limit| flows.len().saturating_sub(limit));
        let largest_first = |a: &FlowStatus, b: &FlowStatus| {
            b.offered_bps.cmp(&a.offered_bps).then_with(|| (&a.flow, &a.link).cmp(&(&b.flow, &b.link)))
        };
        if omitted > 0 {
            let kept = flows.len() - omitted;
            flows.select_nth_unstable_by(kept, largest_first);
            flows.truncate(kept);
        }
        flows.sort_unstable_by(largest_first);
        Flows { flows, omitted }
    }

    fn matches(&self, flow: &FlowStatus) -> bool {
        let wanted = flow.diverted_share > 0.0 || (!self.active && flow.offered_bps > 0);
        wanted && self.link.as_ref().is_none_or(|link| *link == flow.link)
    }
}
