//! Weighing a shift of traffic by the prices of the ports that it loads and unloads.

use super::allowance::Allowance;
use crate::control::delivery::PathGauges;
use crate::control::link::{Limits, Link};
use crate::control::network::{Network, Routes};
use crate::control::port::Port;
use crate::control::price::Curve;
use crate::control::split::Place;
use crate::control::{Action, PortUse};
use crate::units::{BackupSetId, PathId, PortId, Time};

/// The least fall in price for which traffic starts to move.
const DEAD_BAND: f64 = 0.01;
/// The dead band for the mean price of a large indivisible flow, most of whose traffic is below the target and free.
const LUMP_DEAD_BAND: f64 = 0.001;
/// Traffic beyond this share of the link's capacity is large: misjudging it would matter.
const LARGE: f64 = 0.05;
/// What a diverted bit beyond the capacity of another router's port costs besides. However overloaded this router's own link is, that
/// is the better place to lose it.
const REMOTE_OVERLOAD_PRICE: f64 = 100.0;
/// A detour may add so many hops for free. Each further one has the price `HOP_PRICE`: a link at 90% is then worth four
/// added hops, and only one that is about to lose traffic is worth eight.
const FREE_HOPS: f64 = 2.0;
const HOP_PRICE: f64 = 0.025;
/// Fewer bits a second than this are rounding errors.
const NOTHING: f64 = 1e-3;

/// A rate to take from one place to another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shift {
    pub from: Place,
    pub to: Place,
    pub rate: f64,
}

/// How to read the ports when weighing a shift.
#[derive(Clone, Copy, Debug, PartialEq)]
enum View {
    /// With the best estimate of each load.
    Plain,
    /// With each load at the unfavourable end of its uncertainty, and `margin` added to the loads that grow.
    Wary { margin: f64 },
    /// Ports that gain traffic are free up to `high`, since traffic belongs on its primary.
    Release,
    /// Without damping, since damping presumes that the rest of a move can follow later.
    Undamped,
}

/// What shifts would do. Below zero is better.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Effect {
    /// The change in the summed price of all traffic.
    pub cost: f64,
    /// The change in traffic beyond capacity.
    overload: f64,
    /// `cost`, if every bit were priced like the last.
    final_cost: f64,
    /// `overload`, if every bit fared like the last.
    final_overload: f64,
    /// Whether a port that gains traffic ends above its capacity.
    overfills: bool,
    /// Whether such a port is another router's.
    overfills_remote: bool,
}

impl Effect {
    /// Whether a part of a shift to `to` would have been better than all of it.
    pub fn overshoots(&self, to: Place) -> bool {
        self.final_cost > NOTHING || !self.tolerates(self.final_overload, to)
    }

    /// Overload may return to the primary. It goes to a backup only if it shrinks, since others' traffic is there, and never
    /// to another router's port, even if only a part of the traffic would cross that.
    fn tolerates(&self, overload: f64, to: Place) -> bool {
        match to {
            Some(_) if self.overfills => !self.overfills_remote && overload <= -NOTHING,
            _ => overload <= NOTHING,
        }
    }
}

/// The ports as one link's decision sees and changes them.
pub(super) struct PortLoads<'a> {
    pub routes: &'a Routes,
    ports: &'a mut [Port],
    pub allowance: Allowance<'a>,
    own: PortId,
    limits: Limits,
    headroom: bool,
    now: Time,
    /// Room that a backup must have beyond doubt, in bits a second.
    caution: f64,
    /// The net change of each port under the shifts in hand.
    changes: Vec<(PortId, f64)>,
    /// The same for each backup path.
    path_changes: Vec<(PathId, f64)>,
    /// Whether those shifts take traffic off a backup.
    leaves_backup: bool,
    /// How much they change the price of detours.
    detour_cost: f64,
}

impl<'a> PortLoads<'a> {
    pub fn new(network: &'a mut Network, link: &Link, is_checked: bool, now: Time) -> Self {
        Self {
            routes: &network.routes,
            ports: &mut network.ports,
            allowance: Allowance::new(&mut network.gauges, link, is_checked),
            own: link.port,
            limits: link.limits,
            headroom: link.settings.headroom,
            now,
            caution: link.caution,
            changes: Vec::new(),
            path_changes: Vec::new(),
            leaves_backup: false,
            detour_cost: 0.0,
        }
    }

