//! The latest periods of evidence for a link or a path, and whether they show a bottleneck.

use std::collections::VecDeque;

use crate::control::{Arrivals, Delivery};

/// Eight seconds by default. A deep buffer drops only a packet or two a second.
const PERIODS: usize = 32;
/// A path with little traffic takes longer still to show even heavy loss.
const KEPT_PERIODS: usize = 4 * PERIODS;
/// The fewest periods from which anything is concluded.
pub(super) const LEAST_PERIODS: usize = 3;
/// Loss above this is heavy. Sound paths across the Internet lose up to about half as much.
const HEAVY_LOSS: f64 = 0.02;
/// Loss above this is seldom anything but congestion.
pub(super) const SEVERE_LOSS: f64 = 0.04;
/// A count of losses is taken to be this many standard errors too high.
const STANDARD_ERRORS: f64 = 3.0;
/// Light loss needs this many losses and periods.
const LIGHT_LOSSES: u32 = 12;
const LIGHT_PERIODS: usize = 8;
/// For a sender that loss holds back, the square of its window times the rate of losses is about 1.5 (Mathis et al.,
/// 1997). Far below that, the senders have no more to send.
const HELD_BACK: f64 = 0.5;
/// A bottleneck delivers a steady rate: one within this share of its mean.
pub(super) const STEADY: f64 = 0.15;
/// The share of new connections that is too many to go unanswered by chance.
const MANY_SILENT: f64 = 0.25;

/// Sums and means over some periods. Rates are in bits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mean {
    pub sent: f64,
    pub delivered: f64,
    pub connection_rate: f64,
    pub packets: u32,
    pub losses: u32,
    in_flight: u32,
}

impl Mean {
    fn of<'a>(periods: impl Iterator<Item = &'a Delivery> + Clone) -> Self {
        let count = periods.clone().count().max(1) as f64;
        periods.fold(Self::default(), |sum, period| Self {
            sent: sum.sent + period.sent.as_f64() / count,
            delivered: sum.delivered + period.delivered() / count,
            connection_rate: sum.connection_rate + period.connection_rate.as_f64() / count,
            packets: sum.packets.saturating_add(period.packets),
            losses: sum.losses.saturating_add(period.losses),
            in_flight: sum.in_flight.saturating_add(period.in_flight),
        })
    }

    pub fn loss(&self) -> f64 {
        if self.sent > 0.0 { 1.0 - self.delivered / self.sent } else { 0.0 }
    }

    /// The loss that chance does not explain.
    fn least_loss(&self) -> f64 {
        self.loss() * (1.0 - STANDARD_ERRORS / f64::from(self.losses.max(1)).sqrt())
    }

    fn holds_senders_back(&self) -> bool {
        let window = f64::from(self.in_flight) / f64::from(self.losses);
        window * window * f64::from(self.losses) >= HELD_BACK * f64::from(self.packets)
    }
}

/// Signs that a path is at its capacity.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bottleneck {
    pub delivered: f64,
    pub loss: f64,
    /// Whether the signs are stronger than the loss of an idle path could be.
    pub is_heavy: bool,
    /// Whether it is this router's own queue, which leaves no doubt.
    pub is_local: bool,
    /// The latest periods, which show it.
    pub periods: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct History {
    /// Newest first.
    periods: VecDeque<Delivery>,
    since_move: usize,
}

impl History {
    pub fn push(&mut self, period: Delivery) {
        self.periods.truncate(KEPT_PERIODS - 1);
        self.periods.push_front(period);
        self.since_move = KEPT_PERIODS.min(self.since_move + 1);
    }

    /// Notes that traffic has moved to it or from it.
    pub fn disturb(&mut self) {
        self.since_move = 0;
    }

    /// Notes that only the latest `periods` show its present capacity.
    pub fn keep(&mut self, periods: usize) {
        self.since_move = self.since_move.min(periods + 1);
    }

    /// How many periods show the effect of the last move. The first does not: it has the retransmissions of earlier losses.
    pub fn settled(&self) -> usize {
        self.since_move.saturating_sub(1)
    }

    pub fn latest(&self) -> Delivery {
        self.periods.front().copied().unwrap_or_default()
    }

    pub fn recent(&self, periods: usize) -> impl Iterator<Item = &Delivery> + Clone {
        self.periods.iter().take(periods)
    }

    pub fn mean(&self, periods: usize) -> Mean {
        Mean::of(self.recent(periods))
    }

    /// The mean of the latest periods at the present level: those since the last move or surge.
    pub fn level(&self) -> Mean {
        let latest = self.latest().sent.as_f64();
        let is_alike = |it: &&Delivery| (it.sent.as_f64() - latest).abs() <= 2.0 * STEADY * latest;
        Mean::of(self.recent(self.settled().clamp(1, LIGHT_PERIODS)).take_while(is_alike))
    }

    /// The rate of a typical connection since the last move.
    pub fn connection_rate(&self) -> f64 {
        self.mean(self.settled().clamp(1, LIGHT_PERIODS)).connection_rate
    }

    /// Whether the latest period, and three in four of these, delivered about their mean.
    pub fn is_steady(&self, periods: usize) -> bool {
        let mean = self.mean(periods).delivered;
        let is_near = |it: &Delivery| (it.delivered() - mean).abs() <= STEADY * mean;
        is_near(&self.latest()) && self.recent(periods).filter(|it| !is_near(it)).count() * 4 <= periods
    }

    /// Whether no earlier periods have delivered clearly more than these.
    pub fn is_at_peak(&self, periods: usize) -> bool {
        let mean_from = |first| Mean::of(self.periods.iter().skip(first).take(periods)).delivered;
        (1..=self.periods.len().min(PERIODS).saturating_sub(periods))
            .all(|first| mean_from(first) <= (1.0 + 2.0 * STEADY) * mean_from(0))
    }

