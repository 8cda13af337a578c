//! One link's bill in the present period.

use std::ops::Range;
use std::time::Duration;

use super::{Ledger, Terms};
use crate::units::Rate;

/// A window of which at most this share was not measured counts as measured.
const SLIGHT_GAP: f64 = 0.01;
/// A window that could meet its level only under this share of it is given up.
const LEAST_LIMIT: f64 = 0.5;
/// This part of the coming windows' free ones is kept for peaks that one link cannot take, and for restarts. One too
/// many raises the bill by a whole burst, while a few unused ones cost little.
const RESERVE_PART: u64 = 4;
/// The level is worked out again when the period's windows have grown by this part, since that takes all of them.
const REVIEW_PART: u64 = 256;

#[derive(Clone, Debug)]
pub struct Account {
    pub(super) terms: Terms,
    pub(super) capacity: Rate,
    pub(super) ledger: Ledger,
    /// The period's windows, from the first that tte has ever counted.
    period: Range<u64>,
    /// What the period will be billed at the least: the commit, or a percentile above it.
    pub(super) level: Rate,
    /// The period's windows that were above `level`, or not measured.
    spent: u64,
    next_review: u64,
    /// What keeps the open window at `level`. `None` if it is too late for that.
    pub(super) limit: Option<Rate>,
}

/// Where a link's bill stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    pub period: Range<Duration>,
    /// Of the windows that were measured, or else the rate of the open one.
    pub percentile: Rate,
    /// What the period will be billed at the least.
    pub level: Rate,
    pub measured_windows: u64,
    pub unmeasured_windows: u64,
    pub free_windows: u64,
    /// Those that neither a rate above the commit nor a lack of measurements has spent.
    pub free_windows_left: u64,
}

