//! Taking a sample: counting streaks, and deciding whether a link's flows move.

mod actions;
mod ledger;
mod mover;
mod traffic;

use std::collections::BTreeSet;

use self::ledger::Ledger;
use super::flows::FlowTable;
use super::link::{Link, Means, Streak, Streaks};
use super::{
    Action, Controller, EventKind, FlowSample, LinkMode, Obstacle, Output, PathSample, Sample, Strategy,
};
use crate::units::{PathId, Rate, Time};

/// Finding how a flow's buckets are loaded takes a few corrections, which are not flaps.
const FORGIVEN_WITHDRAWALS: u32 = 2;
/// A second surge soon after the first is not yet a pattern.
const FORGIVEN_RELEASES: u32 = 1;
/// Demand that grows by this share of the capacity is new congestion, which a back-off does not delay.
const NEW_DEMAND: f64 = 0.1;
/// With each back-off a backup needs this share of the link's capacity more room, so that attempts to balance
/// more finely than the connections divide come to an end.
const CAUTION_STEP: f64 = 0.02;
const MAX_CAUTION: f64 = 0.2;

impl Controller {
    /// Takes a sample: [`Input::Sample`](super::Input::Sample), for a caller that keeps its buffers.
    pub fn sample(&mut self, sample: &Sample) -> Output {
        let modelled = if self.observing { self.model(sample) } else { None };
        let sample = modelled.as_ref().unwrap_or(sample);
        self.now = self.now.max(sample.now);
        self.network.measure(sample);
        let high = self.links.iter().flatten().map(|link| link.limits.curve.high()).fold(1.0, f64::min);
        self.network.review_contest(high, sample, self.calm == 0);

        // Every link reads the ports before any link's decision touches them.
        let mut due = Vec::new();
        for measured in &sample.links {
            let Some(Some(link)) = self.links.get_mut(measured.link.index()) else { continue };
            let port = &self.network.ports[link.port.index()];
            let load = Rate::from_f64(port.latest());
            let rates = Means { load, offered: measured.offered, diverted: measured.diverted };
            if link.window.length() == 1 {
                link.window.means = rates;
                link.due = true;
                continue;
            }
            if port.just_disturbed() {
                link.window.forget();
            }
            let busy = port.latest() > link.limits.target || link.mode == LinkMode::Draining;
            if (busy || !link.active.is_empty()) && link.settings.strategy != Strategy::Random {
                let on_link =
                    |flow: &&FlowSample| self.flows.get(flow.flow).is_some_and(|f| f.link == link.id);
                link.window.add_flows(sample.flows.iter().filter(on_link));
            }
            if let Some(flows) = link.window.add(rates) {
                link.due = true;
                due.push((link.id, flows));
            }
        }

        let mut out = Output::default();
        for link in self.links.iter_mut().flatten() {
            if !std::mem::take(&mut link.due) {
                continue;
            }
            let averaged = due.iter().find(|(id, _)| *id == link.id).map(|(_, flows)| &flows[..]);
            if averaged.is_some() {
                self.network.ports[link.port.index()].assume(link.window.means.load.as_f64());
            }
            let mut decision = Decision {
                ledger: Ledger::new(&mut self.network, link, self.now),
                link,
                flows: &self.flows,
                rates: averaged.unwrap_or(&sample.flows),
                carried: &sample.paths,
                seed: self.seed,
                now: self.now,
                tally: Tally::default(),
                out: &mut out,
            };
            decision.run();
        }
        self.calm = if out.is_empty() { self.calm.saturating_add(1) } else { 0 };
        out
    }
}

/// One link's turn at the end of its interval.
struct Decision<'a> {
    link: &'a mut Link,
    ledger: Ledger<'a>,
    flows: &'a FlowTable,
    /// The rates of this link's flows, and perhaps of others.
    rates: &'a [FlowSample],
    carried: &'a [PathSample],
    seed: u64,
    now: Time,
    tally: Tally,
    out: &'a mut Output,
}

/// What a decision has moved so far.
#[derive(Default)]
struct Tally {
    rate: f64,
    flows: usize,
    /// The link's flows with traffic.
    of: usize,
    paths: BTreeSet<PathId>,
    /// Whether any of it went to a backup.
    to_backup: bool,
}

