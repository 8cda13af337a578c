//! Checking that a move helped.
//!
//! The buckets that moved and those that stayed are random samples of the same connections. So a place that has
//! been given traffic should deliver that much more, and its connections should be no slower than the others.

use std::collections::BTreeMap;
use std::time::Duration;

use super::history::{History, LEAST_PERIODS, Mean, SEVERE_LOSS};
use super::link::LinkGauge;
use super::path::{PathGauge, PathGauges};
use crate::control::split::Place;
use crate::control::{Action, Split};
use crate::units::{FlowId, PathId, Time};

/// Moves are added up until they give a place this share of what it had, since less would be lost in the noise.
const MEASURABLE: f64 = 0.2;
/// Nor is a move of this share of all traffic worth waiting for.
const NEGLIGIBLE: f64 = 0.005;
/// After this time, other changes of the traffic hide the effect.
const LIFETIME: Duration = Duration::from_secs(10);
/// The longest wait for connections that are still speeding up, or that have begun to time out.
const PATIENCE: Duration = Duration::from_secs(4);
/// A place must deliver this share of what it was given.
const ARRIVED: f64 = 0.5;
/// The total must not fall by this share of what moved.
const FALLEN: f64 = 0.3;
/// Connections with less than this share of their former rate are worse off.
const SLOWER: f64 = 0.75;
/// Loss has not ended while it is this share of what it was.
const SAME_LOSS: f64 = 0.4;
/// The losses that a link's former loss must lead one to expect, before their absence or presence is believed.
const EXPECTED_LOSSES: f64 = 12.0;

pub(in crate::control) enum Outcome {
    /// No further move is to be made yet.
    Waiting,
    /// It is too small to judge, and further moves may add to it.
    Open,
    Passed,
    /// These places did not deliver what they were given.
    Harmful(Vec<Place>),
    /// The link loses as much as before, and nothing more arrives.
    Useless,
}

/// Moves of one kind that have yet to be judged.
#[derive(Clone, Debug)]
pub(in crate::control) struct Trial {
    action: Action,
    began: Time,
    moved_at: Time,
    /// The loss for which the link was suspected when the first move was made.
    suspicion: Option<f64>,
    /// Each place that has gained or lost traffic: how much, and what it delivered before.
    places: BTreeMap<Place, (f64, Mean)>,
    /// What each flow's split was before.
    pub splits: BTreeMap<FlowId, Split>,
}

impl Trial {
    pub fn new(action: Action, link: &LinkGauge, now: Time) -> Self {
        let suspicion = link.suspicion.filter(|_| action == Action::Activate);
        Self {
            action,
            began: now,
            moved_at: now,
            suspicion,
            places: BTreeMap::new(),
            splits: BTreeMap::new(),
        }
    }

    pub fn action(&self) -> Action {
        self.action
    }

    /// Adds a move that has just changed the traffic of `place`.
    pub fn add(&mut self, place: Place, change: f64, link: &LinkGauge, paths: &PathGauges, now: Time) {
        let before = || history_of(place, link, paths).map(History::level).unwrap_or_default();
        self.places.entry(place).or_insert_with(|| (0.0, before())).0 += change;
        self.moved_at = now;
    }

    /// The places that were given traffic, each with its rate.
    pub fn gains(&self) -> impl Iterator<Item = (Place, f64)> {
        self.places
            .iter()
            .filter(|(_, (change, _))| *change > 0.0)
            .map(|(&place, &(change, _))| (place, change))
    }

    /// Judges it once the evidence allows, and corrects the gauges. `room` is what a path's first port is stated to have left.
    pub fn judge(
        &self,
        link: &mut LinkGauge,
        paths: &mut PathGauges,
        room: impl Fn(PathId) -> f64,
        now: Time,
    ) -> Outcome {
        let least = NEGLIGIBLE * self.places.values().map(|(_, before)| before.delivered).sum::<f64>();
        let is_measurable =
            |&(place, gain): &(Place, f64)| gain >= least.max(MEASURABLE * self.places[&place].1.delivered);
        if !self.gains().any(|it| is_measurable(&it)) {
            return if now - self.began > LIFETIME { Outcome::Passed } else { Outcome::Open };
        }
        let is_patient = now - self.moved_at < PATIENCE;
        let is_unsettled = |(place, gain)| {
            history_of(place, link, paths).is_none_or(|it| self.is_unsettled(place, gain, it))
        };
        let awaits_answer = |(place, _): (Place, f64)| {
            link.has_tcp() && place.and_then(|id| paths.get(&id)).is_some_and(|path| !path.is_proven())
        };
        let is_waiting = self.gains().any(|it| is_unsettled(it) || awaits_answer(it));
        if link.history.settled() < LEAST_PERIODS || (is_patient && is_waiting) {
            return if now - self.moved_at > LIFETIME { Outcome::Passed } else { Outcome::Waiting };
        }

        let change = self.change(link, paths);
        let mut harmful = Vec::new();
        for (place, gain) in self.gains().filter(is_measurable) {
            let Some(history) = history_of(place, link, paths) else { continue };
            let delivered = history.mean(LEAST_PERIODS).delivered;
            let has_feedback =
                history.recent(history.settled() + 1).any(|it| it.answering > 0 || it.packets > 0);
            let is_stuck = link.is_mostly_tcp() && self.is_stuck(place, gain, history, &change);
            match place.and_then(|id| Some((id, paths.get_mut(&id)?))) {
                None if is_stuck => link.limit_to(delivered, now),
                None => continue,
                Some((_, path)) if !has_feedback => {
                    path.prove(self.places[&place].1.sent + gain);
                    continue;
                }
                Some((id, path)) if is_stuck && !PathGauge::is_port_full(room(id), delivered) => {
                    path.limit_to(delivered, now);
                }
                Some(_) => continue,
            }
            harmful.push(place);
        }
        if harmful.is_empty() { self.test_suspicion(link, &change, now) } else { Outcome::Harmful(harmful) }
    }

