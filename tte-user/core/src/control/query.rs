//! Asking the controller what it has done and why.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::network::Network;
use super::port::HISTORY;
use super::{Controller, LinkMode, Obstacle, Policy, Split};
use crate::flow::FlowKey;
use crate::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate, Share, Time};

/// A link's state. Rates are means over its last interval; when observing, as they would have been.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// What the operator wants of it.
    pub mode: LinkMode,
    /// Whether it is congested.
    pub congested: bool,
    /// What keeps it from being relieved or drained.
    pub obstacle: Option<Obstacle>,
    /// The utilisation of its port.
    pub load: Share,
    /// Its own traffic before diversion.
    pub offered: Rate,
    /// The part on backups.
    pub diverted: Rate,
    /// Its flows with buckets on backups.
    pub active_flows: usize,
    /// Until when flapping keeps its traffic from going home.
    pub release_held_until: Option<Time>,
}

/// Why a flow is where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Explanation {
    /// Diverted, to relieve its link.
    Diverted,
    /// Diverted, because its link is draining.
    Drained,
    /// Home, because it overlaps this entry of `exclude`.
    Excluded(FlowKey),
    /// Home, because `include` does not cover it.
    NotIncluded,
    /// Home, because it has no usable backup.
    NoBackup,
    /// Home, because its link is paused.
    Paused,
    /// Home, because its link needs no relief.
    NotNeeded,
    /// Home, because the strategy chose other flows.
    NotSelected,
    /// Home, although its link needs relief.
    Blocked(Obstacle),
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Diverted => f.write_str("diverted to relieve its link, until that has room for it"),
            Self::Drained => f.write_str("diverted, because its link is draining"),
            Self::Excluded(rule) => write!(f, "not moved: it overlaps {rule}, which is excluded"),
            Self::NotIncluded => f.write_str("not moved: no entry of include covers it"),
            Self::NoBackup => f.write_str("not moved: it has no usable backup"),
            Self::Paused => f.write_str("not moved: its link is paused"),
            Self::NotNeeded => f.write_str("not moved: its link is not congested"),
            Self::NotSelected => f.write_str("not moved: other flows were chosen to relieve its link"),
            Self::Blocked(obstacle) => write!(f, "not moved, although its link needs relief: {obstacle}"),
        }
    }
}

/// Leave to skip repeats of the last sample. The outputs afterwards are exactly as if they had been given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quiescence {
    /// Only samples before this time may be skipped.
    pub until: Time,
    /// The number skipped must be a multiple of this. It is 1 unless links differ in their intervals.
    pub stride: u64,
}

/// A link's want of backups with room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    /// About how much traffic is looking for a place.
    pub rate: Rate,
}

impl Controller {
    /// Whether new backups could help a link: it is above `high` or draining, or a backup in use is above `high`.
    pub fn need(&self, id: LinkId) -> Option<Need> {
        let link = self.link(id)?;
        let Network { ports, routes, .. } = &self.network;
        let load = ports[link.port.index()].load();
        let hot = |(set, path)| {
            let mut used = routes.ports(link.port, set, Some(path));
            used.any(|used| ports[used.port.index()].is_hot(&link.limits.curve))
        };
        let rate = match link.mode {
            LinkMode::Paused => return None,
            LinkMode::Draining => load,
            LinkMode::Running if load > link.limits.high => load - link.limits.target,
            LinkMode::Running if link.active.uses().any(hot) => link.window.means.diverted.as_f64(),
            LinkMode::Running => return None,
        };
        (link.limits.capacity > 0.0).then(|| Need { rate: Rate::from_f64(rate) })
    }

    /// The mean price that a link's traffic would pay for adding `rate` to a port. A port that is undeclared or
    /// of unknown capacity is free.
    pub fn price(&self, link: LinkId, port: PortId, rate: Rate) -> f64 {
        let port = self.network.ports.get(port.index()).filter(|port| port.capacity > 0.0);
        let Some((link, port)) = self.link(link).zip(port) else { return 0.0 };
        let curve = port.curve.as_ref().unwrap_or(&link.limits.curve);
        let before = port.load_before(1.0) / port.capacity;
        let added = rate.as_f64().max(1.0) * port.damping() / port.capacity;
        (curve.area(before + added) - curve.area(before)) / added
    }

