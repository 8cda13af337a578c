//! Deciding, at the end of a link's interval, whether its flows move.

mod actions;
mod allowance;
mod loads;
mod mover;
mod traffic;

use self::loads::PortLoads;
use self::mover::{Mover, Tally};
pub(super) use self::traffic::Measured;
use super::delivery::{Outcome, Trial};
use super::link::{Link, Streak, Streaks};
use super::network::Network;
use super::{Action, Event, EventKind, LinkMode, Obstacle, Output};
use crate::units::{Rate, Time};

/// Finding how a flow's buckets are loaded takes a few corrections, which are not flaps.
const FORGIVEN_WITHDRAWALS: u32 = 2;
/// A second surge soon after the first is not yet a pattern.
const FORGIVEN_RELEASES: u32 = 1;
/// Demand that grows by this share of the capacity is new congestion, which a back-off does not delay.
const NEW_DEMAND: f64 = 0.1;
/// Each back-off raises the spare capacity that a backup needs by this share of the link's capacity. That ends attempts
/// to balance more finely than the connections allow.
const CAUTION_STEP: f64 = 0.02;
const MAX_CAUTION: f64 = 0.2;

/// One link's turn at the end of its interval.
pub(super) struct Decision<'a> {
    mover: Mover<'a>,
    /// Whether its moves are held against the evidence.
    is_checked: bool,
    events: &'a mut Vec<Event>,
}

impl<'a> Decision<'a> {
    pub fn new(
        link: &'a mut Link,
        network: &'a mut Network,
        measured: Measured<'a>,
        is_checked: bool,
        seed: u64,
        now: Time,
        out: &'a mut Output,
    ) -> Self {
        let (loads, tally) = (PortLoads::new(network, link, is_checked, now), Tally::default());
        Self {
            mover: Mover { link, loads, measured, seed, now, tally, moves: &mut out.moves },
            is_checked,
            events: &mut out.events,
        }
    }

    pub fn run(&mut self) {
        self.mover.link.judged = self.mover.now;
        // A link on the same port may have moved traffic since the sample.
        let load = self.mover.link.window.means.load.as_f64() + self.mover.loads.own().pending();
        let congested = self.watch_congestion(load);
        match self.mover.link.mode {
            LinkMode::Paused => {}
            LinkMode::Draining => self.keep_drained(),
            LinkMode::Running => self.regulate(load, congested),
        }
    }

    /// Returns whether the link has been above `high` for long enough to act.
    fn watch_congestion(&mut self, load: f64) -> bool {
        let (samples, link) = (self.mover.link.settings.high_samples, &mut *self.mover.link);
        let above = link.limits.capacity > 0.0 && load > link.limits.high;
        let congested = link.streaks.above_high.count(above, samples);
        if link.streaks.cooled.count(link.congested && !above, samples) {
            (link.congested, link.obstacle) = (false, None);
            self.report(load, EventKind::Cleared);
        } else if congested && !link.congested {
            link.congested = true;
            self.report(load, EventKind::Congested { samples });
        }
        congested
    }

    /// Traffic can outgrow the backups that it was drained onto, and is better off on the link than dropped.
    fn keep_drained(&mut self) {
        let Mover { link, loads, .. } = &mut self.mover;
        let is_overfull = |(set, path)| loads.excess(set, path, 1.0) > 0.0;
        let overfull = link.settings.headroom && link.active.uses().any(is_overfull);
        if link.streaks.backup_hotter.count(overfull, link.settings.high_samples) {
            self.attempt(Action::Withdraw, actions::spill);
        }
        if self.mover.tally.flows > 0 {
            self.mover.link.obstacle = Some(Obstacle::NoRoom);
        } else {
            self.attempt(Action::Drain, actions::drain);
        }
    }

