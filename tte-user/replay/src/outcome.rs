//! What a run led to. Field names are those of the JSON.

use std::time::Duration;

use serde::Serialize;

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Outcome {
    /// The sum over ports of the load beyond capacity.
    pub overload_bytes: f64,
    /// All traffic that was offered.
    pub total_bytes: f64,
    /// The traffic that tte sent over backups. It counts at each router that diverts it.
    pub diverted_bytes: f64,
    /// How much further that traffic went, in a network.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added_hops: Option<AddedHops>,
    /// The traffic that had no route, and so loads no port.
    pub unreachable_bytes: f64,
    /// The traffic that arrives, if senders react to loss.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivered_bytes: Option<f64>,
    /// The highest load of any port, 1 being its capacity.
    pub peak_utilisation: f64,
    /// The highest load that any port kept for a [`sustained`](crate::sustained) time.
    pub sustained_utilisation: f64,
    /// The sum over ports of the time above `high`.
    pub time_above_high_s: f64,
    /// How often a flow's split changed.
    pub moves: u64,
    /// The moves that reversed the same flow's previous move within a minute.
    pub flaps: u64,
    /// How long ports stayed above `high`, if any went there.
    pub time_to_relief: Option<Relief>,
    /// The ports, worst first.
    #[serde(skip)]
    pub ports: Vec<PortOutcome>,
    /// For one router, the flows that have had traffic, as they are at the end, largest first.
    #[serde(skip)]
    pub flows: Option<Vec<FlowOutcome>>,
    /// The course of the run, if that was asked for.
    #[serde(skip)]
    pub timeline: Option<Timeline>,
    /// Oddities that only this run could find.
    #[serde(skip)]
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct AddedHops {
    /// Over the diverted bytes.
    pub mean: f64,
    pub max: f64,
}

/// The lengths of the spells that ports spent above `high`. One that the trace cuts off counts as it stands.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Relief {
    pub spells: u64,
    pub median_s: f64,
    pub p99_s: f64,
    pub max_s: f64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct PortOutcome {
    /// Its place among the scenario's ports, which is the same in every run.
    #[serde(skip)]
    pub index: usize,
    pub link: String,
    /// Its latest capacity; zero if that is unknown.
    pub capacity_bps: u64,
    /// The load beyond capacity.
    pub overload_bytes: f64,
    /// Its highest load, 1 being its capacity.
    pub peak_utilisation: f64,
    /// The highest load that it kept for a [`sustained`](crate::sustained) time.
    pub sustained_utilisation: f64,
    pub time_above_high_s: f64,
    pub commit_bps: Option<u64>,
    /// The percentile of its windows that its commit names, or else the 95th of those of five minutes.
    pub p95_bps: u64,
    /// Of the same windows.
    pub p50_bps: u64,
    pub p99_bps: u64,
    /// The `low` and `high` of this run, 1 being its capacity.
    #[serde(skip)]
    pub thresholds: [f64; 2],
    /// With a timeline, its utilisation in each column.
    #[serde(skip)]
    pub series: Vec<Utilisation>,
}

/// A port's load in one column of a timeline, 1 being its capacity.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Utilisation {
    pub mean: f64,
    /// The highest.
    pub peak: f64,
}

/// A flow at the end of a trace, as in `tte show flows`.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct FlowOutcome {
    pub flow: String,
    pub link: String,
    /// Its rate before diversion.
    pub offered_bps: u64,
    /// All of its traffic in the trace.
    pub offered_bytes: u64,
    /// The share of its hash buckets that is on backups, from 0 to 1.
    pub diverted_share: f64,
    /// The rate that those buckets carry.
    pub diverted_bps: u64,
    pub backups: Vec<String>,
}

/// The course of a run, in columns of equal length.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Timeline {
    /// The moves in each column.
    pub moves: Vec<u64>,
    /// The first events.
    pub events: Vec<LoggedEvent>,
    pub omitted_events: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LoggedEvent {
    /// When, from the start of the traffic.
    pub at: Duration,
    /// The line that the daemon would log.
    pub text: String,
}
