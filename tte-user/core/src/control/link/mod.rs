//! The state of one link: its streaks against the thresholds, and its active flows.

mod active;
mod window;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rustc_hash::FxHashMap;

pub(super) use self::active::Active;
use self::window::{Means, Window};
use super::backoff::Backoff;
use super::delivery::{LinkGauge, Trial};
use super::flows::FlowTable;
use super::port::Port;
use super::price::Curve;
use super::profile::Profile;
use super::{Event, EventKind, FlowSample, LinkMode, LinkSample, Obstacle, Sample, Settings, Strategy};
use crate::units::{BackupSetId, FlowId, Level, LinkId, PortId, Rate, Share, Time};

/// Consecutive samples for which a condition has held, counted up to the number that matters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Streak {
    #[default]
    Broken,
    Counting(u32),
    Reached,
}

impl Streak {
    /// Counts a sample. Returns whether the condition has now held `needed` times.
    pub fn count(&mut self, holds: bool, needed: u32) -> bool {
        let length = match *self {
            Self::Broken => 1,
            Self::Counting(length) => length + 1,
            Self::Reached => needed,
        };
        *self = match holds {
            false => Self::Broken,
            true if length < needed => Self::Counting(length),
            true => Self::Reached,
        };
        *self == Self::Reached
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Streaks {
    pub above_high: Streak,
    pub over_commit: Streak,
    /// Congested, but no longer above `high`.
    pub cooled: Streak,
    pub below_low: Streak,
    /// The diverted traffic would fit on the link too.
    pub fits: Streak,
    pub backup_hotter: Streak,
    /// Congested, and a backup is cheaper.
    pub room: Streak,
}

impl Streaks {
    /// Whether more of the same leaves them as they are.
    pub fn are_settled(&self) -> bool {
        let all = [self.above_high, self.cooled, self.below_low, self.fits, self.backup_hotter, self.room];
        !all.iter().chain([&self.over_commit]).any(|streak| matches!(streak, Streak::Counting(_)))
    }
}

/// A link's thresholds on its port, in bits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limits {
    pub capacity: f64,
    pub high: f64,
    /// The most that traffic which returns may raise the load to: `high`, or less for a commit.
    pub ceiling: f64,
    pub low: f64,
    /// What a release raises the load to.
    pub target: f64,
    /// What an activation lowers it to.
    pub relieved: f64,
    pub curve: Curve,
}

impl Limits {
    /// Thresholds that are rates fall with a measured capacity, as shares do.
    pub fn new(settings: &Settings, &Port { capacity, stated, commit, .. }: &Port) -> Self {
        let scale = if capacity < stated { capacity / stated } else { 1.0 };
        let resolve = |level: Level| level.resolve(Rate::from_f64(stated)).as_f64() * scale;
        // A threshold given as a rate may have been overtaken by a port that lost capacity.
        let high = resolve(settings.high).min(capacity);
        let low = resolve(settings.low).min(high);
        let target = low.midpoint(high);
        let curve = Curve::new(target / capacity.max(1.0), high / capacity.max(1.0));
        let ceiling = commit.map_or(high, |commit| high.min(commit.free()));
        let (relieved, scale) = (target.min(ceiling), if ceiling < high { ceiling / high } else { 1.0 });
        Self { capacity, high, ceiling, low: low * scale, target: target * scale, relieved, curve }
    }

    pub fn utilisation(&self, load: f64) -> Share {
        Share::of(Rate::from_f64(load), Rate::from_f64(self.capacity))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub id: LinkId,
    pub port: PortId,
    pub settings: Settings,
    pub limits: Limits,
    pub mode: LinkMode,
    pub window: Window,
    /// Whether the sample being taken ends an interval.
    pub due: bool,
    /// The end of its last interval.
    pub judged: Time,
    /// How many flows that may move name each backup set.
    pub sets: BTreeMap<BackupSetId, usize>,
    pub active: Active,
    pub profiles: FxHashMap<FlowId, Profile>,
    pub streaks: Streaks,
    pub congested: bool,
    pub obstacle: Option<Obstacle>,
    pub activation: Backoff,
    pub demand_at_activation: f64,
    /// The link's demand when activation was last held back.
    pub demand_at_hold: f64,
    /// The spare capacity that a backup must have, because moves onto backups with less were undone at this demand.
    pub caution: f64,
    pub release: Backoff,
    /// The flows that have changed since a drain looked at all of them. `None` if it must do so again.
    pub undrained: Option<BTreeSet<FlowId>>,
    /// How many decisions have moved something.
    pub decisions: u64,
    pub gauge: LinkGauge,
    /// The moves that have yet to be judged.
    pub trial: Option<Trial>,
}

impl Link {
    pub fn new(id: LinkId, port: PortId, settings: Settings) -> Self {
        Self { id, port, limits: Limits::new(&settings, &Port::default()), settings, ..Self::default() }
    }

    /// How long congestion lasts before flows are activated.
    pub fn high_period(&self) -> Duration {
        self.settings.interval.saturating_mul(self.settings.high_samples)
    }

    /// How long there is room before flows are released.
    pub fn low_period(&self) -> Duration {
        self.settings.interval.saturating_mul(self.settings.low_samples)
    }

    /// Adds a sample to the interval, and sets `due` if that ends it. Returns the flows' mean rates if the interval
    /// had several samples.
    pub fn add_sample(
        &mut self,
        port: &Port,
        own: &LinkSample,
        sample: &Sample,
        flows: &FlowTable,
    ) -> Option<Vec<FlowSample>> {
        let rates =
            Means { load: Rate::from_f64(port.latest()), offered: own.offered, diverted: own.diverted };
        if self.window.length() == 1 {
            (self.window.means, self.due) = (rates, true);
            return None;
        }
        if port.just_disturbed() {
            self.window.forget();
        }
        let busy = port.latest() > self.limits.target || self.mode == LinkMode::Draining;
        if (busy || !self.active.is_empty()) && self.settings.strategy != Strategy::Random {
            let on_link = |flow: &&FlowSample| flows.get(flow.flow).is_some_and(|f| f.link == self.id);
            self.window.add_flows(sample.flows.iter().filter(on_link));
        }
        self.window.add(rates).inspect(|_| self.due = true)
    }

    pub fn event(&self, time: Time, load: f64, kind: EventKind) -> Event {
        Event { time, link: self.id, load: self.limits.utilisation(load), kind }
    }
}

/// Takes one from a count, and forgets it at zero.
pub(super) fn uncount<K: Ord>(counts: &mut BTreeMap<K, usize>, key: &K) {
    match counts.get_mut(key) {
        Some(count @ 2..) => *count -= 1,
        _ => drop(counts.remove(key)),
    }
}
