//! The output of `tte explain`.

use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::events::Event;
use super::evidence::PathEvidence;

/// Where the traffic for an address, prefix or label goes now.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Explained {
    /// What was asked about, as a prefix or label.
    pub query: String,
    /// Its longest match, if it has one.
    pub route: Option<String>,
    /// Why it has no flows.
    pub reason: Option<String>,
    /// One for each next hop of the route.
    pub flows: Vec<ExplainedFlow>,
    /// What else bears on its traffic.
    pub notes: Vec<String>,
}

/// The traffic of one route on one interface.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ExplainedFlow {
    /// The route's prefix or label.
    pub flow: String,
    /// The interface that the route names.
    pub link: String,
    /// Its rate before diversion, if the interface is a link.
    pub offered_bps: Option<u64>,
    /// The share of its hash buckets that is on backups, from 0 to 1.
    pub diverted_share: f64,
    /// Why it was or was not moved, as a word for scripts.
    pub verdict: String,
    /// The same for people.
    pub reason: String,
    /// The route's own next hop, and then its backups.
    pub paths: Vec<ExplainedPath>,
    /// Every path that BGP has for it, the best first, if its link has backups from there.
    pub bgp_paths: Vec<BgpPath>,
    /// The latest move on its link, which may have been of other flows.
    pub last_decision: Option<Event>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ExplainedPath {
    /// The backup's name. The route's own next hop has none.
    pub backup: Option<String>,
    /// The share of the flow's hash buckets that is on it, from 0 to 1.
    pub share: f64,
    /// The interface that it leaves by.
    pub interface: String,
    /// Its next hop. Without one the destination is on the link.
    pub via: Option<IpAddr>,
    /// The labels that it pushes, top first.
    pub labels: Vec<u32>,
    /// Its SRv6 segments, in the order visited.
    pub segments: Vec<Ipv6Addr>,
    /// Why it is not usable.
    pub fault: Option<String>,
    /// What becomes of all traffic on it, of any flow.
    pub evidence: PathEvidence,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BgpPath {
    /// The prefix that it was announced for: the flow's, or one that covers it.
    pub prefix: String,
    pub next_hop: IpAddr,
    /// The nearest AS first.
    pub as_path: Vec<u32>,
    pub local_preference: u32,
    /// Its name, if it is a backup of the flow.
    pub backup: Option<String>,
    /// Why it is none, or is not usable now.
    pub reason: Option<String>,
}
