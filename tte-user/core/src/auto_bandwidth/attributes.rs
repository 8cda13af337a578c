//! The attributes of auto-bandwidth (RFC 8733 section 5.2), with their defaults and the rules for changing them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use strum::{VariantArray, VariantNames};

use crate::units::Rate;

/// The seconds that an interval may last.
pub const INTERVALS: RangeInclusive<u32> = 1..=604_800;
pub const PERCENTAGES: RangeInclusive<u8> = 1..=100;
/// The consecutive samples that an overflow or underflow may need.
pub const COUNTS: RangeInclusive<u8> = 1..=31;

const DEFAULT_SAMPLE_SECONDS: u32 = 300;
const DEFAULT_ADJUSTMENT_SECONDS: u32 = 86_400;
const DEFAULT_PERCENT: u8 = 5;

/// An attribute, numbered as its sub-TLV.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Attribute {
    /// How long traffic is averaged for one sample.
    SampleInterval = 1,
    /// How often the bandwidth may be adjusted.
    AdjustmentInterval,
    /// The time between downward adjustments.
    DownAdjustmentInterval,
    /// The difference that is worth an adjustment.
    AdjustmentThreshold,
    AdjustmentThresholdPercentage,
    /// The difference that is worth an adjustment downwards.
    DownAdjustmentThreshold,
    DownAdjustmentThresholdPercentage,
    MinimumBandwidth,
    MaximumBandwidth,
    /// The excess that is worth an adjustment at once.
    OverflowThreshold,
    OverflowThresholdPercentage,
    /// The shortfall that is worth an adjustment at once.
    UnderflowThreshold,
    UnderflowThresholdPercentage,
}

use Attribute::*;

impl Attribute {
    pub const ALL: &[Self] = <Self as VariantArray>::VARIANTS;
    pub const KEYS: &[&str] = <Self as VariantNames>::VARIANTS;

    /// Whether it has [`Setting::seconds`]. All others have [`Setting::rate`].
    pub fn is_interval(self) -> bool {
        self <= DownAdjustmentInterval
    }

    /// Whether it has [`Setting::percent`].
    pub fn is_relative(self) -> bool {
        matches!(
            self,
            AdjustmentThresholdPercentage
                | DownAdjustmentThresholdPercentage
                | OverflowThresholdPercentage
                | UnderflowThresholdPercentage
        )
    }

    /// Whether it has [`Setting::count`].
    pub fn is_counted(self) -> bool {
        self >= OverflowThreshold
    }

    /// Whether every field that it has is in range.
    pub fn allows(self, setting: Setting) -> bool {
        (!self.is_interval() || INTERVALS.contains(&setting.seconds))
            && (!self.is_relative() || PERCENTAGES.contains(&setting.percent))
            && (!self.is_counted() || COUNTS.contains(&setting.count))
    }
}

/// The value of an attribute. Fields that the attribute lacks are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Setting {
    pub seconds: u32,
    /// A bandwidth or a threshold. Beside a percentage, it is the minimum threshold.
    pub rate: Rate,
    /// A threshold relative to the bandwidth.
    pub percent: u8,
    /// How many consecutive samples must cross the threshold.
    pub count: u8,
}

impl Setting {
    /// The special value of the update draft: restore the default, or remove the attribute.
    pub const ZEROS: Self = Self { seconds: 0, rate: Rate::ZERO, percent: 0, count: 0 };

    pub fn seconds(seconds: u32) -> Self {
        Self { seconds, ..Self::ZEROS }
    }

    pub fn rate(rate: Rate) -> Self {
        Self { rate, ..Self::ZEROS }
    }
}

/// The sub-TLVs of one message. An attribute that is absent does not change.
pub type Changes = BTreeMap<Attribute, Setting>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BTreeMap<Attribute, Setting>);

impl Attributes {
    /// The value in force: the one that is set, or else the default, if there is one.
    pub fn get(&self, attribute: Attribute) -> Option<Setting> {
        self.0.get(&attribute).copied().or_else(|| match attribute {
            SampleInterval => Some(Setting::seconds(DEFAULT_SAMPLE_SECONDS)),
            AdjustmentInterval => Some(Setting::seconds(DEFAULT_ADJUSTMENT_SECONDS)),
            DownAdjustmentInterval => self.get(AdjustmentInterval),
            AdjustmentThresholdPercentage => Some(Setting { percent: DEFAULT_PERCENT, ..Setting::ZEROS }),
            DownAdjustmentThreshold => self.get(AdjustmentThreshold),
            DownAdjustmentThresholdPercentage => self.get(AdjustmentThresholdPercentage),
            MinimumBandwidth => Some(Setting::ZEROS),
            _ => None,
        })
    }

    /// The length in force of one of the three intervals.
    pub fn seconds(&self, interval: Attribute) -> u32 {
        self.get(interval).unwrap_or_default().seconds
    }

    /// Applies `changes`. One that is invalid is ignored, and the previous value stays. Returns whether all were
    /// valid.
    pub fn apply(&mut self, changes: &Changes) -> bool {
        let before = self.clone();
        let mut all_valid = true;
        for (&attribute, &setting) in changes {
            match setting {
                Setting::ZEROS => drop(self.0.remove(&attribute)),
                _ if attribute.allows(setting) => drop(self.0.insert(attribute, setting)),
                _ => all_valid = false,
            }
        }
        // The intervals are judged together, since one message may shorten them all. Zeros are never invalid.
        let is_set = |interval: &Attribute| changes.get(interval).is_some_and(|&it| it != Setting::ZEROS);
        for interval in
            [DownAdjustmentInterval, AdjustmentInterval, SampleInterval].into_iter().filter(is_set)
        {
            let sample = self.seconds(SampleInterval);
            let conflicts =
                |other| self.seconds(other) < sample && (interval == other || interval == SampleInterval);
            if conflicts(AdjustmentInterval) || conflicts(DownAdjustmentInterval) {
                all_valid = false;
                self.0.remove(&interval);
                self.0.extend(before.0.get_key_value(&interval));
            }
        }
        all_valid
    }

    /// Whether every attribute has the same value in force.
    pub fn act_like(&self, other: &Self) -> bool {
        Attribute::ALL.iter().copied().all(|attribute| self.get(attribute) == other.get(attribute))
    }

    /// The attributes that are set, and the sample interval in any case, since a TLV holds at least one.
    pub fn stated(&self) -> Changes {
        let mut stated = self.0.clone();
        stated.entry(SampleInterval).or_insert(Setting::seconds(DEFAULT_SAMPLE_SECONDS));
        stated
    }

    /// What turns `before` into these. A peer that does not take `zeros` is sent a default itself. `None` says that
    /// an attribute has none, so that the feature must be turned off and on again.
    pub fn changes_from(&self, before: &Self, zeros: bool) -> Option<Changes> {
        let change = |attribute| match self.0.get(&attribute) {
            Some(&setting) => Some(setting),
            None if zeros => Some(Setting::ZEROS),
            None => match attribute {
                SampleInterval | AdjustmentInterval | AdjustmentThresholdPercentage => self.get(attribute),
                _ => None,
            },
        };
        let differing = Attribute::ALL.iter().copied().filter(|key| self.0.get(key) != before.0.get(key));
        differing.map(|attribute| Some((attribute, change(attribute)?))).collect()
    }
}