impl Account {
    /// Goes on with `ledger`, if that is of use.
    pub(super) fn new(terms: Terms, capacity: Rate, ledger: Option<Ledger>, now: Duration) -> Self {
        let window = terms.window_at(now);
        let ledger = ledger.unwrap_or_else(|| Ledger::new(terms.window, window));
        let (period, level, spent, next_review, limit) = Default::default();
        let mut account = Self { terms, capacity, ledger, period, level, spent, next_review, limit };
        account.follow_jump(window);
        account.review();
        account.limit = Some(account.level);
        account.advance(window);
        account
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// How many windows it holds.
    pub fn windows(&self) -> usize {
        self.ledger.windows()
    }

    /// Whether the last window that has ended has spent a free one.
    pub fn was_above_level(&self) -> bool {
        self.ledger.rate(self.ledger.open().saturating_sub(1)).is_some_and(|rate| rate > self.level)
    }

    /// Whether the clock has been set back to before the open window. Nothing is counted until it is there again.
    pub fn is_ahead_of(&self, now: Duration) -> bool {
        self.terms.window_at(now) + 1 < self.ledger.open()
    }

    /// Takes the `rate` that the link carried throughout `span`.
    pub(super) fn measure(&mut self, span: Range<Duration>, rate: Rate) {
        self.advance(self.terms.window_at(span.start));
        loop {
            let Range { start, end } = self.open_span();
            let seconds = span.end.min(end).saturating_sub(span.start.max(start)).as_secs_f64();
            self.ledger.open_bits += rate.as_f64() * seconds;
            self.ledger.open_s += seconds;
            if span.end < end || !self.advance(self.ledger.open() + 1) {
                return;
            }
        }
    }

    pub(super) fn open_span(&self) -> Range<Duration> {
        self.terms.start_of(self.ledger.open())..self.terms.start_of(self.ledger.open() + 1)
    }

    pub(super) fn free_left(&self) -> u64 {
        self.free().saturating_sub(self.spent)
    }

    /// The free windows that it may spend by choice.
    pub(super) fn spare(&self) -> u64 {
        let to_come = self.period.end.saturating_sub(self.ledger.open());
        self.free_left().saturating_sub(self.terms.free_of(to_come) / RESERVE_PART)
    }

    /// The share of the period's remaining windows in which it may burst.
    pub(super) fn burst_share(&self) -> f64 {
        self.spare() as f64 / self.period.end.saturating_sub(self.ledger.open()).max(1) as f64
    }

    /// Lowers the limit by as much as the open window has been above the level so far.
    pub(super) fn make_up(&mut self, now: Duration) {
        let Range { start, end } = self.open_span();
        let (elapsed, left) =
            (now.saturating_sub(start).as_secs_f64(), end.saturating_sub(now).as_secs_f64());
        let excess = self.ledger.open_rate().as_f64() - self.level.as_f64();
        let allowed = Rate::from_f64(self.level.as_f64() - excess * elapsed / left.max(f64::MIN_POSITIVE));
        self.limit =
            self.limit.map(|limit| limit.min(allowed)).filter(|&limit| limit >= self.level * LEAST_LIMIT);
    }

    pub fn statement(&self) -> Statement {
        let mut rates: Vec<_> = self.ledger.rates(self.past()).collect();
        let (measured, whole) = (rates.len() as u64, self.terms.period_of(self.ledger.open()));
        let unmeasured = self.ledger.open() - self.period.start - measured;
        let above = rates.iter().filter(|&&rate| rate > self.terms.commit).count() as u64;
        Statement {
            period: self.terms.start_of(whole.start)..self.terms.start_of(whole.end),
            percentile: self.terms.percentile_of(&mut rates).unwrap_or(self.ledger.open_rate()),
            level: highest_after(&mut rates, self.free()).unwrap_or_default().max(self.terms.commit),
            measured_windows: measured,
            unmeasured_windows: unmeasured,
            free_windows: self.free(),
            free_windows_left: self.free().saturating_sub(above + unmeasured),
        }
    }

    /// The time before tte first counted is taken to have spent its share of the free windows.
    fn free(&self) -> u64 {
        self.terms.free_of(self.period.end - self.period.start)
    }

    fn past(&self) -> Range<u64> {
        self.period.start..self.ledger.open()
    }

    /// Opens `window`, if that is a later one. Returns whether it has.
    fn advance(&mut self, window: u64) -> bool {
        self.follow_jump(window);
        let open = self.ledger.open();
        if window <= open {
            return false;
        }
        let rate = self.closing_rate();
        self.spent += u64::from(rate.is_none_or(|rate| rate > self.level));
        self.ledger.close(rate, window, self.period.start);
        if window > open + 1 || window >= self.next_review.min(self.period.end) {
            self.review();
        }
        self.limit = Some(self.level);
        self.ledger.open() > open
    }

    fn follow_jump(&mut self, window: u64) {
        if !self.ledger.leads_to(self.terms.window, window) {
            self.ledger.jump_to(self.terms.window, window);
            self.review();
            self.limit = Some(self.level);
        }
    }

    /// The rate of the open window, unless what was not measured of it could have put it above the commit.
    fn closing_rate(&self) -> Option<Rate> {
        let gap = 1.0 - self.ledger.open_s / self.terms.window.as_secs_f64();
        let at_worst = self.ledger.open_rate() * (1.0 - gap) + self.capacity * gap;
        let is_known = gap <= SLIGHT_GAP || (self.ledger.open_s > 0.0 && at_worst <= self.terms.commit);
        is_known.then(|| self.ledger.open_rate())
    }

    /// Windows that were not measured spend free ones, but never raise the level, which would cost money on a guess.
    fn review(&mut self) {
        let open = self.ledger.open();
        self.period = self.terms.period_of(open);
        self.period.start = self.period.start.max(self.ledger.first_window.into()).min(open);
        let (mut rates, past) = (Vec::from_iter(self.ledger.rates(self.past())), open - self.period.start);
        self.level = highest_after(&mut rates, self.free()).unwrap_or_default().max(self.terms.commit);
        self.spent = past - rates.iter().filter(|&&rate| rate <= self.level).count() as u64;
        self.next_review = open + 1 + past / REVIEW_PART;
    }
}

/// The highest of `rates` once so many have been set aside.
pub(super) fn highest_after(rates: &mut [Rate], set_aside: u64) -> Option<Rate> {
    let place = rates.len().checked_sub(usize::try_from(set_aside).ok()? + 1)?;
    Some(*rates.select_nth_unstable(place).1)
}