    /// Looks at the fewest periods that can tell. Loss up to twice the `background` is no sign.
    pub fn bottleneck(&self, background: f64) -> Option<Bottleneck> {
        let spans = std::iter::successors(Some(LEAST_PERIODS), |periods| Some(periods + periods.div_ceil(4)));
        spans.take_while(|&periods| periods <= self.settled()).find_map(|periods| {
            let mean = self.mean(periods);
            let is_local = periods == LEAST_PERIODS && self.recent(periods).all(|it| it.is_queued);
            let is_heavy = is_local || mean.least_loss() > HEAVY_LOSS.max(1.5 * background);
            let is_light = || {
                mean.losses >= LIGHT_LOSSES
                    && (LIGHT_PERIODS..=PERIODS).contains(&periods)
                    && mean.loss() > 2.0 * background
                    && mean.holds_senders_back()
                    && self.is_steady(periods)
            };
            let shows = is_local || ((is_heavy || is_light()) && self.loses_throughout(periods, mean.losses));
            let delivered = || if is_local { mean.delivered } else { self.capacity(periods) };
            shows.then(|| Bottleneck {
                delivered: delivered(),
                loss: mean.loss(),
                is_heavy,
                is_local,
                periods,
            })
        })
    }

    /// The upper quartile of what was delivered under loss. Bursts leave a bottleneck idle for a part of most periods,
    /// so it takes more of them to find one that was full.
    fn capacity(&self, periods: usize) -> f64 {
        let periods =
            if self.is_steady(periods) { periods } else { periods.max(self.settled().min(PERIODS)) };
        let mut rates: Vec<f64> =
            self.recent(periods).filter(|it| it.losses > 0).map(Delivery::delivered).collect();
        rates.sort_unstable_by(f64::total_cmp);
        rates[rates.len() * 3 / 4]
    }

    /// One burst of loss, such as the end of a slow start, is no bottleneck. Nor is loss that has ended.
    fn loses_throughout(&self, periods: usize, losses: u32) -> bool {
        let third = periods / 3;
        let oldest = Mean::of(self.recent(periods).skip(periods - third));
        self.recent(periods).filter(|it| it.losses > 0).count() >= LEAST_PERIODS
            && [oldest, self.mean(third)].iter().all(|part| part.losses >= losses.div_ceil(10))
            && self.mean(third.div_ceil(2).max(2)).losses > 0
    }

    /// Whether all that is sent seems to vanish. `is_suspect` says that one destination is evidence enough.
    pub fn is_silent(&self, is_suspect: bool) -> bool {
        let Delivery { answering, silence, .. } = self.latest();
        let is_path = is_suspect || silence.destinations > 1 || silence.answering_elsewhere > 0;
        // A connection that wakes up looks alive until its first timeout.
        let is_sudden = silence.connections >= 3 && silence.destinations >= answering.saturating_mul(3);
        is_path && (is_sudden || (answering == 0 && silence.timeouts >= 2))
    }

    /// Whether many of the connections that come to it get no answer: many more than on the `other` path, which has the
    /// same clients.
    pub fn is_partly_silent(&self, other: &Self) -> bool {
        let (unanswered, share) = self.unanswered(self.since_move.clamp(LEAST_PERIODS, PERIODS));
        // Under heavy congestion some connections time out again and again, while the others lose many packets.
        let is_congested = self.mean(LIGHT_PERIODS).loss() > SEVERE_LOSS;
        unanswered > 2.0 && share >= MANY_SILENT.max(3.0 * other.unanswered(PERIODS).1) && !is_congested
    }

    /// How many new connections have had no answer, and their share.
    pub fn unanswered(&self, periods: usize) -> (f64, f64) {
        let sum = |count: fn(&Arrivals) -> u32| {
            self.recent(periods).map(|it| f64::from(count(&it.arrivals))).sum::<f64>()
        };
        let unanswered = sum(|it| it.unanswered);
        (unanswered, unanswered / (unanswered + sum(|it| it.answered) + sum(|it| it.survived)).max(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{Rate, Share};

    /// Periods of 250 packets, each with so many losses at this window.
    fn history(window: u32, losses: impl IntoIterator<Item = u32>) -> History {
        let mut history = History::default();
        for losses in losses {
            let (sent, loss) = (Rate::from_mbps(12), Share::new(f64::from(losses) / 250.0));
            let in_flight = window * losses;
            history.push(Delivery { sent, loss, packets: 250, losses, in_flight, ..Delivery::default() });
        }
        history
    }

    #[test]
    fn capacity_is_what_is_delivered_under_heavy_loss() {
        let found = history(2, [25; 4]).bottleneck(0.0).unwrap();
        assert!(found.is_heavy && (found.delivered - 10.8e6).abs() < 1e3, "{found:?}");
        assert!(history(2, [25; 4]).bottleneck(0.1).is_none());
    }

    #[test]
    fn light_loss_counts_only_if_it_holds_senders_back() {
        assert!(history(3, [2, 3].repeat(16)).bottleneck(0.0).is_none());
        assert!(history(12, [2, 3].repeat(16)).bottleneck(0.0).is_some_and(|it| !it.is_heavy));
        assert!(history(12, [2, 3].repeat(16)).bottleneck(0.01).is_none());
    }

    #[test]
    fn one_burst_of_loss_and_loss_that_has_ended_are_no_bottleneck() {
        assert!(history(12, [0, 0, 1, 0, 1, 90, 1, 0, 0, 1]).bottleneck(0.0).is_none());
        assert!(history(12, [25, 25, 25, 25, 25, 25, 0, 0, 0]).bottleneck(0.0).is_none());
    }
}
