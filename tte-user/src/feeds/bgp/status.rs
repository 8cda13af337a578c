//! What the feed tells its readers of its sessions and their rules.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use tte_core::config::{BgpFamily, Neighbor};
use tte_core::rules::Rule;
use tte_core::units::Time;
use tte_engine::api::{EventKind, Note};
use tte_proto::bgp::{Counters, Peer, Refusal, State, Verdict};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SpeakerState {
    /// tte's own AS and identifier, unless no `[bgp]` is configured.
    pub speaker: Option<(u32, Ipv4Addr)>,
    pub listen: Option<SocketAddr>,
    /// Why it does not.
    pub listen_fault: Option<String>,
    /// Connections from addresses that are not listed.
    pub strangers: u64,
    /// In the order of the configuration.
    pub neighbors: Vec<NeighborState>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NeighborState {
    pub neighbor: Neighbor,
    pub state: State,
    /// There while `state` is established.
    pub session: Option<Session>,
    /// Why the last session or attempt ended.
    pub ending: Option<String>,
    /// All its rules. The allocation stays the same while they do.
    pub rules: Arc<[Verdict]>,
    pub routes: usize,
    pub records: usize,
    pub announced: usize,
    pub counters: Counters,
}

/// What was agreed with a neighbour.
#[derive(Clone, Debug, PartialEq)]
pub struct Session {
    /// The neighbour's.
    pub router_id: Ipv4Addr,
    /// In seconds.
    pub hold_time: u16,
    pub families: Vec<BgpFamily>,
    /// Those of which every path is wanted, and of which it sends only the best.
    pub without_add_path: Vec<BgpFamily>,
    pub since: Instant,
}

impl SpeakerState {
    /// Whether no neighbour's rules have changed between the two. It looks at no rule.
    pub fn has_same_rules(&self, other: &Self) -> bool {
        let mut pairs = self.neighbors.iter().zip(&other.neighbors);
        self.neighbors.len() == other.neighbors.len() && pairs.all(|(a, b)| Arc::ptr_eq(&a.rules, &b.rules))
    }

    /// How things stand, in sentences that stay the same while they do.
    pub fn conditions(&self) -> Vec<Note> {
        let of_neighbor = |it: &NeighborState| {
            let name = it.neighbor.name();
            it.conditions().into_iter().map(move |(kind, text)| kind.note(format!("BGP with {name}: {text}")))
        };
        let listening =
            self.listen_fault.iter().map(|fault| EventKind::Warning.note(format!("BGP: {fault}")));
        listening.chain(self.neighbors.iter().flat_map(of_neighbor)).collect()
    }
}

impl NeighborState {
    pub fn accepted(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(|verdict| verdict.refusal.is_none()).map(|verdict| &verdict.rule)
    }

    pub(super) fn of(peer: &Peer, rules: Arc<[Verdict]>, origin: Instant) -> Self {
        let session = peer.session().map(|(open, families, since)| Session {
            router_id: open.router_id,
            hold_time: open.hold_time,
            families: families.to_vec(),
            without_add_path: peer.without_add_path().collect(),
            since: origin + (since - Time::ZERO),
        });
        Self {
            neighbor: peer.settings().neighbor.clone(),
            state: peer.state(),
            session,
            ending: peer.ending().map(ToString::to_string),
            rules,
            routes: peer.rib().route_count(),
            records: peer.rib().records().len(),
            announced: peer.announced(),
            counters: peer.counters().clone(),
        }
    }

    fn conditions(&self) -> Vec<(EventKind, String)> {
        let Some(session) = &self.session else {
            let down = self
                .ending
                .iter()
                .map(|ending| (EventKind::Warning, format!("there is no session: {ending}")));
            return down.collect();
        };
        let lacking = self.neighbor.families.iter().filter(|family| !session.families.contains(family));
        let lacking = lacking.map(|family| {
            format!("it does not offer {family}; enable that there, or remove it from families")
        });
        // A second controller's copy of a rule is no fault.
        let refusal =
            self.rules.iter().filter_map(|it| it.refusal).find(|it| !matches!(it, Refusal::NotBest(_)));
        let refusal =
            refusal.map(|cause| format!("`tte show bgp` lists refused rules, such as one because {cause}"));
        let best_only = session.without_add_path.iter().map(|family| {
            format!(
                "it does not send ADD-PATH for {family}, so tte sees only the best paths; set addpath-tx-all-paths in \
                 FRR, add paths tx in BIRD, or send-max in GoBGP"
            )
        });
        let warnings = lacking.chain(best_only).chain(refusal).map(|warning| (EventKind::Warning, warning));
        [(EventKind::Feed, "the session is established".to_owned())].into_iter().chain(warnings).collect()
    }
}
