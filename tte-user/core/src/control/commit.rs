//! The price of a load that a link would be billed for.

use serde::{Deserialize, Serialize};

use crate::units::Rate;

/// The price of the first rank. It is that of a port at `high`, so congestion soon outweighs any bill.
const STEP: f64 = 0.02;
/// Later ranks cost the same, and all less than a port whose queue builds.
const LAST_RANK: u8 = 2;
/// The price rises between these shares of the limit, so that links which share a burst settle just under theirs.
const RAMP: [f64; 2] = [0.985, 0.995];

/// What a port is to stay under, to keep its bill down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub limit: Rate,
    /// What fits under no limit goes to the port of the lowest rank.
    pub rank: u8,
}

impl Commit {
    /// The highest load that is free.
    pub(super) fn free(self) -> f64 {
        RAMP[0] * self.limit.as_f64()
    }

    /// The load above which traffic should leave.
    pub(super) fn ceiling(self) -> f64 {
        RAMP[1] * self.limit.as_f64()
    }

    /// The price of one more bit at `load`.
    pub(super) fn price(self, load: f64) -> f64 {
        let share = (load - self.free()) / (self.ceiling() - self.free()).max(1.0);
        STEP * f64::from(1 + self.rank.min(LAST_RANK)) * share.clamp(0.0, 1.0)
    }

    /// The price of all the bits up to `load`.
    pub(super) fn cost(self, load: f64) -> f64 {
        let on_ramp = load.clamp(self.free(), self.ceiling()) - self.free();
        self.price(load) * (on_ramp / 2.0 + (load - self.ceiling()).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cost_is_the_integral_of_the_price() {
        let commit = Commit { limit: Rate::from_bps(10_000), rank: 1 };
        let sum: f64 = (0..12_000).map(|load| commit.price(f64::from(load) + 0.5)).sum();
        assert!((sum - commit.cost(12_000.0)).abs() < 1e-6 && commit.cost(9800.0) == 0.0, "{sum}");
    }
}