    pub fn own(&self) -> &Port {
        &self.ports[self.own.index()]
    }

    pub fn is_large(&self, rate: f64) -> bool {
        rate > LARGE * self.limits.capacity
    }

    /// The factor that takes the noise of its first port out of a rate on `path`, which may be undeclared.
    pub fn smoothing(&self, path: PathId) -> f64 {
        let first = self.routes.paths.get(path.index()).and_then(|known| known.path.ports.first());
        first.map_or(1.0, |used| self.ports[used.port.index()].smoothing())
    }

    /// Ports that have no thresholds of their own are held to the link's.
    fn curve(&self, id: PortId) -> &Curve {
        self.ports[id.index()].curve.as_ref().filter(|_| id != self.own).unwrap_or(&self.limits.curve)
    }

    /// Whether any port that flows of `set` load on `path` is above its high threshold.
    pub fn is_hot(&self, set: BackupSetId, path: PathId) -> bool {
        self.routes
            .ports(self.own, set, Some(path))
            .any(|used| self.ports[used.port.index()].is_hot(&self.limits.curve))
            || self.allowance.port(path).is_some_and(|port| port.is_hot(&self.limits.curve))
    }

    pub fn is_over_commit(&self, set: BackupSetId, path: PathId) -> bool {
        self.routes
            .ports(self.own, set, Some(path))
            .any(|used| self.ports[used.port.index()].is_over_commit())
    }

    /// How much more the first port of each path is stated to take, with the gauges that such a figure corrects.
    pub fn gauges_and_room(&mut self) -> (&mut PathGauges, impl Fn(PathId) -> f64) {
        (self.allowance.gauges, |path| self.routes.room_on(path, self.ports))
    }

    /// How much traffic of `set` must leave `path` for none of its ports to be above `utilisation`.
    pub fn excess(&self, set: BackupSetId, path: PathId, utilisation: f64) -> f64 {
        let ports = self.routes.ports(self.own, set, Some(path));
        let ports = ports.map(|used| (&self.ports[used.port.index()], used.share.as_f64()));
        let ports = ports.chain(self.allowance.port(path).map(|port| (port, 1.0)));
        let known = ports.filter(|&(port, share)| port.capacity > 0.0 && share > 0.0);
        known.map(|(port, share)| (port.load() - utilisation * port.capacity) / share).fold(0.0, f64::max)
    }

    /// Whether traffic is better off in `to` than in `from`, beyond doubt and the dead band.
    pub fn is_cheaper(&mut self, set: BackupSetId, from: Place, to: Place) -> bool {
        self.net(set, &[Shift { from, to, rate: 1.0 }]);
        let effect = self.effect(View::Wary { margin: if to.is_some() { self.caution } else { 0.0 } });
        effect.final_cost < -DEAD_BAND
            && !effect.overshoots(to)
            && self.allowance.is_open(from, to, effect.overfills)
    }

    /// The effect of `shifts` that are made together, if `action` allows them. They are a `lump` if they cannot
    /// be divided.
    pub fn evaluate(
        &mut self,
        action: Action,
        set: BackupSetId,
        shifts: &[Shift],
        lump: bool,
    ) -> Option<Effect> {
        self.net(set, shifts);
        let rate: f64 = shifts.iter().map(|shift| shift.rate).sum();
        let (to, large_lump) = (shifts.first()?.to, lump && self.is_large(rate));
        let effect = self.effect(match action {
            Action::Release => View::Release,
            Action::Withdraw if large_lump && to.is_none() => View::Undamped,
            _ => View::Plain,
        });
        let harmless = effect.tolerates(effect.overload, to);
        let allowed = match action {
            _ if !self
                .path_changes
                .iter()
                .all(|&(path, change)| self.allowance.admits(path, change, lump)) =>
            {
                false
            }
            Action::Release if self.own().load() + rate > self.limits.ceiling && rate > 0.0 => false,
            _ if !self.headroom => true,
            Action::Release => harmless && effect.cost <= NOTHING,
            Action::Drain => !effect.overfills,
            // A lump that is as badly off in either place belongs at home, and must not swing with the noise.
            Action::Activate | Action::Withdraw if large_lump => match to {
                None => harmless && effect.cost <= NOTHING,
                Some(_) => harmless && self.effect(View::Wary { margin: 0.0 }).cost < -LUMP_DEAD_BAND * rate,
            },
            Action::Activate | Action::Withdraw => harmless && effect.cost < -NOTHING,
        };
        allowed.then_some(effect)
    }