    /// Whether any flow of `link` and `set` has buckets on `path`.
    pub fn is_in_use(&self, link: LinkId, set: BackupSetId, path: PathId) -> bool {
        self.link(link).is_some_and(|link| link.active.is_used(set, path))
    }

    /// The paths on which any flow of `link` has buckets. One may come more than once.
    pub fn paths_in_use(&self, link: LinkId) -> impl Iterator<Item = PathId> {
        self.link(link).into_iter().flat_map(|link| link.active.uses()).map(|(_, path)| path)
    }

    /// The paths of a set that can take traffic now, in its order.
    pub fn usable_paths(&self, set: BackupSetId) -> impl Iterator<Item = PathId> {
        self.network.check_set(set).into_iter().flat_map(move |()| self.network.routes.usable(set))
    }

    /// Where a flow's buckets are. An unknown flow is home.
    pub fn split(&self, flow: FlowId) -> Split {
        let link = self.flows.get(flow).and_then(|known| self.link(known.link));
        link.map_or(Split::HOME, |link| link.active.split(flow).clone())
    }

    /// A link's flows that have buckets on backups, in order.
    pub fn active_flows(&self, link: LinkId) -> impl Iterator<Item = (FlowId, &Split)> {
        let active = self.link(link).into_iter().map(|link| &link.active);
        active.flat_map(|active| active.sorted().into_iter().map(move |(flow, _)| (flow, active.split(flow))))
    }

    /// A link's state, if it is declared.
    pub fn link_status(&self, link: LinkId) -> Option<LinkStatus> {
        self.link(link).map(|link| LinkStatus {
            mode: link.mode,
            congested: link.congested,
            obstacle: link.obstacle,
            load: link.limits.utilisation(link.window.means.load.as_f64()),
            offered: link.window.means.offered,
            diverted: link.window.means.diverted,
            active_flows: link.active.len(),
            release_held_until: link.release.held_until(self.now),
        })
    }

    /// Why a flow was or was not moved, if it is declared.
    pub fn explain(&self, id: FlowId) -> Option<Explanation> {
        let flow = self.flows.get(id)?;
        let link = self.link(flow.link)?;
        let has_backup = flow.backups.is_some_and(|set| self.network.routes.usable(set).next().is_some());
        let diverted = !link.active.split(id).is_home();
        Some(match (link.settings.policy(&self.flows.key(id)?), link.mode, link.obstacle) {
            (_, LinkMode::Draining, _) if diverted => Explanation::Drained,
            _ if diverted => Explanation::Diverted,
            (Policy::Excluded(rule), ..) => Explanation::Excluded(rule),
            (Policy::NotIncluded, ..) => Explanation::NotIncluded,
            _ if !has_backup => Explanation::NoBackup,
            (_, LinkMode::Paused, _) => Explanation::Paused,
            (.., Some(obstacle)) => Explanation::Blocked(obstacle),
            _ if link.congested || !link.active.is_empty() => Explanation::NotSelected,
            _ => Explanation::NotNeeded,
        })
    }

    /// Whether more of the same would change nothing, given that the last `repeats` samples differed only in
    /// their time. Advertisements that repeat a port's load may be skipped with them, unless an earlier move has
    /// yet to show in one.
    pub fn quiescence(&self, repeats: u32) -> Option<Quiescence> {
        let mut quiescence = Quiescence { until: Time::MAX, stride: 1 };
        for link in self.links.iter().flatten() {
            let length = u64::from(link.window.length());
            if u64::from(self.calm.min(repeats)) < HISTORY as u64 + 2 * length || !link.streaks.are_settled()
            {
                return None;
            }
            let holds =
                [&link.activation, &link.release].into_iter().filter_map(|b| b.held_until(link.judged));
            let expiries =
                link.profiles.values().map(|profile| profile.expires).filter(|&at| at > link.judged);
            quiescence.until = holds.chain(expiries).fold(quiescence.until, Time::min);
            quiescence.stride = quiescence.stride.checked_mul(length / gcd(quiescence.stride, length))?;
        }
        Some(quiescence)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
