//! Auto-bandwidth at the head end (RFC 8733 section 4): counted bytes go in, a new bandwidth comes out.

use std::time::Duration;

use super::Attribute::{self, *};
use super::{Attributes, Setting};
use crate::units::{Rate, Time};

const BURSTS: [(Attribute, Trend); 4] = [
    (OverflowThreshold, Trend::Up),
    (OverflowThresholdPercentage, Trend::Up),
    (UnderflowThreshold, Trend::Down),
    (UnderflowThresholdPercentage, Trend::Down),
];

#[derive(Clone, Copy, Debug)]
enum Trend {
    Up,
    Down,
}

/// Consecutive samples.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    samples: u32,
    /// Their nominal length, so that a late reading does not cost an interval a sample more.
    seconds: u32,
    /// MaxAvgBw.
    peak: Rate,
}

impl Run {
    fn add(&mut self, sample: Rate, seconds: u32) {
        *self = Self {
            samples: self.samples + 1,
            seconds: self.seconds.saturating_add(seconds),
            peak: self.peak.max(sample),
        };
    }
}

#[derive(Clone, Debug, Default)]
pub struct Adjuster {
    /// When the present sample began, and the bytes since.
    began: Time,
    bytes: u64,
    /// How late the last sample was taken. The next makes up for it.
    lag: Duration,
    up: Run,
    down: Run,
    /// For each of [`BURSTS`], the latest samples that all crossed it.
    bursts: [Run; 4],
}

impl Adjuster {
    /// Starts all intervals.
    pub fn new(now: Time) -> Self {
        Self { began: now, ..Self::default() }
    }

    /// Counts the `bytes` that were carried up to `now`. Returns the bandwidth that is to replace `reserved`.
    pub fn count(&mut self, bytes: u64, now: Time, attributes: &Attributes, reserved: Rate) -> Option<Rate> {
        self.bytes = self.bytes.saturating_add(bytes);
        let (span, interval) = (now - self.began, attributes.seconds(SampleInterval));
        let elapsed = span + self.lag;
        let seconds = u32::try_from(elapsed.as_secs()).unwrap_or(u32::MAX) / interval * interval;
        if seconds == 0 || span.is_zero() {
            return None;
        }
        (self.began, self.lag) = (now, elapsed - Duration::from_secs(seconds.into()));
        let sample = Rate::from_bytes(std::mem::take(&mut self.bytes), span);
        let check = ThresholdCheck { attributes, reserved };
        let demands = [self.burst(sample, seconds, check), self.periodic(sample, seconds, check)];
        let adjusted =
            demands.into_iter().flatten().map(|demand| check.bound(demand)).find(|&it| it != reserved)?;
        *self = Self { lag: self.lag, ..Self::new(now) };
        Some(adjusted)
    }

    fn burst(&mut self, sample: Rate, seconds: u32, check: ThresholdCheck<'_>) -> Option<Rate> {
        let mut demand = None;
        for (run, (threshold, trend)) in self.bursts.iter_mut().zip(BURSTS) {
            match check.crossed(threshold, trend, sample) {
                Some(setting) => {
                    run.add(sample, seconds);
                    if run.samples >= setting.count.into() {
                        demand = demand.or(Some(std::mem::take(run).peak));
                    }
                }
                None => *run = Run::default(),
            }
        }
        demand
    }

    fn periodic(&mut self, sample: Rate, seconds: u32, check: ThresholdCheck<'_>) -> Option<Rate> {
        let judged = |run: &mut Run, interval, thresholds: [Attribute; 2], trend| {
            run.add(sample, seconds);
            let peak =
                (run.seconds >= check.attributes.seconds(interval)).then(|| std::mem::take(run).peak)?;
            let is_crossed =
                thresholds.into_iter().any(|threshold| check.crossed(threshold, trend, peak).is_some());
            // An idle backup never crosses one, and its minimum must hold all the same.
            let is_out_of_bounds = check.bound(check.reserved) != check.reserved;
            (is_crossed || is_out_of_bounds).then_some(peak)
        };
        let (rises, falls) = (
            [AdjustmentThreshold, AdjustmentThresholdPercentage],
            [DownAdjustmentThreshold, DownAdjustmentThresholdPercentage],
        );
        judged(&mut self.up, AdjustmentInterval, rises, Trend::Up).or(judged(
            &mut self.down,
            DownAdjustmentInterval,
            falls,
            Trend::Down,
        ))
    }
}

#[derive(Clone, Copy)]
struct ThresholdCheck<'a> {
    attributes: &'a Attributes,
    reserved: Rate,
}

impl ThresholdCheck<'_> {
    /// The setting of `threshold`, if it has one that `demand` reaches.
    fn crossed(self, threshold: Attribute, trend: Trend, demand: Rate) -> Option<Setting> {
        let difference = match trend {
            Trend::Up => demand.bps().checked_sub(self.reserved.bps()),
            Trend::Down => self.reserved.bps().checked_sub(demand.bps()),
        };
        let difference = difference.filter(|&difference| difference > 0)?;
        self.attributes.get(threshold).filter(|setting| {
            difference >= setting.rate.bps()
                && u128::from(difference) * 100
                    >= u128::from(self.reserved.bps()) * u128::from(setting.percent)
        })
    }

    fn bound(self, demand: Rate) -> Rate {
        let limit = |bound| self.attributes.get(bound).map(|setting| setting.rate);
        let raised = demand.max(limit(MinimumBandwidth).unwrap_or_default());
        limit(MaximumBandwidth).map_or(raised, |most| raised.min(most))
    }
}
