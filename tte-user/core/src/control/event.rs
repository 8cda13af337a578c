//! What the controller did and why, for logs and for people.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::text::count;
use crate::units::{LinkId, PathId, Rate, Share, Time};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub time: Time,
    pub link: LinkId,
    /// The utilisation of the link's port beforehand.
    pub load: Share,
    pub kind: EventKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// The link has been above `high` for this many samples.
    Congested { samples: u32 },
    /// The link is no longer congested.
    Cleared,
    Moved {
        action: Action,
        /// For how many samples the reason has held.
        samples: u32,
        /// How much is expected to shift.
        rate: Rate,
        /// How many flows changed.
        flows: usize,
        /// How many of the link's flows have traffic.
        of: usize,
        /// The backups that took the traffic when activating or draining, or else gave it up.
        paths: Vec<PathId>,
        /// The expected utilisation afterwards.
        after: Share,
    },
    /// Flows went home because their diversion was no longer valid.
    Recalled { cause: Recall, flows: usize },
    /// The link needs relief and can get none. It is reported once, until the obstacle changes.
    Blocked(Obstacle),
    /// Moves were undone repeatedly, so `action` waits.
    BackedOff { action: Action, hold: Duration },
    /// The link or one of its backups has less capacity than stated, or is no longer taken to.
    Measured { path: Option<PathId>, capacity: Option<Rate> },
    /// A backup is out of use for `hold`.
    Failed { path: PathId, cause: Failure, hold: Duration },
    /// A move was taken back, because these backups, or the link if there are none, did not deliver what they got.
    Undone { rate: Rate, flows: usize, paths: Vec<PathId> },
    /// A move was taken back, because it did not lessen the link's loss.
    Useless { rate: Rate, flows: usize },
    /// The link is above the limit that its commit sets, which is the reason for the next move.
    OverCommit { limit: Rate },
}

/// The reason for a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// The link is congested.
    Activate,
    /// The link has room again.
    Release,
    /// A backup has become hotter than the primary or another backup.
    Withdraw,
    Drain,
}

/// Why a diversion ended without waiting for a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Recall {
    /// The path is unusable, gone, or leaves by a draining link.
    PathUnusable(PathId),
    RouteChanged,
    /// The link's settings changed or it was removed, or observing began or ended.
    Reconfigured,
    Paused,
}

/// Why the evidence has put a backup out of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
pub enum Failure {
    #[strum(to_string = "connections get no answer on it")]
    Silent,
    #[strum(to_string = "it loses packets at any load")]
    Lossy,
    #[strum(to_string = "it is full, and what it takes is lost to its port's other traffic")]
    Crowded,
    #[strum(
        to_string = "connections end when they move onto it, as they do if its provider translates addresses"
    )]
    Resets,
}

/// What keeps a link from being relieved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
pub enum Obstacle {
    #[strum(to_string = "no flow that may move has a usable backup")]
    NoBackup,
    /// The backups are as full as the link, or the traffic does not divide finely enough.
    #[strum(to_string = "no backup has room for its traffic")]
    NoRoom,
    #[strum(to_string = "no flow that may move has traffic left on it")]
    NoCandidates,
    #[strum(to_string = "only elephants are left; strategy \"max-fit-elephants\" would move them")]
    OnlyElephants,
    #[strum(to_string = "waiting, because earlier moves had to be undone")]
    BackedOff,
}

pub trait Names {
    /// Such as `eth1`.
    fn link(&self, link: LinkId) -> String;
    /// Such as `eth2`, or a tunnel's name.
    fn path(&self, path: PathId) -> String;
}

impl Event {
    /// One line, such as `eth1 at 118% for 3 samples: moved 530 Mbit/s (7 of 412 flows) to eth2, now at 61%`.
    pub fn describe(&self, names: &impl Names) -> String {
        let head = format!("{} at {}", names.link(self.link), self.load);
        match &self.kind {
            EventKind::Congested { samples } => {
                format!("{head} for {}: congested", count((*samples).into(), "sample"))
            }
            EventKind::OverCommit { limit } => format!("{head}: its commit allows only {limit}"),
            EventKind::Cleared => format!("{head}: no longer congested"),
            EventKind::Moved { action, samples, rate, flows, of, paths, after } => {
                let paths = paths.iter().map(|&path| names.path(path)).collect::<Vec<_>>().join(", ");
                let amount = format!("{rate} ({flows} of {})", count(*of.max(flows) as u64, "flow"));
                let samples = count((*samples).into(), "sample");
                let deed = match action {
                    Action::Activate => format!(" for {samples}: moved {amount} to {paths}"),
                    Action::Release => {
                        format!(", with room for {samples}: brought {amount} home from {paths}")
                    }
                    Action::Withdraw => format!(": withdrew {amount} from {paths}, hotter for {samples}"),
                    Action::Drain => format!(", draining: moved {amount} to {paths}"),
                };
                format!("{head}{deed}, now at {after}")
            }
            EventKind::Recalled { cause, flows } => {
                let cause = match cause {
                    Recall::PathUnusable(path) => format!("{} is unusable", names.path(*path)),
                    Recall::RouteChanged => "the route or its backups changed".into(),
                    Recall::Reconfigured => "the configuration changed".into(),
                    Recall::Paused => "the link is paused".into(),
                };
                format!("{head}: brought {} home, because {cause}", count(*flows as u64, "flow"))
            }
            EventKind::Measured { path, capacity } => {
                let subject =
                    path.map_or_else(|| "the link".to_owned(), |path| format!("backup {}", names.path(path)));
                match capacity {
                    Some(capacity) => {
                        format!("{head}: {subject} delivers only {capacity}, which is now its capacity")
                    }
                    None => format!("{head}: {subject} has its stated capacity again"),
                }
            }
            EventKind::Failed { path, cause, hold } => {
                format!(
                    "{head}: backup {} does not deliver: {cause}; the next try is in {hold:?}",
                    names.path(*path)
                )
            }
            EventKind::Undone { rate, flows, paths } => {
                let paths = paths.iter().map(|&path| names.path(path)).collect::<Vec<_>>().join(", ");
                let place = if paths.is_empty() { "the link" } else { &paths };
                let flows = count(*flows as u64, "flow");
                format!(
                    "{head}: undid the move of {rate} ({flows}), because {place} delivered no more than before"
                )
            }
            EventKind::Useless { rate, flows } => format!(
                "{head}: undid the move of {rate} ({}), because the link loses as many packets at a lower load",
                count(*flows as u64, "flow")
            ),
            EventKind::Blocked(obstacle) => format!("{head}: {obstacle}"),
            EventKind::BackedOff { action: Action::Release, hold } => {
                format!("{head}: flapping, so traffic stays diverted for at least {hold:?}")
            }
            EventKind::BackedOff { hold, .. } => {
                format!("{head}: flapping, so no more is diverted for {hold:?}")
            }
        }
    }
}