    pub fn commit(&mut self, set: BackupSetId, shifts: &[Shift]) {
        self.net(set, shifts);
        for &(port, change) in self.changes.iter().filter(|(_, change)| change.abs() > NOTHING) {
            self.ports[port.index()].shift(change, self.now);
        }
        for &(path, change) in &self.path_changes {
            self.allowance.shift(path, change, self.now);
        }
    }

    /// Sums the shifts by port, so that a port on both sides of one cancels out.
    fn net(&mut self, set: BackupSetId, shifts: &[Shift]) {
        self.changes.clear();
        self.path_changes.clear();
        self.detour_cost = 0.0;
        self.leaves_backup = shifts.iter().any(|shift| shift.from.is_some());
        for (place, rate) in
            shifts.iter().flat_map(|shift| [(shift.from, -shift.rate), (shift.to, shift.rate)])
        {
            self.path_changes.extend(place.filter(|_| self.allowance.has_evidence).map(|path| (path, rate)));
            self.detour_cost += place.map_or(0.0, |path| rate * self.detour_price(set, path));
            // Of a port without an advertised load, only the diverted traffic is known.
            let is_counted = |used: &PortUse| {
                let port = &self.ports[used.port.index()];
                place.is_some() || port.local || port.advertised
            };
            self.routes.ports(self.own, set, place).filter(is_counted).for_each(|used| {
                let change = rate * used.share.as_f64();
                match self.changes.iter_mut().find(|(port, _)| *port == used.port) {
                    Some((_, sum)) => *sum += change,
                    None => self.changes.push((used.port, change)),
                }
            });
        }
    }

    /// Each port of another router that traffic crosses is a hop.
    fn detour_price(&self, set: BackupSetId, path: PathId) -> f64 {
        let hop = |used: PortUse| if self.ports[used.port.index()].local { 0.0 } else { used.share.as_f64() };
        let home: f64 = self.routes.primary_ports(set).iter().copied().map(hop).sum();
        let added = self.routes.backup_ports(set, path).map(hop).sum::<f64>() - home;
        HOP_PRICE * (added - FREE_HOPS).max(0.0)
    }

    /// The effect of `changes`.
    fn effect(&self, view: View) -> Effect {
        let mut effect = Effect { cost: self.detour_cost, final_cost: self.detour_cost, ..Effect::default() };
        let ports = self.changes.iter().map(|&(id, change)| {
            let port = &self.ports[id.index()];
            (port, self.curve(id), change, !port.local)
        });
        let gauged = |&(id, change): &(PathId, f64)| {
            Some((self.allowance.port(id)?, &self.limits.curve, change, false))
        };
        for (port, curve, change, is_remote) in ports.chain(self.path_changes.iter().filter_map(gauged)) {
            if port.capacity == 0.0 || change == 0.0 {
                continue;
            }
            let doubt = match view {
                View::Wary { margin } if change > 0.0 => port.doubt() + margin,
                View::Wary { .. } => -port.doubt(),
                _ => 0.0,
            };
            let damping = if view == View::Undamped { 1.0 } else { port.damping() };
            let before = (port.load_before(change) + doubt) / port.capacity;
            let after = before + change * damping / port.capacity;
            let free = if view == View::Release && change > 0.0 { curve.high() } else { f64::MIN };
            let scale = port.capacity / damping;
            effect.cost += scale * (curve.area(after.max(free)) - curve.area(before.max(free)));
            effect.overload += scale * (after.max(1.0) - before.max(1.0));
            effect.final_cost += if after > free { change * curve.price(after) } else { 0.0 };
            if let Some(commit) = port.commit {
                effect.cost += commit.cost(after * port.capacity) - commit.cost(before * port.capacity);
                effect.final_cost += change * commit.price(after * port.capacity);
            }
            if is_remote && change < 0.0 && self.leaves_backup {
                effect.cost += REMOTE_OVERLOAD_PRICE * scale * (after.max(1.0) - before.max(1.0));
                effect.final_cost += if after > 1.0 { REMOTE_OVERLOAD_PRICE * change } else { 0.0 };
            }
            if after > 1.0 {
                effect.final_overload += change;
                effect.overfills |= change > 0.0;
                effect.overfills_remote |= change > 0.0 && is_remote;
            }
        }
        effect
    }
}
