//! What a backup path really carries, and how much more it may be given.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::estimate::{Estimate, Retry};
use super::history::{History, LEAST_PERIODS, SEVERE_LOSS};
use super::link::{FULL, LinkGauge};
use crate::control::Delivery;
use crate::control::port::Port;
use crate::units::{LinkId, PathId, Rate, Share, Time};

/// How long a path that delivered nothing is left out of use, at first.
const FAILED_HOLD: Duration = Duration::from_secs(5);
/// How long a capacity is believed at first: with loss as its sign, and without.
const LOSSY_HOLD: Duration = Duration::from_secs(30);
const LOSSLESS_HOLD: Duration = Duration::from_secs(10);
/// An idle path may fail unseen, so it goes on trial again after this time.
const TRUST: Duration = Duration::from_secs(60);
/// A path that still loses packets at this share of its first measured capacity loses them at any load.
const FOLLOWED: f64 = 0.7;
/// Each step of a trial multiplies the traffic by this.
const WIDENING: f64 = 2.0;

/// The paths that have had traffic since they were declared.
pub(in crate::control) type PathGauges = BTreeMap<PathId, PathGauge>;

/// What the evidence says of a link or a backup path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verdict {
    /// It carries no traffic that gives feedback.
    #[default]
    Unknown,
    /// Traffic has just moved onto it, and the effect is being measured.
    OnTrial,
    /// Its connections make progress.
    Delivers,
    /// A link loses packets below its stated capacity, and no move has yet shown why.
    Suspected,
    /// It has less capacity than stated.
    Limited,
    /// Its connections timed out, or lost packets at any load. It is out of use.
    Failed,
}

/// The evidence of the last second or so, and what follows from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Measurement {
    pub verdict: Verdict,
    pub delivered: Rate,
    pub loss: Share,
    /// Sampled destinations that answer, and that have stopped answering.
    pub answering: u32,
    pub silent: u32,
    /// If it is known to be less than stated.
    pub capacity: Option<Rate>,
    /// How long until a limited or failed path is tried again.
    pub retry_in: Option<Duration>,
}

