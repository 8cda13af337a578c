//! What was counted during a run, and the measures that the targets name. Times are seconds of traffic.

use tte_lab::{Carried, Rate};

/// A backup that got no packet for this long was out of use. It exceeds the pause before a second SYN.
const SILENCE: f64 = 1.1;

/// A goodput is reached at the end of a window of this length that has it.
const REACH_WINDOW: f64 = 2.0;

#[derive(Clone, Debug)]
pub struct Sample {
    pub time: f64,
    /// The bytes that each stream has delivered.
    pub received: Vec<u64>,
    /// The link, and the backup.
    pub paths: [Carried; 2],
    /// Whether a backup that swallows got a transit packet since the last sample.
    pub swallowed: bool,
}

/// Samples in order of time. There are at least two.
#[derive(Debug)]
pub struct Timeline(pub Vec<Sample>);

impl Timeline {
    pub fn end(&self) -> f64 {
        self.0[self.0.len() - 1].time
    }

    /// The first sample at or after a time, or else the last.
    pub fn at(&self, time: f64) -> &Sample {
        &self.0[self.0.partition_point(|sample| sample.time < time).min(self.0.len() - 1)]
    }

    pub fn rate(&self, from: f64, to: f64, bytes: impl Fn(&Sample) -> u64) -> Rate {
        let (first, last) = (self.at(from), self.at(to));
        Rate((bytes(last) - bytes(first)) as f64 * 8.0 / (last.time - first.time).max(f64::EPSILON))
    }

    pub fn goodput(&self, from: f64, to: f64) -> Rate {
        self.rate(from, to, |sample| sample.received.iter().sum())
    }

    /// The least goodput of any window of a length.
    pub fn worst_goodput(&self, window: f64) -> Rate {
        let last_start = (self.end() - window).max(self.0[0].time);
        let starts = self.0.iter().map(|sample| sample.time).take_while(|&time| time <= last_start);
        Rate(starts.map(|start| self.goodput(start, start + window).0).fold(f64::INFINITY, f64::min))
    }

    /// How long after `from` a goodput was reached, such that the mean of the rest of the run has it too.
    pub fn time_to_reach(&self, goal: Rate, from: f64) -> Option<f64> {
        let holds = |&time: &f64| {
            (from + REACH_WINDOW..self.end() - REACH_WINDOW).contains(&time)
                && self.goodput(time - REACH_WINDOW, time) >= goal
                && self.goodput(time, self.end()) >= goal
        };
        self.0.iter().map(|sample| sample.time).find(holds).map(|time| time - from)
    }

    /// The start and end of each period in which packets went into a backup that swallows.
    pub fn periods_of_use(&self) -> Vec<(f64, f64)> {
        let mut periods: Vec<(f64, f64)> = Vec::new();
        for [before, sample] in self.0.array_windows().filter(|[_, sample]| sample.swallowed) {
            match periods.last_mut() {
                Some((_, end)) if before.time - *end < SILENCE => *end = sample.time,
                _ => periods.push((before.time, sample.time)),
            }
        }
        periods
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One sample a second, after a first with no bytes.
    fn timeline(bytes_each_second: &[u64], swallowed_at: &[usize]) -> Timeline {
        let sample = |second: usize| Sample {
            time: second as f64,
            received: vec![bytes_each_second[..second].iter().sum()],
            paths: [Carried { offered: 0, delivered: 0 }; 2],
            swallowed: swallowed_at.contains(&second),
        };
        Timeline((0..=bytes_each_second.len()).map(sample).collect())
    }

    #[test]
    fn the_worst_window_may_lie_anywhere() {
        assert_eq!(timeline(&[9, 9, 1, 3, 9], &[]).worst_goodput(2.0), Rate(16.0));
        assert_eq!(timeline(&[9, 9, 9, 3, 1], &[]).worst_goodput(2.0), Rate(16.0));
    }

    #[test]
    fn a_goodput_that_does_not_last_is_not_reached() {
        assert_eq!(timeline(&[1, 1, 9, 9, 9, 9, 9], &[]).time_to_reach(Rate(64.0), 0.0), Some(4.0));
        assert_eq!(timeline(&[1, 1, 9, 9, 9, 1, 1], &[]).time_to_reach(Rate(64.0), 0.0), None);
    }

    #[test]
    fn a_pause_before_a_retransmission_does_not_end_a_period_of_use() {
        assert_eq!(timeline(&[0; 9], &[1, 3, 8]).periods_of_use(), [(0.0, 3.0), (7.0, 8.0)]);
    }
}
