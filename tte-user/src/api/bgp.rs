//! The output of `tte show bgp`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use tte_engine::api::EventKind;
use tte_proto::bgp::{State, Verdict};

use crate::feeds::bgp::{NeighborState, SpeakerState};

/// The daemon takes no sample while it writes a reply.
const LISTED_REFUSALS: usize = 100;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bgp {
    /// Its AS, unless no `[bgp]` is configured.
    pub asn: Option<u32>,
    /// Its identifier.
    pub router_id: Option<Ipv4Addr>,
    /// Where it accepts connections.
    pub listen: Option<SocketAddr>,
    /// How many came from addresses that are not listed.
    pub strangers: u64,
    /// In the order of the configuration.
    pub neighbors: Vec<NeighborStatus>,
    /// What deserves a look.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NeighborStatus {
    /// Its address, with the port where that is not 179.
    pub name: String,
    /// Its address.
    pub address: IpAddr,
    /// Its AS.
    pub asn: u32,
    /// `connecting`, `listening`, `open-sent`, `open-confirm` or `established`.
    pub state: String,
    /// How long the session has been established.
    pub uptime_s: Option<u64>,
    /// Its identifier.
    pub router_id: Option<Ipv4Addr>,
    /// What was agreed.
    pub hold_time_s: Option<u16>,
    /// Those that both have offered.
    pub families: Vec<String>,
    /// Why the last session or attempt ended.
    pub last_error: Option<String>,
    /// How many of its rules are passed on to be enforced.
    pub accepted_rules: u64,
    /// How many are not.
    pub refused_rules: u64,
    /// The first hundred of those.
    pub refusals: Vec<RefusedRule>,
    /// Its unicast routes that are held to validate rules.
    pub routes: u64,
    /// Its paths that are held for backups, if they are wanted and it has a session.
    pub paths: Option<u64>,
    /// The families of which it sends only the best paths, although all are wanted.
    pub without_add_path: Vec<String>,
    /// Its nodes, links, prefixes and segments.
    pub records: u64,
    /// Sessions that have been established.
    pub sessions: u64,
    /// Messages received.
    pub received: u64,
    /// Messages sent.
    pub sent: u64,
    /// Routes that were treated as withdrawn, by reason.
    pub dropped: BTreeMap<String, u64>,
    /// The latest of those, oldest first.
    pub faults: Vec<String>,
}

/// A well-formed rule that is not acted on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RefusedRule {
    /// Which packets it is about.
    #[serde(rename = "match")]
    pub filter: String,
    /// Why it is refused.
    pub reason: String,
}

impl From<&SpeakerState> for Bgp {
    fn from(status: &SpeakerState) -> Self {
        let warnings = status.conditions().into_iter().filter(|note| note.kind == EventKind::Warning);
        Self {
            asn: status.speaker.map(|(asn, _)| asn),
            router_id: status.speaker.map(|(_, id)| id),
            listen: status.listen,
            strangers: status.strangers,
            neighbors: status.neighbors.iter().map(Into::into).collect(),
            warnings: warnings.map(|note| note.message).collect(),
        }
    }
}

impl From<&NeighborState> for NeighborStatus {
    fn from(status: &NeighborState) -> Self {
        let NeighborState { neighbor, session, rules, counters, .. } = status;
        let refused = |Verdict { rule, refusal }: &Verdict| {
            refusal.map(|cause| RefusedRule { filter: rule.filter.to_string(), reason: cause.to_string() })
        };
        let accepted = status.accepted().count();
        Self {
            name: neighbor.name(),
            address: neighbor.address.ip(),
            asn: neighbor.asn,
            state: match status.state {
                State::Idle if neighbor.passive => "listening".into(),
                State::Idle => "connecting".into(),
                state => state.to_string(),
            },
            uptime_s: session.as_ref().map(|session| session.since.elapsed().as_secs()),
            router_id: session.as_ref().map(|session| session.router_id),
            hold_time_s: session.as_ref().map(|session| session.hold_time),
            families: session.iter().flat_map(|session| &session.families).map(ToString::to_string).collect(),
            last_error: status.ending.clone(),
            accepted_rules: accepted as u64,
            refused_rules: (rules.len() - accepted) as u64,
            refusals: rules.iter().filter_map(refused).take(LISTED_REFUSALS).collect(),
            routes: status.routes as u64,
            paths: None,
            without_add_path: session
                .iter()
                .flat_map(|it| &it.without_add_path)
                .map(ToString::to_string)
                .collect(),
            records: status.records as u64,
            sessions: counters.sessions,
            received: counters.received,
            sent: counters.sent,
            dropped: counters.dropped.iter().map(|(&reason, &count)| (reason.into(), count)).collect(),
            faults: counters.faults.iter().cloned().collect(),
        }
    }
}