impl Measurement {
    pub(super) fn new(
        verdict: Verdict,
        history: &History,
        capacity: Option<Rate>,
        retry_in: Option<Duration>,
    ) -> Self {
        let (mean, latest) = (history.mean(LEAST_PERIODS + 1), history.latest());
        Self {
            verdict,
            delivered: Rate::from_f64(mean.delivered),
            loss: Share::new(mean.loss()),
            answering: latest.answering,
            silent: latest.silence.destinations,
            capacity,
            retry_in: retry_in.filter(|_| capacity.is_some() || verdict == Verdict::Failed),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(in crate::control) struct PathGauge {
    /// The path's own bottleneck, wherever that is. It is priced like a port, once it has a measured capacity.
    pub port: Port,
    /// The link whose traffic it last took.
    pub link: LinkId,
    pub(super) history: History,
    pub(super) estimate: Estimate,
    /// What it delivered when it got its present estimate, and whether traffic has left it since.
    first_found: f64,
    has_shed: bool,
    /// The most that it has carried without a sign of harm.
    proven: f64,
    last_used: Time,
    failure: Retry,
    is_failed: bool,
    /// It has failed, and has not answered since.
    is_suspect: bool,
}

impl PathGauge {
    /// Takes a period. `home` is the link whose traffic it carries, if any, and `room` is how much more its first port
    /// is stated to take. Returns how long it is to be out of use, if it has just failed.
    pub fn observe(
        &mut self,
        period: Delivery,
        now: Time,
        home: Option<&LinkGauge>,
        room: f64,
    ) -> Option<Duration> {
        self.history.push(period);
        self.is_failed &= now < self.failure.until;
        if !period.sent.is_zero() {
            self.last_used = now;
        } else if now - self.last_used > TRUST {
            self.proven = 0.0;
            self.is_suspect &= now - self.failure.until <= TRUST;
        }
        if home.is_some_and(|home| self.has_failed(home)) {
            return Some(self.fail(now, FAILED_HOLD));
        }
        match self.history.bottleneck(home.map_or(0.0, LinkGauge::usual_loss)) {
            Some(_) if Self::is_port_full(room, period.delivered()) => self.estimate.forget(),
            // A bottleneck would have kept its rate.
            Some(found)
                if self.estimate.rate().is_some()
                    && self.has_shed
                    && found.is_heavy
                    && found.delivered < FOLLOWED * self.first_found =>
            {
                return Some(self.fail(now, LOSSY_HOLD));
            }
            Some(found) => self.limit_to(found.delivered, now),
            None => self.estimate.recover(&self.history, now),
        }
        self.port.capacity = self.estimate.rate().unwrap_or(0.0);
        if !self.is_failed
            && self.history.recent(2).filter(|it| it.answering > it.silence.destinations).count() == 2
        {
            self.is_suspect = false;
            self.prove(self.history.mean(2).delivered);
        }
        None
    }

    fn fail(&mut self, now: Time, shortest: Duration) -> Duration {
        self.history.disturb();
        self.estimate.forget();
        (self.is_failed, self.is_suspect, self.has_shed) = (true, true, false);
        (self.proven, self.port.capacity) = (0.0, 0.0);
        self.failure.start(now, shortest)
    }

    fn has_failed(&self, home: &LinkGauge) -> bool {
        let (history, is_unproven) = (&self.history, self.proven == 0.0);
        // A connection that was already waiting for a timeout when it moved takes seconds to show two more.
        let is_unanswered = history.settled() >= LEAST_PERIODS
            && history.recent(LEAST_PERIODS + 1).all(|it| it.answering == 0)
            && history.latest().silence.connections > 0;
        let is_silent =
            history.is_silent(is_unproven || home.is_mostly_tcp()) || history.is_partly_silent(&home.history);
        let is_on_trial = is_unproven && (self.is_suspect || home.is_mostly_tcp());
        history.settled() > 0 && !home.is_silent() && (is_silent || (is_on_trial && is_unanswered))
    }

    /// Whether the stated capacity of its port explains that it delivers no more.
    pub(super) fn is_port_full(room: f64, delivered: f64) -> bool {
        room <= 0.03 * delivered
    }

    /// Takes what it delivers now for its capacity.
    pub(super) fn limit_to(&mut self, delivered: f64, now: Time) {
        if self.estimate.rate().is_none() {
            (self.first_found, self.has_shed) = (delivered, false);
        }
        let is_lossy = self.history.mean(LEAST_PERIODS).losses > 0;
        self.estimate.measure(delivered, now, if is_lossy { LOSSY_HOLD } else { LOSSLESS_HOLD });
        self.port.capacity = self.estimate.rate().unwrap_or(0.0);
        self.proven = self.port.capacity;
    }

    pub(super) fn prove(&mut self, rate: f64) {
        self.proven = self.proven.max(rate);
    }

    /// Notes a move of a link's flows that changes its traffic by `change`.
    pub fn shift(&mut self, link: LinkId, change: f64, now: Time) {
        // Only this router sends on it, so moves need no damping.
        self.port.local = true;
        self.has_shed |= change < 0.0;
        self.port.shift(change, now);
        (self.link, self.last_used) = (link, now);
    }

    /// Notes that traffic has moved to it or from it.
    pub fn disturb(&mut self) {
        self.history.disturb();
    }

    /// Whether it may take `change` more. A trial begins with the rate `first`, and only with a `lump` goes beyond its limit.
    pub fn admits(&self, change: f64, lump: bool, first: f64) -> bool {
        let after = self.port.load() + change;
        let Delivery { answering, silence, .. } = self.history.latest();
        match self.estimate.rate() {
            // A path that is failing looks as if it had room.
            _ if silence.connections > 1 && silence.destinations >= answering => false,
            Some(capacity) => {
                after <= FULL * capacity && self.history.mean(LEAST_PERIODS).loss() < SEVERE_LOSS
            }
            None => {
                let limit = self.limit(first);
                let has_begun = self.port.pending() >= limit / 4.0;
                (after <= limit && !(has_begun && self.is_suspect)) || (lump && !has_begun)
            }
        }
    }

    /// How much more its trial lets it take, if that begins with the rate `first`.
    pub fn next_step(&self, first: f64) -> f64 {
        let limit = self.limit(first);
        (limit - self.port.load()).max(limit / 4.0)
    }

    fn limit(&self, first: f64) -> f64 {
        first.max(WIDENING * self.proven)
    }

    pub fn connection_rate(&self) -> f64 {
        self.history.connection_rate()
    }

    pub fn is_proven(&self) -> bool {
        self.proven > 0.0
    }

    pub fn is_failed(&self) -> bool {
        self.is_failed
    }

    pub fn is_suspect(&self) -> bool {
        self.is_suspect
    }

    /// `stated` is what its first port leaves to it.
    pub fn news(&mut self, stated: f64) -> Option<Option<Rate>> {
        self.estimate.news(stated).filter(|_| !self.is_failed)
    }

    pub fn measurement(&self, stated: f64, is_on_trial: bool, now: Time) -> Measurement {
        let capacity = self.estimate.shown(stated);
        let (verdict, until) = match capacity {
            _ if self.is_failed => (Verdict::Failed, Some(self.failure.until)),
            Some(_) => (Verdict::Limited, self.estimate.expires()),
            None if is_on_trial => (Verdict::OnTrial, None),
            None if self.history.recent(LEAST_PERIODS).any(|it| it.answering > 0) => {
                (Verdict::Delivers, None)
            }
            None => (Verdict::Unknown, None),
        };
        Measurement::new(verdict, &self.history, capacity, until.map(|at| at - now))
    }
}