    fn regulate(&mut self, load: f64, congested: bool) {
        let mover = &mut self.mover;
        let active = !mover.link.active.is_empty();
        let hotter = active && mover.link.settings.headroom && actions::hot_backups(mover).next().is_some();
        let Mover { link, loads, now, .. } = mover;
        let Link { streaks, settings, limits, window, .. } = &mut **link;
        let demand = load + window.means.diverted.as_f64();
        let hotter = streaks.backup_hotter.count(hotter, settings.high_samples);
        let commit = loads.own().commit.filter(|commit| load > commit.ceiling());
        let over_commit = streaks.over_commit.count(commit.is_some(), settings.high_samples);
        let fits = streaks.fits.count(active && demand <= limits.ceiling, settings.low_samples);
        let relaxed = streaks.below_low.count(active && load < limits.low, settings.low_samples);
        let held = link.activation.held_until(*now).is_some()
            && demand < link.demand_at_hold + NEW_DEMAND * link.limits.capacity;
        if (demand - link.demand_at_hold).abs() > NEW_DEMAND * link.limits.capacity {
            link.caution = 0.0;
        }
        if held || !(congested || over_commit) {
            link.streaks.room = Streak::Broken;
        }
        if !active && !link.congested && load <= link.limits.ceiling {
            link.profiles.clear();
        }

        if !self.follow_trial(load) {
            return;
        }
        if hotter {
            self.attempt(Action::Withdraw, actions::withdraw);
        }
        let Mover { link, loads, now, tally, .. } = &self.mover;
        if tally.flows > 0 {
            return;
        }
        if congested {
            self.attempt(
                Action::Activate,
                if held { |_| Some(Obstacle::BackedOff) } else { actions::activate },
            );
        } else if let Some(commit) = commit.filter(|_| over_commit && !held) {
            self.keep_commit(commit.limit);
        } else if (fits || relaxed) && link.release.held_until(*now).is_none() {
            let doubt = if link.settings.headroom { loads.own().doubt() } else { 0.0 };
            let demand = loads.own().load() + link.window.means.diverted.as_f64();
            if fits && demand + doubt <= link.limits.ceiling {
                self.attempt(Action::Release, actions::release_all);
            } else if relaxed {
                self.attempt(Action::Release, actions::release);
            }
        }
    }

    /// Judges the moves that are on trial, and undoes those that did not help. Returns whether others may be made now.
    fn follow_trial(&mut self, load: f64) -> bool {
        let Mover { link, loads, now, .. } = &mut self.mover;
        let Some(trial) = link.trial.take() else { return true };
        let (gauges, room) = loads.gauges_and_room();
        let outcome = trial.judge(&mut link.gauge, gauges, room, *now);
        let places = match &outcome {
            Outcome::Passed => return true,
            Outcome::Open | Outcome::Waiting => {
                link.trial = Some(trial);
                return matches!(outcome, Outcome::Open);
            }
            Outcome::Harmful(places) => places.clone(),
            Outcome::Useless => trial.gains().map(|(place, _)| place).collect(),
        };
        trial.splits.iter().for_each(|(&flow, earlier)| self.mover.restore(flow, earlier, &places));
        let Mover { link, loads, tally, .. } = &mut self.mover;
        link.streaks = Streaks::default();
        link.gauge.disturb();
        loads.allowance.gauges.values_mut().filter(|it| it.link == link.id).for_each(|gauge| gauge.disturb());
        let rate =
            Rate::from_f64(trial.gains().filter(|(place, _)| places.contains(place)).map(|it| it.1).sum());
        let (flows, paths) = (tally.flows, places.into_iter().flatten().collect());
        let is_useless = matches!(outcome, Outcome::Useless);
        self.report(
            load,
            if is_useless {
                EventKind::Useless { rate, flows }
            } else {
                EventKind::Undone { rate, flows, paths }
            },
        );
        false
    }

    /// Puts the moves of this decision on trial, with earlier ones of their kind that were too small to judge.
    fn begin_trial(&mut self, action: Action) {
        let Mover { link, loads, tally, now, .. } = &mut self.mover;
        let earlier = link.trial.take().filter(|trial| trial.action() == action);
        if self.is_checked
            && matches!(action, Action::Activate | Action::Withdraw)
            && link.mode == LinkMode::Running
        {
            let mut trial = earlier.unwrap_or_else(|| Trial::new(action, &link.gauge, *now));
            for (&place, &change) in &tally.changes {
                trial.add(place, change, &link.gauge, loads.allowance.gauges, *now);
            }
            for (flow, split) in tally.splits.drain(..) {
                trial.splits.entry(flow).or_insert(split);
            }
            link.trial = Some(trial);
        }
        link.gauge.disturb();
        let paths =
            loads.allowance.gauges.iter_mut().filter(|(path, _)| tally.changes.contains_key(&Some(**path)));
        paths.for_each(|(_, gauge)| gauge.disturb());
    }

