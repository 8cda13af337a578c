//! What a backup path really carries, and how much more it may be given.

use std::collections::BTreeMap;
use std::time::Duration;

use super::estimate::{Estimate, Retry};
use super::history::{History, LEAST_PERIODS, SEVERE_LOSS};
use super::link::{FULL, LinkGauge};
use super::measurement::{Measurement, Verdict};
use crate::control::port::Port;
use crate::control::{Delivery, Failure};
use crate::units::{LinkId, PathId, Rate, Time};

/// How long a path that delivered nothing is left out of use, at first.
const FAILED_HOLD: Duration = Duration::from_secs(5);
/// How long a capacity is believed at first: with loss as its sign, and without.
const LOSSY_HOLD: Duration = Duration::from_secs(30);
const LOSSLESS_HOLD: Duration = Duration::from_secs(10);
/// The same for one that resets connections. Each try costs a connection, but the first may have ended by itself.
const RESET_HOLDS: [Duration; 3] = [FAILED_HOLD, Duration::from_secs(60), Duration::from_secs(3600)];
/// A port's other traffic must not lose this share of what a path delivers.
const HARM_TO_OTHERS: f64 = 0.25;
/// The share of the peak of that traffic which is remembered from one period to the next.
const OTHERS_KEPT: f64 = 0.995;
/// An idle path may fail unseen, so it goes on trial again after this time.
const TRUST: Duration = Duration::from_secs(60);
/// A path that still loses packets at this share of its first measured capacity loses them at any load.
const FOLLOWED: f64 = 0.7;
/// Each step of a trial multiplies the traffic by this.
const WIDENING: f64 = 2.0;
/// The same near a capacity that was measured before.
const WARY_WIDENING: f64 = 1.4;

/// The paths that have had traffic since they were declared.
pub(in crate::control) type PathGauges = BTreeMap<PathId, PathGauge>;

/// The port by which a path leaves, in bits a second.
#[derive(Clone, Copy, Debug)]
pub(in crate::control) struct FirstPort {
    /// How much more it is stated to take.
    pub room: f64,
    /// What it carries besides the path.
    pub others: f64,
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
    /// The recent peak of its first port's other traffic.
    others: f64,
    /// The busy connections that have survived a move onto it, less those that were reset.
    survivors: i64,
    /// How many times in a row it has failed for that.
    failures_by_reset: usize,
    last_used: Time,
    failure: Retry,
    is_failed: bool,
    /// It has failed, and has not answered since.
    is_suspect: bool,
}

impl PathGauge {
    /// Takes a period. `home` is the link whose traffic it carries, if any. If it has just failed, it returns why, and how
    /// long it is to be out of use.
    pub fn observe(
        &mut self,
        period: Delivery,
        now: Time,
        home: Option<&LinkGauge>,
        port: FirstPort,
    ) -> Option<(Failure, Duration)> {
        self.history.push(period);
        self.is_failed &= now < self.failure.until;
        self.others = port.others.max(OTHERS_KEPT * self.others);
        self.survivors += i64::from(period.arrivals.survived) - i64::from(period.arrivals.reset);
        if !period.sent.is_zero() {
            self.last_used = now;
        } else if now - self.last_used.max(self.failure.until) > TRUST {
            (self.proven, self.first_found, self.survivors, self.is_suspect) = (0.0, 0.0, 0, false);
        }
        if let Some(cause) = home.and_then(|home| self.failure(home, port)) {
            return Some((cause, self.fail(cause, now)));
        }
        match self.history.bottleneck(home.map_or(0.0, LinkGauge::usual_loss)) {
            Some(_) if Self::is_port_full(port.room, period.delivered()) => self.estimate.forget(),
            Some(found) => self.limit_to(found.delivered, now),
            None => self.estimate.recover(&mut self.history, now),
        }
        self.port.capacity = self.estimate.rate().unwrap_or(0.0);
        let answers = self.history.recent(2).filter(|it| it.answering > it.silence.destinations);
        if !self.is_failed && answers.count() == 2 {
            self.is_suspect = false;
            self.prove(self.history.mean(2).delivered);
        }
        if period.arrivals.survived > 0 && self.survivors > 0 {
            self.failures_by_reset = 0;
        }
        None
    }

    fn failure(&self, home: &LinkGauge, port: FirstPort) -> Option<Failure> {
        let heavy = |background| self.history.bottleneck(background).filter(|found| found.is_heavy);
        // A bottleneck would have kept its rate.
        let is_lossy = self.estimate.rate().is_some()
            && self.has_shed
            && heavy(home.usual_loss()).is_some_and(|found| found.delivered < FOLLOWED * self.first_found);
        // The port's other traffic loses as much as this does. If it is TCP, it slows down instead.
        let is_crowded = || {
            heavy(0.0).is_some_and(|found| {
                let lost = if found.loss > SEVERE_LOSS { found.loss * port.others } else { 0.0 };
                let slowed =
                    if port.others < FOLLOWED * self.others { self.others - port.others } else { 0.0 };
                lost + slowed > HARM_TO_OTHERS * found.delivered
            })
        };
        let causes = [
            (self.survivors < 0, Failure::Resets),
            (self.is_silent(home), Failure::Silent),
            (is_lossy, Failure::Lossy),
            (is_crowded(), Failure::Crowded),
        ];
        causes.into_iter().find(|&(holds, _)| holds).map(|(_, cause)| cause)
    }

    fn is_silent(&self, home: &LinkGauge) -> bool {
        let (history, settled) = (&self.history, self.history.settled());
        let is_on_trial = !self.is_proven() && (self.is_suspect || home.is_mostly_tcp());
        let is_unanswered = history.recent(settled + 1).all(|it| it.answering == 0)
            && (history.unanswered(1).0 > 0.0
                || (settled >= LEAST_PERIODS && history.latest().silence.connections > 0)
                // A connection that was waiting for a timeout when it moved may send nothing for seconds.
                || (settled > LEAST_PERIODS + 1 && home.has_tcp() && (self.is_suspect || history.mean(settled + 1).packets > 0)));
        let has_stopped = history.is_silent(!self.is_proven() || home.is_mostly_tcp());
        settled > 0
            && !home.is_silent()
            && (has_stopped || history.is_partly_silent(&home.history) || (is_on_trial && is_unanswered))
    }

    fn fail(&mut self, cause: Failure, now: Time) -> Duration {
        self.history = History::default();
        self.estimate.forget();
        (self.is_failed, self.is_suspect, self.has_shed) = (true, true, false);
        (self.proven, self.port.capacity, self.survivors) = (0.0, 0.0, 0);
        let shortest = match cause {
            Failure::Silent => FAILED_HOLD,
            Failure::Lossy | Failure::Crowded => LOSSY_HOLD,
            Failure::Resets => {
                self.failures_by_reset += 1;
                RESET_HOLDS[self.failures_by_reset.min(RESET_HOLDS.len()) - 1]
            }
        };
        self.failure.start(now, shortest)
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
            Some(capacity) => after <= FULL * capacity && !self.is_losing(),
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
        match self.proven {
            proven if proven > 0.0 && self.is_near_old_limit() => WARY_WIDENING * proven,
            proven => first.max(WIDENING * proven),
        }
    }

    fn is_near_old_limit(&self) -> bool {
        self.proven < WIDENING * self.first_found
    }

    pub fn is_losing(&self) -> bool {
        self.history.mean(LEAST_PERIODS).loss() >= SEVERE_LOSS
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

    /// Whether it has failed or been limited lately, so that even traffic without feedback must come in steps.
    pub fn is_doubtful(&self) -> bool {
        self.is_suspect || self.is_near_old_limit()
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
