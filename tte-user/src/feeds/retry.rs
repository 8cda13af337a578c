//! How long to wait before connecting again.

use std::time::Duration;

/// Waits that double, each shortened at random so that routers which lost one peer do not all return at once
/// (RFC 4271 section 10).
#[derive(Clone, Debug)]
pub struct Retry {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Retry {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    /// The wait after a session that was up for `uptime`, which is zero if none came about. Only one that has
    /// outlasted the longest wait starts them afresh, so a peer that accepts and hangs up is not hammered.
    pub fn after(&mut self, uptime: Duration) -> Duration {
        let wait = if uptime >= self.longest { self.first } else { self.next };
        self.next = wait.saturating_mul(2).min(self.longest);
        wait.mul_f64(rand::random_range(0.75..=1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_the_longest_until_a_session_lasts() {
        let mut retry = Retry::new(Duration::from_secs(1), Duration::from_secs(5));
        for (uptime, most) in [(0, 1.0), (0, 2.0), (4, 4.0), (0, 5.0), (0, 5.0), (5, 1.0), (0, 2.0)] {
            let wait = retry.after(Duration::from_secs(uptime)).as_secs_f64();
            assert!((0.75 * most..=most).contains(&wait), "{wait} after {uptime}");
        }
    }
}
