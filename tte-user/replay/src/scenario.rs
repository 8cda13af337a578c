//! What can be replayed, and the ways to replay it.

use std::ops::Range;
use std::time::Duration;

use tte_core::control::{Settings, SplitMode, Strategy};
use tte_core::units::Level;

use crate::input::{Progress, Timestamp};
use crate::network::Graph;
use crate::{Outcome, Result};

/// Traffic, and the routers that carry it. Opening one reads and checks all of its input.
pub trait Scenario: Sync {
    /// What it is, in a line: `abilene.graph: 12 routers, 2016 matrices`.
    fn title(&self) -> String;

    fn duration(&self) -> Duration;

    /// When its traffic starts, if the input says.
    fn start(&self) -> Option<Timestamp> {
        None
    }

    /// The settings that [`Overrides`] change, or the most typical ones where links differ.
    fn settings(&self) -> Settings;

    /// The settings of every link, where they differ.
    fn link_settings(&self) -> Vec<Settings> {
        vec![self.settings()]
    }

    /// The seed to use unless the operator gives one.
    fn seed(&self) -> u64 {
        0
    }

    /// Oddities of the input, and what was done about them.
    fn notes(&self) -> Vec<String>;

    /// The time over which its rates are means.
    fn resolution(&self) -> Duration;

    /// What had to be assumed about the traffic, in sentences.
    fn assumptions(&self) -> Vec<String> {
        Vec::new()
    }

    /// What the operator has changed about the traffic or the routers, in sentences.
    fn conditions(&self) -> Vec<String>;

    /// The name of each link that [`Run::failure`] can take down.
    ///
    /// # Errors
    /// The input does not say what a failure would lead to.
    fn failures(&self) -> Result<Vec<String>>;

    /// The network, if it is one.
    fn graph(&self) -> Option<&Graph> {
        None
    }

    /// What one whole run, or the optimum, adds to its [`Progress`].
    fn work(&self) -> u64;

    /// Replays the traffic. The same `run` gives the same outcome.
    ///
    /// # Errors
    /// The input has a fault, or the settings do not suit it.
    fn run(&self, run: &Run) -> Result<Outcome>;

    /// The least overload, in bytes, that any routing could reach.
    ///
    /// # Errors
    /// The input has a fault, or is too large to solve.
    fn optimum(&self, progress: &Progress) -> Result<f64>;
}

/// Tells of `--scale`, unless it changes nothing.
pub(crate) fn scale_condition(scale: f64) -> Option<String> {
    (scale != 1.0).then(|| format!("All traffic is scaled by {scale}."))
}

#[derive(Debug, Clone)]
pub struct Run {
    /// How tte is set, or `None` for no TTE.
    pub control: Option<Overrides>,
    pub seed: u64,
    /// Only this part, measured from the start of the traffic. It begins with every flow at home.
    pub part: Option<Range<Duration>>,
    /// Multiplies all traffic.
    pub growth: f64,
    /// The link that is down throughout, as a place in [`Scenario::failures`].
    pub failure: Option<usize>,
    /// Whether it only has to find out if a link overloads, and may end there.
    pub until_overload: bool,
    /// The columns of its timeline, if it is to have one.
    pub timeline: Option<usize>,
    /// Where work is counted.
    pub progress: Progress,
}

impl Default for Run {
    fn default() -> Self {
        let (control, seed, part, failure, until_overload, timeline, progress) = Default::default();
        Self { control, seed, part, growth: 1.0, failure, until_overload, timeline, progress }
    }
}

impl Run {
    /// As many columns as a chart shows.
    pub const COLUMNS: usize = 480;

    /// The part to replay of traffic that lasts `duration`.
    pub fn part_of(&self, duration: Duration) -> Range<Duration> {
        self.part.as_ref().map_or(Duration::ZERO..duration, |p| p.start.min(duration)..p.end.min(duration))
    }
}

/// Keys of `[control]` to set on every link. The default changes nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Overrides {
    pub interval: Option<Duration>,
    pub high: Option<Level>,
    pub low: Option<Level>,
    pub high_samples: Option<u32>,
    pub low_samples: Option<u32>,
    pub strategy: Option<Strategy>,
    pub split: Option<SplitMode>,
    pub headroom: Option<bool>,
}

impl Overrides {
    /// `base`, with these keys in place of its own.
    pub fn apply(&self, base: &Settings) -> Settings {
        Settings {
            interval: self.interval.unwrap_or(base.interval),
            high: self.high.unwrap_or(base.high),
            low: self.low.unwrap_or(base.low),
            high_samples: self.high_samples.unwrap_or(base.high_samples),
            low_samples: self.low_samples.unwrap_or(base.low_samples),
            strategy: self.strategy.unwrap_or(base.strategy),
            split: self.split.unwrap_or(base.split),
            headroom: self.headroom.unwrap_or(base.headroom),
            ..base.clone()
        }
    }
}

/// Every key, so that a link's own settings no longer matter, except for `include` and `exclude`.
impl From<&Settings> for Overrides {
    fn from(settings: &Settings) -> Self {
        Self {
            interval: Some(settings.interval),
            high: Some(settings.high),
            low: Some(settings.low),
            high_samples: Some(settings.high_samples),
            low_samples: Some(settings.low_samples),
            strategy: Some(settings.strategy),
            split: Some(settings.split),
            headroom: Some(settings.headroom),
        }
    }
}
