//! Rows with time stamps, gathered into the polls that made them.
//!
//! A poller asks for one series after another, so the rows of one poll may be seconds apart. Taken stamp by stamp, each
//! series would seem to be idle while the others are read.

use std::cmp::Reverse;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{GAP, Result, Timestamp};
use crate::format::seconds;

/// Times between rows that differ by less than this share are one period.
const JITTER: f64 = 0.2;
/// A row outlasts later polls for this share of the period, which bridges a poller that takes the whole period.
const HOLD: f64 = 0.75;

pub trait Polled: Copy {
    /// What it measures.
    fn series(&self) -> usize;

    fn time(&self) -> Timestamp;
}

/// When the rows of one series come.
#[derive(Debug, Default)]
struct Rhythm {
    rows: u64,
    /// The time of the last row, and how many time stamps there had been by then.
    last: (Timestamp, u64),
    /// The sum and number of the times between rows that agree with the likeliest period.
    agreeing: (Duration, u32),
    /// By how many those outnumber the others (Boyer and Moore's majority vote).
    lead: u64,
    /// Whether another series had a time stamp of its own within one of those periods.
    is_interleaved: bool,
}

impl Rhythm {
    fn likeliest(&self) -> Duration {
        self.agreeing.0 / self.agreeing.1.max(1)
    }

    /// `None` unless about two thirds of its rows keep to one.
    fn period(&self) -> Option<Duration> {
        (self.lead > 0 && 3 * self.lead >= self.rows - 1).then(|| self.likeliest())
    }

    fn vote(&mut self, step: Duration, stamps: u64) {
        if self.lead == 0 {
            (self.agreeing, self.is_interleaved) = ((step, 1), stamps > 1);
        } else if step.abs_diff(self.likeliest()).div_duration_f64(self.likeliest()) <= JITTER {
            self.agreeing = (self.agreeing.0 + step, self.agreeing.1.saturating_add(1));
            self.is_interleaved |= stamps > 1;
        } else {
            self.lead -= 1;
            return;
        }
        self.lead += 1;
    }
}

/// Learns how some series were polled, from their rows in the order of time.
#[derive(Debug, Default)]
pub struct Cadence {
    series: FxHashMap<usize, Rhythm>,
    latest: Option<Timestamp>,
    stamps: u64,
}

impl Cadence {
    pub fn see(&mut self, row: &impl Polled) {
        let time = row.time();
        self.stamps += u64::from(self.latest.replace(time) != Some(time));
        let rhythm = self.series.entry(row.series()).or_default();
        let (before, stamps) = std::mem::replace(&mut rhythm.last, (time, self.stamps));
        if stamps < self.stamps && rhythm.rows > 0 {
            rhythm.vote(time.since(before), self.stamps - stamps);
        }
        rhythm.rows += u64::from(stamps < self.stamps);
    }

    /// Has each row of these series apply until the next, whichever polls they miss, and the last until the given time.
    pub fn bridge(&self, polling: &mut Polling, series: impl Iterator<Item = (usize, Timestamp)>) {
        polling.bridged.extend(
            series.filter_map(|(series, end)| Some((series, self.series.get(&series)?.last.0.max(end)))),
        );
    }

