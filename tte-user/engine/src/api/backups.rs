//! The question and the output of `tte show backups`.

use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use tte_core::backups::{Gap, Kind};

use super::evidence::PathEvidence;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackupsQuery {
    /// Only this link, its paths and its flows.
    pub link: Option<String>,
    /// Only flows without a usable backup.
    pub uncovered: bool,
    /// Only this many flows.
    pub limit: Option<usize>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Backups {
    /// Each link that a `[[backup]]` protects.
    pub links: Vec<Coverage>,
    /// Every path, static or learnt.
    pub backups: Vec<PathStatus>,
    /// The flows of those links within the limit, first those without a backup.
    pub flows: Vec<FlowBackups>,
    /// How many more matched.
    pub omitted: usize,
    /// Why a source has no paths.
    pub warnings: Vec<String>,
}

/// How many of a link's flows can be diverted.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Coverage {
    /// The link.
    pub interface: String,
    /// All of its flows, busy or not.
    pub flows: u64,
    /// Those with a usable backup.
    pub covered_flows: u64,
    /// The traffic of the others.
    pub uncovered_bps: u64,
    /// Why they have none.
    pub gaps: Vec<GapCount>,
}

/// The flows of a link that lack a backup for one reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct GapCount {
    /// The reason, as a word for scripts.
    pub gap: Gap,
    /// The same for people.
    pub reason: String,
    /// How many they are.
    pub flows: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PathStatus {
    /// Its name, as flows and events refer to it.
    pub name: String,
    /// The link that it relieves.
    pub protects: String,
    /// How it was found.
    pub kind: Kind,
    /// The interface that it leaves by.
    pub interface: String,
    /// Its next hop, unless its link needs none.
    pub via: Option<IpAddr>,
    /// The labels that it pushes, top first.
    pub labels: Vec<u32>,
    /// Its SRv6 segments, in the order visited.
    pub segments: Vec<Ipv6Addr>,
    /// The router at which normal forwarding resumes, if that is known.
    pub end: Option<String>,
    /// The known ports that it loads up to there, this router's first.
    pub ports: Vec<String>,
    /// How many flows may use it.
    pub flows: u64,
    /// Whether traffic can be diverted onto it now.
    pub usable: bool,
    /// Why it is not usable.
    pub reason: Option<String>,
    /// The diverted traffic that it carries.
    pub carried_bps: u64,
    /// What becomes of that.
    pub evidence: PathEvidence,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FlowBackups {
    /// Its prefix or label.
    pub flow: String,
    /// Its primary link.
    pub link: String,
    /// The names of its usable backups.
    pub backups: Vec<String>,
    /// Why it has none.
    pub gap: Option<Gap>,
}
