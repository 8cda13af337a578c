//! What a link really carries.
//!
//! Loss on a link may come from a bottleneck, or be there at any load. Only a move can tell: until one has helped, a
//! measured capacity is a suspicion.

use std::time::Duration;

use super::estimate::{Estimate, Retry};
use super::history::{History, LEAST_PERIODS, SEVERE_LOSS, STEADY};
use super::measurement::{Measurement, Verdict};
use crate::control::Delivery;
use crate::units::{Rate, Time};

/// How long a capacity is believed after its bottleneck last showed, at first.
const HOLD: Duration = Duration::from_secs(30);
/// How long light loss that no move lessened is taken for the background.
const BACKGROUND_HOLD: Duration = Duration::from_secs(30 * 60);
/// A link that delivers this share of a capacity has that capacity.
const AS_STATED: f64 = 0.97;
/// From this share of its measured capacity a link counts as full, since the measurement is no more exact.
pub(super) const FULL: f64 = 0.9;
/// A link with this share of TCP has its moves checked.
const MOSTLY_TCP: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub(in crate::control) struct LinkGauge {
    pub(super) history: History,
    pub(super) estimate: Estimate,
    /// The loss from which the capacity was concluded, until a move has tested that.
    pub(super) suspicion: Option<f64>,
    /// The capacity when it was last a new one.
    first_found: f64,
    background: Background,
}

/// The loss that a link has at any load.
#[derive(Clone, Copy, Debug, Default)]
struct Background {
    loss: f64,
    /// What the link delivered when it was suspected for that loss.
    rate: f64,
    /// Until when it is believed.
    retry: Retry,
}

impl Background {
    /// The same loss at another rate shows again that no bottleneck causes it.
    fn follow(&mut self, history: &History, now: Time) {
        let recent = history.mean(4 * LEAST_PERIODS);
        if now >= self.retry.until {
            self.loss = 0.0;
        } else if recent.loss() >= self.loss / 2.0
            && (recent.delivered - self.rate).abs() > 2.0 * STEADY * self.rate
        {
            self.retry.extend(now);
        }
    }
}

impl LinkGauge {
    /// Takes a period. `can_move` says whether a move could test a suspicion, and `is_diverting` whether one has been made.
    pub fn observe(&mut self, period: Delivery, now: Time, stated: f64, can_move: bool, is_diverting: bool) {
        self.history.push(period);
        self.background.follow(&self.history, now);
        match self.history.bottleneck(self.background.loss).filter(|found| found.is_heavy || can_move) {
            Some(found) if found.delivered >= AS_STATED * stated => self.estimate.forget(),
            Some(found) => {
                let was_known = self.estimate.rate().is_some();
                self.estimate.measure(found.delivered, now, HOLD);
                // A bottleneck keeps its rate when traffic leaves. Loss that follows the rate down has another cause.
                let rate = self.estimate.rate().unwrap_or(stated);
                if !was_known || rate < (1.0 - STEADY) * self.first_found {
                    self.history.keep(found.periods);
                    self.first_found = rate;
                    self.suspicion = (!found.is_local && rate < FULL * stated).then_some(found.loss);
                }
            }
            // A link that has died looks empty, and must not get its traffic back.
            None if is_diverting && self.has_died() => {
                self.estimate.measure(period.delivered(), now, HOLD);
                self.suspicion = None;
            }
            None => {
                if self.is_full() && period.losses > 0 {
                    self.estimate.renew(now);
                }
                self.estimate.recover(&mut self.history, now);
            }
        }
        self.suspicion = self.suspicion.filter(|_| self.estimate.rate().is_some());
    }

    /// The capacity to decide by. A link that is full has no room, however its load wavers.
    pub fn capacity(&self) -> Option<f64> {
        let load = if self.is_full() { self.history.latest().sent.as_f64() } else { f64::INFINITY };
        self.estimate.rate().map(|rate| rate.min(load))
    }

    fn has_died(&self) -> bool {
        self.history.recent(LEAST_PERIODS).all(|it| it.answering == 0) && self.history.is_silent(false)
    }

    fn is_full(&self) -> bool {
        self.estimate.rate().is_some_and(|rate| self.history.latest().sent.as_f64() >= FULL * rate)
    }

    pub fn has_evidence(&self) -> bool {
        self.history.recent(1).next().is_some()
    }

    pub fn has_tcp(&self) -> bool {
        self.history.recent(2).any(|period| period.answering > 0)
    }

    pub fn is_mostly_tcp(&self) -> bool {
        self.history.recent(2).any(|period| period.tcp.as_f64() >= MOSTLY_TCP)
    }

    pub fn connection_rate(&self) -> f64 {
        self.history.connection_rate()
    }

    /// Whether its moves have an effect that can be checked.
    pub fn has_feedback(&self) -> bool {
        self.is_mostly_tcp() || self.suspicion.is_some()
    }

    /// Whether its own connections time out as well, so that a backup is not to blame.
    pub fn is_silent(&self) -> bool {
        let latest = self.history.latest();
        latest.answering == 0 && latest.silence.connections > 0
    }

    /// The loss that may be the destinations' own, and so is no sign against a backup.
    pub fn usual_loss(&self) -> f64 {
        self.history.mean(2 * LEAST_PERIODS).loss().min(SEVERE_LOSS).max(self.background.loss)
    }

    /// Notes that traffic has moved to it or from it.
    pub fn disturb(&mut self) {
        self.history.disturb();
    }

    /// Takes `loss` to be there at any load, and the capacity to be as stated.
    pub(super) fn refute(&mut self, loss: f64, now: Time) {
        // A mistake about severe loss is costly.
        self.background.retry.start(now, if loss > SEVERE_LOSS { HOLD } else { BACKGROUND_HOLD });
        (self.background.loss, self.background.rate, self.suspicion) = (loss, self.first_found, None);
        self.estimate.forget();
    }

    /// Takes what it delivers now for its capacity.
    pub(super) fn limit_to(&mut self, delivered: f64, now: Time) {
        self.estimate.measure(delivered, now, HOLD);
        (self.first_found, self.suspicion) = (delivered, None);
    }

    pub fn news(&mut self, stated: f64) -> Option<Option<Rate>> {
        self.estimate.news(stated)
    }

    pub fn measurement(&self, stated: f64, now: Time) -> Measurement {
        let capacity = self.estimate.shown(stated);
        let verdict = match capacity {
            Some(_) if self.suspicion.is_some() => Verdict::Suspected,
            Some(_) => Verdict::Limited,
            None if self.history.recent(LEAST_PERIODS).any(|it| it.answering > 0) => Verdict::Delivers,
            None => Verdict::Unknown,
        };
        Measurement::new(verdict, &self.history, capacity, self.estimate.expires().map(|at| at - now))
    }
}
