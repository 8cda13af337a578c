//! What an operator can set for a link: the keys of `[control]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

use crate::flow::FlowKey;
use crate::units::{Level, Rate, Share};

/// How one link is controlled. The defaults relieve a link within a second, and wait ten before undoing that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub interval: Duration,
    /// The link is congested above this.
    pub high: Level,
    /// The link is relaxed below this.
    pub low: Level,
    /// Consecutive samples above `high` before flows are activated.
    pub high_samples: u32,
    /// Consecutive samples below `low` before flows are deactivated.
    pub low_samples: u32,
    pub strategy: Strategy,
    /// How much of a flow moves.
    pub split: SplitMode,
    /// Whether a move is limited by the room on the ports that it loads.
    pub headroom: bool,
    /// Flows that may move, with their more-specifics. Empty means all.
    pub include: Vec<FlowKey>,
    /// Traffic that must not move.
    pub exclude: Vec<FlowKey>,
    /// A flow's backups are in order of preference, so the next is not tried while one is still proving itself.
    pub in_order: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(250),
            high: Level::Share(Share::from_percent(80)),
            low: Level::Share(Share::from_percent(50)),
            high_samples: 3,
            low_samples: 40,
            strategy: Strategy::default(),
            split: SplitMode::default(),
            headroom: true,
            include: Vec::new(),
            exclude: Vec::new(),
            in_order: false,
        }
    }
}

impl Settings {
    /// What `include` and `exclude` say of a flow.
    pub fn policy(&self, key: &FlowKey) -> Policy {
        // A flow moves as a whole, so one that contains an excluded prefix would take that traffic along.
        if let Some(&rule) = self.exclude.iter().find(|rule| rule.overlaps(key)) {
            Policy::Excluded(rule)
        } else if self.include.is_empty() || self.include.iter().any(|rule| rule.covers(key)) {
            Policy::Allowed
        } else {
            Policy::NotIncluded
        }
    }

    /// Checks the keys against each other, and against the link's `capacity` where that is known.
    pub fn validate(&self, capacity: Option<Rate>) -> Result<(), SettingsError> {
        let Self { high, low, .. } = *self;
        let counts = [("high-samples", self.high_samples), ("low-samples", self.low_samples)];
        if self.interval.is_zero() {
            return Err(SettingsError::Zero("interval"));
        }
        if let Some((key, _)) = counts.into_iter().find(|&(_, count)| count == 0) {
            return Err(SettingsError::Zero(key));
        }
        let ordered = match (low, high, capacity) {
            (Level::Share(low), Level::Share(high), _) => low < high,
            (Level::Rate(low), Level::Rate(high), _) => low < high,
            (_, _, Some(capacity)) => low.resolve(capacity) < high.resolve(capacity),
            (_, _, None) => true,
        };
        match capacity {
            _ if !ordered => Err(SettingsError::LowNotBelowHigh { low, high }),
            Some(capacity) if high.resolve(capacity) > capacity => {
                Err(SettingsError::HighAboveCapacity { high, capacity })
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Allowed,
    /// No entry of `include` covers it.
    NotIncluded,
    /// It covers, or lies within, this entry of `exclude`.
    Excluded(FlowKey),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingsError {
    /// This key is zero.
    #[error("{0} must be more than zero")]
    Zero(&'static str),
    /// The thresholds leave no band between them.
    #[error("low ({low}) must be below high ({high})")]
    LowNotBelowHigh { low: Level, high: Level },
    /// The link would drop traffic before it counted as congested.
    #[error("high ({high}) must not be above the capacity ({capacity})")]
    HighAboveCapacity { high: Level, capacity: Rate },
}

/// The draft's ways to select flows. An elephant is a flow larger than the target change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Strategy {
    /// Any flow, without looking at its rate.
    Random,
    /// Non-elephants at random.
    NoElephants,
    /// The largest non-elephants.
    MaxFit,
    /// The smallest non-elephants.
    MinFit,
    /// The set whose sum is nearest to the target change.
    BestFit,
    /// The largest non-elephants; if all of them fall short, the smallest elephant instead.
    #[default]
    MaxFitElephants,
}

impl Strategy {
    pub const ALL: &[Self] = Self::VARIANTS;
}

/// How an activated flow is shared among its paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum SplitMode {
    /// As many buckets as needed go to the backups.
    #[default]
    Adaptive,
    /// Equal shares on the primary and each backup, as in the draft.
    Ecmp,
}

impl SplitMode {
    pub const ALL: &[Self] = Self::VARIANTS;
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(text: &str) -> FlowKey {
        text.parse().unwrap()
    }

    #[test]
    fn a_flow_that_contains_excluded_traffic_may_not_move() {
        let rule = key("10.9.0.0/24");
        let settings =
            Settings { include: vec![key("10.0.0.0/8")], exclude: vec![rule], ..Settings::default() };
        assert_eq!(settings.policy(&key("10.9.0.0/16")), Policy::Excluded(rule));
        assert_eq!(settings.policy(&key("10.9.0.128/25")), Policy::Excluded(rule));
        assert_eq!(settings.policy(&key("10.9.1.0/24")), Policy::Allowed);
        assert_eq!(settings.policy(&key("11.0.0.0/8")), Policy::NotIncluded);
    }

    #[test]
    fn thresholds_must_leave_a_band_within_the_capacity() {
        let settings = Settings { high: "40Mbit".parse().unwrap(), ..Settings::default() };
        let check = |mbps| settings.validate(Some(Rate::from_mbps(mbps))).map_err(|error| error.to_string());
        assert_eq!(check(50), Ok(()));
        assert_eq!(check(100).unwrap_err(), "low (50%) must be below high (40 Mbit/s)");
        assert_eq!(check(30).unwrap_err(), "high (40 Mbit/s) must not be above the capacity (30 Mbit/s)");
    }
}