    /// Whether its connections are still speeding up, or may be timing out.
    fn is_unsettled(&self, place: Place, gain: f64, history: &History) -> bool {
        let (latest, mean) = (history.latest(), history.mean(LEAST_PERIODS).delivered);
        let is_short = mean - self.places[&place].1.delivered < (1.0 - FALLEN) * gain;
        let is_rising =
            history.recent(LEAST_PERIODS).last().is_some_and(|it| latest.delivered() > 1.1 * it.delivered());
        let has_stopped = latest.answering == 0 && history.recent(2 * LEAST_PERIODS).any(|it| it.packets > 0);
        (is_short && (is_rising || has_stopped)) || (latest.answering == 0 && latest.silence.connections > 0)
    }

    /// Whether a place has not delivered what it was given, to the cost of the connections that moved.
    fn is_stuck(&self, place: Place, gain: f64, history: &History, change: &Change) -> bool {
        let after = history.mean(LEAST_PERIODS);
        let is_slower = after.connection_rate < SLOWER * change.connection_rate;
        let has_total_fallen = change.total() < -FALLEN * change.moved;
        let has_demand_ended = change.left < -1.5 * change.moved - 0.1 * change.had;
        let is_short = after.delivered - self.places[&place].1.delivered < ARRIVED * gain;
        let (is_worse, is_steady) = (is_slower && has_total_fallen, history.is_steady(LEAST_PERIODS));
        let is_level = is_steady && (is_worse || (is_short && (is_slower || has_total_fallen)));
        let is_harmed = match history.mean(history.settled()).losses {
            // Then the traffic may just have been a burst. A deep buffer shows in the highest rate so far.
            0 => place.is_some() && is_level && history.is_at_peak(LEAST_PERIODS),
            _ => is_level || is_worse,
        };
        is_harmed && !has_demand_ended && history.recent(LEAST_PERIODS).all(|it| it.answering > 0)
    }

    /// A bottleneck on the link shows in one of three ways: more arrives, the link fills up again, or its loss falls.
    fn test_suspicion(&self, link: &mut LinkGauge, change: &Change, now: Time) -> Outcome {
        let Some(before) = self.suspicion.filter(|&loss| link.suspicion == Some(loss)) else {
            return Outcome::Passed;
        };
        if change.arrived < ARRIVED * change.moved {
            // Too little has left the link to tell.
            return Outcome::Passed;
        }
        if change.total() < ARRIVED * change.moved && change.left < -ARRIVED * change.moved {
            // Senders that lose this much have far more to send than a small move makes room for.
            // But if they lose as much on the backup, the cause lies beyond both paths.
            if before > SEVERE_LOSS
                && change.moved < MEASURABLE * change.had
                && change.loss < SAME_LOSS * before
            {
                return Outcome::Passed;
            }
            let after = link.history.mean(link.history.settled());
            let is_known = f64::from(after.packets) * before >= EXPECTED_LOSSES
                && link.history.settled() >= 2 * LEAST_PERIODS;
            if !is_known && now - self.moved_at < LIFETIME {
                return Outcome::Waiting;
            }
            if after.loss() > SAME_LOSS * before {
                link.refute(after.loss().max(before), now);
                return Outcome::Useless;
            }
        }
        link.suspicion = None;
        Outcome::Passed
    }

    fn change(&self, link: &LinkGauge, paths: &PathGauges) -> Change {
        let mut sum = Change::default();
        for (&place, &(change, before)) in &self.places {
            let after = history_of(place, link, paths).map(|it| it.mean(it.settled())).unwrap_or_default();
            if change > 0.0 {
                sum.moved += change;
                sum.loss = sum.loss.max(after.loss());
                sum.arrived += after.delivered - before.delivered;
            } else {
                sum.had += before.delivered;
                sum.left += after.delivered - before.delivered;
                sum.connection_rate = sum.connection_rate.max(before.connection_rate);
            }
        }
        sum
    }
}

/// What the moves have done, in bits a second.
#[derive(Default)]
struct Change {
    moved: f64,
    /// The change in what is delivered by the places that got traffic.
    arrived: f64,
    /// The highest share that one of them loses.
    loss: f64,
    /// The same for the places that gave it up.
    left: f64,
    /// What those delivered before, and the rate of their connections.
    had: f64,
    connection_rate: f64,
}

impl Change {
    /// A fall beyond what was moved has another cause.
    fn total(&self) -> f64 {
        self.arrived + self.left.max(-self.moved)
    }
}

fn history_of<'a>(place: Place, link: &'a LinkGauge, paths: &'a PathGauges) -> Option<&'a History> {
    place.map_or(Some(&link.history), |path| Some(&paths.get(&path)?.history))
}
