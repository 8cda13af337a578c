//! The part of a move that has yet to show, as old connections end and new ones begin.

use std::time::Duration;

/// What does not show in about this time belongs to connections that last, and is no longer waited for.
const PATIENCE: Duration = Duration::from_secs(10);
/// Less than one bucket.
const NEGLIGIBLE: f64 = 0.002;

/// For one flow, backup and direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lag {
    /// The share of buckets whose effect has shown, or has been given up on.
    settled: f64,
}

impl Lag {
    /// Takes a sample of length `span`, in which the backup had a `share` of the buckets, and `carried` so much of the flow's
    /// `total`. Returns how much more it is going to carry, which is negative after a release.
    pub fn pending(&mut self, share: f64, carried: f64, total: f64, span: Duration) -> f64 {
        let seen = if total > 0.0 { carried / total } else { share };
        let waited = share + (self.settled - share) * (-span.div_duration_f64(PATIENCE)).exp();
        self.settled = seen.clamp(waited.min(share), waited.max(share));
        ((share - self.settled) * total).max(-carried)
    }

    /// The share of the flow that the backup is believed to have.
    pub fn settled(self) -> f64 {
        self.settled
    }

    /// Whether nothing is left of the buckets that the backup once had.
    pub fn is_over(self) -> bool {
        self.settled < NEGLIGIBLE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: Duration = Duration::from_millis(250);

    #[test]
    fn what_has_shown_is_not_expected_again() {
        let mut lag = Lag::default();
        assert!((38.0..40.0).contains(&lag.pending(0.4, 0.0, 100.0, SPAN)));
        assert!((lag.pending(0.4, 30.0, 100.0, SPAN) - 10.0).abs() < 1e-9);
        assert_eq!(lag.pending(0.4, 55.0, 100.0, SPAN), 0.0);
        assert_eq!(lag.pending(0.4, 20.0, 100.0, SPAN), 0.0);
    }

    #[test]
    fn connections_that_last_are_not_awaited_for_ever() {
        let mut lag = Lag::default();
        let pending: Vec<_> = (0..160).map(|_| lag.pending(0.5, 0.0, 100.0, SPAN)).collect();
        assert!(pending[4] > 40.0 && pending[159] < 1.0, "{pending:?}");
    }

    #[test]
    fn a_release_brings_back_no_more_than_the_backup_carries() {
        let mut lag = Lag::default();
        lag.pending(0.5, 50.0, 100.0, SPAN);
        assert_eq!(lag.pending(0.0, 20.0, 100.0, SPAN), -20.0);
        assert!(lag.pending(0.0, 0.0, 100.0, SPAN) == 0.0 && lag.is_over());
    }
}