    /// Runs `plan`, which names the obstacle in case it moves nothing, and reports the outcome.
    fn attempt(&mut self, action: Action, plan: fn(&mut Mover) -> Option<Obstacle>) {
        let load = self.mover.loads.own().load();
        let obstacle = plan(&mut self.mover);
        if self.mover.tally.flows > 0 {
            self.conclude(action, load);
        } else if matches!(action, Action::Activate | Action::Drain)
            && std::mem::replace(&mut self.mover.link.obstacle, obstacle) != obstacle
            && let Some(obstacle) = obstacle
        {
            self.report(load, EventKind::Blocked(obstacle));
        }
    }

    /// Moves what the backups carry more cheaply. A link that stays above its commit loses nothing, so it is not blocked.
    fn keep_commit(&mut self, limit: Rate) {
        let load = self.mover.loads.own().load();
        actions::activate(&mut self.mover);
        if self.mover.tally.flows > 0 {
            self.report(load, EventKind::OverCommit { limit });
            self.conclude(Action::Activate, load);
        }
    }

    fn conclude(&mut self, action: Action, load: f64) {
        self.begin_trial(action);
        self.report_move(action, load);
        self.back_off(action, load);
    }

    fn report(&mut self, load: f64, kind: EventKind) {
        self.events.push(self.mover.link.event(self.mover.now, load, kind));
    }

    fn report_move(&mut self, action: Action, load: f64) {
        let Mover { link, loads, tally, .. } = &mut self.mover;
        (link.streaks, link.obstacle) = (Streaks::default(), None);
        link.decisions += 1;
        let moved = EventKind::Moved {
            action,
            samples: match action {
                Action::Activate | Action::Withdraw => link.settings.high_samples,
                Action::Release => link.settings.low_samples,
                Action::Drain => 1,
            },
            rate: Rate::from_f64(tally.rate),
            flows: tally.flows,
            of: tally.of,
            paths: tally.paths.iter().copied().collect(),
            after: link.limits.utilisation(loads.own().load()),
        };
        self.report(load, moved);
    }

    /// A back-off delays only the kind of move that was undone. Taking traffic off a hot backup never waits.
    fn back_off(&mut self, action: Action, load: f64) {
        let (link, now) = (&mut *self.mover.link, self.mover.now);
        let (high_period, low_period) = (link.high_period(), link.low_period());
        let held = match action {
            Action::Activate => {
                link.demand_at_activation = load + link.window.means.diverted.as_f64();
                link.activation.made(now, high_period);
                link.release.undone(now, low_period, FORGIVEN_RELEASES).map(|hold| (Action::Release, hold))
            }
            Action::Withdraw => {
                // TCP has slowed down on the hot backup, and that it speeds up again at home is no new demand.
                let slowed_from = if self.is_checked { link.demand_at_activation } else { 0.0 };
                link.demand_at_hold = slowed_from.max(load + link.window.means.diverted.as_f64());
                let hold = link.activation.undone(now, high_period, FORGIVEN_WITHDRAWALS);
                if hold.is_some() {
                    link.caution = (link.caution + CAUTION_STEP * link.limits.capacity)
                        .min(MAX_CAUTION * link.limits.capacity);
                }
                if self.mover.tally.to_backup {
                    link.activation.made(now, high_period);
                }
                hold.map(|hold| (Action::Activate, hold))
            }
            Action::Release => {
                link.release.made(now, low_period);
                None
            }
            Action::Drain => None,
        };
        if let Some((action, hold)) = held {
            self.report(load, EventKind::BackedOff { action, hold });
        }
    }
}
