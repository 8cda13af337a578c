//! Everything that the controller can be told.
//!
//! Recordings store the serialisable types field by field, so their layout must not change.

use serde::{Deserialize, Serialize};

use super::{BucketSample, Commit, Evidence, Settings, SettingsError};
use crate::flow::FlowKey;
use crate::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate, Share, Time};

/// A change or a measurement. A thing is declared before another refers to it: ports, links, paths, backup sets, then
/// flows. Declaring it again changes it, and keeps the diversions that are still valid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    /// A physical port. The load of a `local` one comes in samples, that of others in [`Input::Advertised`].
    /// A capacity of zero means unknown: such a port is never congested and limits nothing.
    Port { id: PortId, capacity: Rate, local: bool },
    /// A remote port's load, which includes the moves made before `measured`.
    Advertised { port: PortId, load: Rate, measured: Time },
    /// An outgoing interface on a local port. Sub-interfaces name the same port.
    Link { id: LinkId, port: PortId, settings: Settings },
    /// The link is gone, and its flows with it.
    LinkRemoved { id: LinkId },
    /// The operator paused, resumed or drained a link.
    LinkMode { id: LinkId, mode: LinkMode },
    /// A backup path. If it is not usable, its buckets go home at once.
    Path { id: PathId, path: Path },
    /// The path is gone. Its buckets go home at once.
    PathRemoved { id: PathId },
    /// The backups of all flows that name this set. Buckets on a path that left it go home at once.
    BackupSet { id: BackupSetId, set: BackupSet },
    /// A flow, with its primary link and the backups that it may use.
    Flow { id: FlowId, key: FlowKey, link: LinkId, backups: Option<BackupSetId> },
    /// The flow is gone. If it was active, a last move sends it home.
    FlowRemoved { id: FlowId },
    /// Whether moves go unapplied, so that the controller must model them. A change sends every flow home, and
    /// those moves are to be applied in either mode.
    Observe(bool),
    /// Measurements, due every [`Controller::interval`](super::Controller::interval).
    Sample(Sample),
    /// What links and paths have delivered. Without it, capacities and backups are taken to be as stated.
    Evidence(Evidence),
    /// The buckets of the largest flows, just before their sample. An empty list ends the measuring.
    Buckets(Vec<BucketSample>),
    /// What a local port is to stay under from now on, if it has a commit.
    Commit { port: PortId, commit: Option<Commit> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum LinkMode {
    /// It is relieved when congested.
    #[default]
    Running,
    /// Its flows are all home, and stay there.
    Paused,
    /// Its flows leave as far as their backups have capacity, and it is no backup for others.
    Draining,
}

/// A port on a route, and how much of the route's traffic crosses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PortUse {
    pub port: PortId,
    /// Less than the whole where the route splits among equal-cost paths.
    #[serde(with = "crate::units::Millionths")]
    pub share: Share,
}

impl From<PortId> for PortUse {
    fn from(port: PortId) -> Self {
        Self { port, share: Share::FULL }
    }
}

/// A way round a link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path {
    /// The link by which it leaves, if that is declared. The path is not used while that link drains.
    pub link: Option<LinkId>,
    /// The known ports that it loads, this router's first.
    pub ports: Vec<PortUse>,
    /// Whether packets can be sent on it now.
    pub usable: bool,
}

/// The choices that a group of flows has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BackupSet {
    /// The candidates. Of equally cheap ones the first is used.
    pub backups: Vec<Backup>,
    /// The known ports of the primary path after the link's own.
    pub onward: Vec<PortUse>,
}

/// Candidates of which nothing is known but their paths.
impl FromIterator<PathId> for BackupSet {
    fn from_iter<I: IntoIterator<Item = PathId>>(paths: I) -> Self {
        Self { backups: paths.into_iter().map(Backup::from).collect(), onward: Vec::new() }
    }
}

/// One candidate of a [`BackupSet`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Backup {
    pub path: PathId,
    /// The known ports between the path's end and these flows' destination.
    pub onward: Vec<PortUse>,
}

impl From<PathId> for Backup {
    fn from(path: PathId) -> Self {
        Self { path, onward: Vec::new() }
    }
}

/// Mean rates since the previous sample. Entries with unknown identifiers are ignored: the dataplane also counts
/// flows that are on no link.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// The end of the period.
    pub now: Time,
    pub links: Vec<LinkSample>,
    pub ports: Vec<PortSample>,
    pub paths: Vec<PathSample>,
    /// The flows that have traffic, each once, in any order.
    pub flows: Vec<FlowSample>,
}

/// The traffic of a link's own flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkSample {
    pub link: LinkId,
    /// Before diversion.
    pub offered: Rate,
    /// The part that left on backups.
    pub diverted: Rate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortSample {
    pub port: PortId,
    /// All that was sent to it after diversion, counted before any queue dropped it.
    pub load: Rate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PathSample {
    pub path: PathId,
    pub carried: Rate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowSample {
    pub flow: FlowId,
    /// Before diversion.
    pub offered: Rate,
    /// The part that left on backups.
    pub diverted: Rate,
}

/// An input that was refused. It changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InputError {
    /// It refers to something undeclared.
    #[error("{kind} {id} is used before it is declared")]
    Unknown { kind: &'static str, id: usize },
    /// Identifiers index arrays, so they are bounded.
    #[error("{kind} {id} is beyond the limit of {limit}")]
    TooMany { kind: &'static str, id: usize, limit: usize },
    /// A link's settings contradict each other.
    #[error(transparent)]
    Settings(#[from] SettingsError),
}

impl InputError {
    pub(super) fn check_limit(kind: &'static str, id: usize, limit: usize) -> Result<(), Self> {
        if id < limit { Ok(()) } else { Err(Self::TooMany { kind, id, limit }) }
    }
}
