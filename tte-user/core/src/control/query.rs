//! The controller's answers about what it has done and why.

use serde::{Deserialize, Serialize};

use super::link::Link;
use super::network::Network;
use super::port::HISTORY;
use super::{LinkMode, Obstacle, Policy};
use crate::flow::FlowKey;
use crate::units::{FlowId, Rate, Share, Time};

/// A link's state. Rates are means over its last interval; when observing, as they would have been.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    pub mode: LinkMode,
    pub congested: bool,
    /// What keeps it from being relieved or drained.
    pub obstacle: Option<Obstacle>,
    /// The utilisation of its port.
    pub load: Share,
    /// Its own traffic before diversion.
    pub offered: Rate,
    pub diverted: Rate,
    /// Its flows with buckets on backups.
    pub active_flows: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
pub enum Explanation {
    #[strum(to_string = "diverted to relieve its link, until that has room for it")]
    Diverted,
    #[strum(to_string = "diverted, because its link is draining")]
    Drained,
    #[strum(to_string = "not moved: it overlaps {0}, which is excluded")]
    Excluded(FlowKey),
    #[strum(to_string = "not moved: no entry of include covers it")]
    NotIncluded,
    #[strum(to_string = "not moved: it has no usable backup")]
    NoBackup,
    #[strum(to_string = "not moved: its link is paused")]
    Paused,
    #[strum(to_string = "not moved: its link is not congested")]
    NotNeeded,
    #[strum(to_string = "not moved: other flows were chosen to relieve its link")]
    NotSelected,
    #[strum(to_string = "not moved, although its link needs relief: {0}")]
    Blocked(Obstacle),
}

/// How long replay may skip identical samples. Later outputs are exactly as if the samples had been given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quiescence {
    /// Only samples before this time may be skipped.
    pub until: Time,
    /// The number skipped must be a multiple of this. It is 1 unless links differ in their intervals.
    pub stride: u64,
}

/// A link's need for backups with spare capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    /// Roughly the rate that the link needs to divert.
    pub rate: Rate,
}

impl LinkStatus {
    pub(super) fn of(link: &Link) -> Self {
        Self {
            mode: link.mode,
            congested: link.congested,
            obstacle: link.obstacle,
            load: link.limits.utilisation(link.window.means.load.as_f64()),
            offered: link.window.means.offered,
            diverted: link.window.means.diverted,
            active_flows: link.active.len(),
        }
    }
}

impl Explanation {
    pub(super) fn of(id: FlowId, key: &FlowKey, link: &Link, has_backup: bool) -> Self {
        let diverted = !link.active.split(id).is_home();
        match (link.settings.policy(key), link.mode, link.obstacle) {
            (_, LinkMode::Draining, _) if diverted => Self::Drained,
            _ if diverted => Self::Diverted,
            (Policy::Excluded(rule), ..) => Self::Excluded(rule),
            (Policy::NotIncluded, ..) => Self::NotIncluded,
            _ if !has_backup => Self::NoBackup,
            (_, LinkMode::Paused, _) => Self::Paused,
            (.., Some(obstacle)) => Self::Blocked(obstacle),
            _ if link.congested || !link.active.is_empty() => Self::NotSelected,
            _ => Self::NotNeeded,
        }
    }
}

impl Quiescence {
    /// `calm` is the number of samples that were identical and led to no output.
    pub(super) fn of(links: &[Option<Link>], calm: u32) -> Option<Self> {
        let mut quiescence = Self { until: Time::MAX, stride: 1 };
        for link in links.iter().flatten() {
            let length = u64::from(link.window.length());
            if u64::from(calm) < HISTORY as u64 + 2 * length || !link.streaks.are_settled() {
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

impl Need {
    pub(super) fn of(link: &Link, Network { ports, routes, gauges, .. }: &Network) -> Option<Self> {
        let load = ports[link.port.index()].load();
        let hot = |(set, path)| {
            let mut used = routes.ports(link.port, set, Some(path));
            used.any(|used| ports[used.port.index()].is_hot(&link.limits.curve))
                || gauges.get(&path).is_some_and(|gauge| gauge.port.is_hot(&link.limits.curve))
        };
        let rate = match link.mode {
            LinkMode::Paused => return None,
            LinkMode::Draining => load,
            LinkMode::Running if load > link.limits.high => load - link.limits.relieved,
            LinkMode::Running if link.active.uses().any(hot) => link.window.means.diverted.as_f64(),
            LinkMode::Running => return None,
        };
        (link.limits.capacity > 0.0).then(|| Self { rate: Rate::from_f64(rate) })
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