    /// A `stated` period overrules the rows. A series that `may_be_slow` is not idle between rows that come regularly.
    pub fn polling(&self, stated: Option<Duration>, may_be_slow: impl Fn(usize) -> bool) -> Polling {
        let regular = || self.series.iter().filter_map(|(&series, it)| Some((series, it.period()?, it.rows)));
        let busiest =
            self.series.iter().max_by_key(|(series, it)| (it.rows, it.is_interleaved, Reverse(*series)));
        let Some((busiest, period)) =
            busiest.and_then(|(_, it)| Some((it, it.period()?))).filter(|_| stated.is_none())
        else {
            return Polling { period: stated, ..Polling::default() };
        };
        let all_rows: u64 = self.series.values().map(|it| it.rows).sum();
        let is_staggered = busiest.is_interleaved
            && regular().count() > 1
            && 2 * regular().map(|(.., rows)| rows).sum::<u64>() > all_rows;
        let slow = regular().filter(|&(_, own, _)| own.div_duration_f64(period) >= GAP);
        let (held, idle): (Vec<_>, Vec<_>) =
            slow.partition(|&(series, ..)| is_staggered || may_be_slow(series));
        Polling {
            period: is_staggered.then_some(period),
            is_inferred: is_staggered,
            bridged: FxHashMap::default(),
            slow: held.into_iter().map(|(series, own, _)| (series, own)).collect(),
            intermittent: idle
                .into_iter()
                .filter(|&(.., rows)| rows > 2)
                .map(|(series, own, _)| (series, own))
                .min(),
        }
    }
}

/// How some series were polled.
#[derive(Debug, Clone, Default)]
pub struct Polling {
    /// The time from one poll to the next, unless each time stamp is a poll.
    pub period: Option<Duration>,
    is_inferred: bool,
    /// The series that are polled less often, with their own periods.
    slow: FxHashMap<usize, Duration>,
    /// The series whose rows apply until their next, each with the time at which it ends.
    bridged: FxHashMap<usize, Timestamp>,
    /// A series that counts as idle between rows that come regularly, and the time between those.
    pub intermittent: Option<(usize, Duration)>,
}

impl Polling {
    /// The time that a row of `series` stands for, unless that is the length of its poll.
    pub fn period_of(&self, series: usize) -> Option<Duration> {
        self.slow.get(&series).copied().or(self.period)
    }

    /// What the operator must know, if rows of different times were gathered.
    pub fn note(&self) -> Option<String> {
        let period = seconds(self.period.filter(|_| self.is_inferred)?.as_secs_f64());
        Some(format!(
            "the rows come every {period}, but not all at once, and were read as if polled together; \
             --poll sets another period"
        ))
    }

    /// Whether a row stands in for the later rows of its series in the poll at `start`.
    fn holds(&self, row: &impl Polled, start: Timestamp) -> bool {
        let hold = match self.slow.get(&row.series()) {
            Some(own) => own.mul_f64(1.0 + JITTER),
            None => self.period.unwrap_or_default().mul_f64(HOLD),
        };
        start.since(row.time()) < hold || self.bridged.get(&row.series()).is_some_and(|&last| start < last)
    }
}

/// A cursor over the polls of rows that are in the order of time.
pub struct Polls<'a, R, I> {
    polling: &'a Polling,
    rest: I,
    next: Option<R>,
    rows: Vec<R>,
    /// The time of each series' last row, if rows of different times can be in one poll.
    latest: Option<FxHashMap<usize, Timestamp>>,
}

impl<'a, R: Polled, I: Iterator<Item = Result<R>>> Polls<'a, R, I> {
    pub fn new(polling: &'a Polling, mut rest: I) -> Result<Self> {
        let has_holds = polling.period.is_some() || !polling.slow.is_empty() || !polling.bridged.is_empty();
        let latest = has_holds.then(FxHashMap::default);
        Ok(Self { polling, next: rest.next().transpose()?, rest, rows: Vec::new(), latest })
    }

    /// Goes to the next poll, and returns its first row.
    pub fn advance(&mut self) -> Result<Option<R>> {
        let Some(first) = self.next else { return Ok(None) };
        let start = first.time();
        self.rows.retain(|row| self.latest.is_some() && self.polling.holds(row, start));
        while let Some(row) = self.next.filter(|row| row.time() == start || self.is_late(row, start)) {
            self.latest.iter_mut().for_each(|latest| _ = latest.insert(row.series(), row.time()));
            self.rows.push(row);
            self.next = self.rest.next().transpose()?;
        }
        if let Some(latest) = &self.latest {
            self.rows.retain(|row| latest[&row.series()] == row.time());
        }
        Ok(Some(first))
    }