impl Decision<'_> {
    fn run(&mut self) {
        self.link.judged = self.now;
        // A link on the same port may have moved traffic since the sample.
        let load = self.link.window.means.load.as_f64() + self.ledger.own().pending();
        let congested = self.watch_congestion(load);
        match self.link.mode {
            LinkMode::Paused => {}
            LinkMode::Draining => self.keep_drained(),
            LinkMode::Running => self.regulate(load, congested),
        }
    }

    /// Returns whether the link has been above `high` for long enough to act.
    fn watch_congestion(&mut self, load: f64) -> bool {
        let (samples, link) = (self.link.settings.high_samples, &mut *self.link);
        let above = link.limits.capacity > 0.0 && load > link.limits.high;
        let congested = link.streaks.above_high.count(above, samples);
        if link.streaks.cooled.count(link.congested && !above, samples) {
            (link.congested, link.obstacle) = (false, None);
            self.out.events.push(link.event(self.now, load, EventKind::Cleared));
        } else if congested && !link.congested {
            link.congested = true;
            self.out.events.push(link.event(self.now, load, EventKind::Congested { samples }));
        }
        congested
    }

    /// Traffic can outgrow the backups that it was drained onto, and is better off on the link than dropped.
    fn keep_drained(&mut self) {
        let is_overfull = |(set, path)| self.ledger.excess(set, path, 1.0) > 0.0;
        let overfull = self.link.settings.headroom && self.link.active.uses().any(is_overfull);
        if self.link.streaks.backup_hotter.count(overfull, self.link.settings.high_samples) {
            self.attempt(Action::Withdraw, Self::spill);
        }
        if self.tally.flows > 0 {
            self.link.obstacle = Some(Obstacle::NoRoom);
        } else {
            self.attempt(Action::Drain, Self::drain);
        }
    }

    fn regulate(&mut self, load: f64, congested: bool) {
        let active = !self.link.active.is_empty();
        let hotter = active && self.link.settings.headroom && self.hot_backups().next().is_some();
        let Link { streaks, settings, limits, window, .. } = &mut *self.link;
        let demand = load + window.means.diverted.as_f64();
        let hotter = streaks.backup_hotter.count(hotter, settings.high_samples);
        let fits = streaks.fits.count(active && demand <= limits.high, settings.low_samples);
        let relaxed = streaks.below_low.count(active && load < limits.low, settings.low_samples);
        let held = self.link.activation.held_until(self.now).is_some()
            && demand < self.link.demand_at_hold + NEW_DEMAND * self.link.limits.capacity;
        if (demand - self.link.demand_at_hold).abs() > NEW_DEMAND * self.link.limits.capacity {
            self.link.caution = 0.0;
        }
        if held || !congested {
            self.link.streaks.room = Streak::Broken;
        }
        if !active && !self.link.congested && load <= self.link.limits.high {
            self.link.profiles.clear();
        }

        if hotter {
            self.attempt(Action::Withdraw, Self::withdraw);
        }
        if self.tally.flows > 0 {
            return;
        }
        if congested {
            self.attempt(Action::Activate, if held { |_| Some(Obstacle::BackedOff) } else { Self::activate });
        } else if (fits || relaxed) && self.link.release.held_until(self.now).is_none() {
            let doubt = if self.link.settings.headroom { self.ledger.own().doubt() } else { 0.0 };
            let demand = self.ledger.own().load() + self.link.window.means.diverted.as_f64();
            if fits && demand + doubt <= self.link.limits.high {
                self.attempt(Action::Release, Self::release_all);
            } else if relaxed {
                self.attempt(Action::Release, Self::release);
            }
        }
    }

    /// Runs `plan`, which names the obstacle in case it moves nothing, and reports the outcome.
    fn attempt(&mut self, action: Action, plan: fn(&mut Self) -> Option<Obstacle>) {
        let load = self.ledger.own().load();
        let obstacle = plan(self);
        if self.tally.flows > 0 {
            self.report_move(action, load);
            self.back_off(action, load);
        } else if matches!(action, Action::Activate | Action::Drain)
            && std::mem::replace(&mut self.link.obstacle, obstacle) != obstacle
        {
            self.out
                .events
                .extend(obstacle.map(|it| self.link.event(self.now, load, EventKind::Blocked(it))));
        }
    }

    fn report_move(&mut self, action: Action, load: f64) {
        let link = &mut *self.link;
        (link.streaks, link.obstacle) = (Streaks::default(), None);
        link.decisions += 1;
        let moved = EventKind::Moved {
            action,
            samples: match action {
                Action::Activate | Action::Withdraw => link.settings.high_samples,
                Action::Release => link.settings.low_samples,
                Action::Drain => 1,
            },
            rate: Rate::from_f64(self.tally.rate),
            flows: self.tally.flows,
            of: self.tally.of,
            paths: self.tally.paths.iter().copied().collect(),
            after: link.limits.utilisation(self.ledger.own().load()),
        };
        self.out.events.push(link.event(self.now, load, moved));
    }

    /// A hold delays only the move that was undone. Taking traffic off a hot backup never waits.
    fn back_off(&mut self, action: Action, load: f64) {
        let (high_period, low_period) = (self.link.high_period(), self.link.low_period());
        let link = &mut *self.link;
        let held = match action {
            Action::Activate => {
                link.activation.made(self.now, high_period);
                link.release
                    .undone(self.now, low_period, FORGIVEN_RELEASES)
                    .map(|hold| (Action::Release, hold))
            }
            Action::Withdraw => {
                link.demand_at_hold = load + link.window.means.diverted.as_f64();
                let hold = link.activation.undone(self.now, high_period, FORGIVEN_WITHDRAWALS);
                if hold.is_some() {
                    link.caution = (link.caution + CAUTION_STEP * link.limits.capacity)
                        .min(MAX_CAUTION * link.limits.capacity);
                }
                if self.tally.to_backup {
                    link.activation.made(self.now, high_period);
                }
                hold.map(|hold| (Action::Activate, hold))
            }
            Action::Release => {
                link.release.made(self.now, low_period);
                None
            }
            Action::Drain => None,
        };
        if let Some((action, hold)) = held {
            self.out.events.push(link.event(self.now, load, EventKind::BackedOff { action, hold }));
        }
    }
}