    /// Whether a row belongs to the poll that began at `start`. A series that comes again begins the next.
    fn is_late(&self, row: &R, start: Timestamp) -> bool {
        let last = self.latest.as_ref().and_then(|latest| latest.get(&row.series()));
        row.time().since(start) < self.polling.period.unwrap_or_default() / 2
            && last.is_none_or(|last| !(start..row.time()).contains(last))
    }

    /// The rows that apply until the next poll.
    pub fn rows(&self) -> &[R] {
        &self.rows
    }

    /// The first row of the next poll.
    pub fn upcoming(&self) -> Option<R> {
        self.next
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A time in seconds, and a series.
    impl Polled for (u64, usize) {
        fn series(&self) -> usize {
            self.1
        }

        fn time(&self) -> Timestamp {
            Timestamp::default().after(Duration::from_secs(self.0))
        }
    }

    /// The time and the series of each poll.
    fn polls(mut rows: Vec<(u64, usize)>, stated: Option<u64>, may_be_slow: bool) -> Vec<(u64, Vec<usize>)> {
        rows.sort_unstable();
        let mut cadence = Cadence::default();
        rows.iter().for_each(|row| cadence.see(row));
        let polling = cadence.polling(stated.map(Duration::from_secs), |_| may_be_slow);
        let mut polls = Polls::new(&polling, rows.into_iter().map(Ok)).unwrap();
        std::iter::from_fn(|| {
            let (time, _) = polls.advance().unwrap()?;
            let mut series: Vec<_> = polls.rows().iter().map(Polled::series).collect();
            series.sort_unstable();
            Some((time, series))
        })
        .collect()
    }

    #[test]
    fn a_series_that_misses_a_poll_is_idle_in_it() {
        let rows =
            vec![(0, 0), (1, 1), (300, 0), (301, 1), (600, 0), (900, 0), (901, 1), (1200, 0), (1201, 1)];
        let found = polls(rows, None, false);
        assert_eq!(found[1..4], [(300, vec![0, 1]), (600, vec![0]), (900, vec![0, 1])]);
    }

    #[test]
    fn sparse_rows_and_a_stated_period_keep_each_time_stamp_apart() {
        for (rows, stated) in [
            (vec![(0, 0), (10, 1), (20, 0)], None),
            (vec![(0, 0), (10, 1), (20, 2), (30, 0)], None),
            (vec![(0, 0), (10, 1), (20, 0), (30, 1)], Some(10)),
        ] {
            let expected: Vec<_> = rows.iter().map(|&(time, series)| (time, vec![series])).collect();
            assert_eq!(polls(rows, stated, false), expected);
        }
    }

    #[test]
    fn no_row_is_lost_where_a_series_comes_sooner_than_its_period() {
        let found = polls(vec![(0, 0), (3, 1), (60, 0), (63, 1), (300, 0)], Some(300), false);
        assert_eq!(found[..2], [(0, vec![0, 1]), (60, vec![0, 1])]);
    }

    #[test]
    fn a_slower_series_holds_only_if_it_may() {
        let rows = || (0..20).map(|at| (60 * at, 0)).chain((0..4).map(|at| (300 * at, 1))).collect();
        assert!(polls(rows(), None, true).iter().all(|(_, series)| series == &[0, 1]));
        assert_eq!(polls(rows(), None, false).iter().filter(|(_, series)| series == &[0, 1]).count(), 4);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn each_series_is_in_each_poll_once_whatever_its_offset_and_jitter(
            series in prop::collection::vec((0..300_u64, prop::array::uniform8(0..10_u64)), 2..30),
        ) {
            let rows = series.iter().enumerate().flat_map(|(series, (offset, jitter))| {
                (0..).zip(jitter).map(move |(poll, jitter)| (300 * poll + offset + jitter, series))
            });
            let all: Vec<_> = (0..series.len()).collect();
            for (time, found) in polls(rows.collect(), None, false) {
                prop_assert!(!(310..2100).contains(&time) || found == all, "{time}: {found:?}");
            }
        }
    }
}
