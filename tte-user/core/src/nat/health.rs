//! Whether new connections succeed on a backup.

use std::collections::VecDeque;
use std::ops::Add;
use std::time::Duration;

use crate::control::Verdict;
use crate::units::Time;

/// Handshakes count for so long.
const WINDOW: Duration = Duration::from_secs(3);
/// A backup fails with at least so many unanswered ones, if their share exceeds that at home by `WORSE`.
const LEAST_UNANSWERED: u32 = 3;
const WORSE: f64 = 0.35;
/// A trial without any handshake, as with UDP alone, ends after this time.
const TRIAL: Duration = Duration::from_millis(1500);
/// An idle backup may fail unseen, so it goes on trial again after this time.
const TRUST: Duration = Duration::from_secs(60);
/// How long a failed one is out of use. The time doubles with each failure in a row.
const FIRST_HOLD: Duration = Duration::from_secs(5);
const LONGEST_HOLD: Duration = Duration::from_secs(300);

/// What became of the sampled connections that were new in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handshakes {
    pub answered: u32,
    pub unanswered: u32,
}

impl Add for Handshakes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { answered: self.answered + other.answered, unanswered: self.unanswered + other.unanswered }
    }
}

impl Handshakes {
    fn failing(self) -> f64 {
        f64::from(self.unanswered) / f64::from((self.answered + self.unanswered).max(1))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Health {
    /// Those on the backup, and those on the links that it relieves.
    periods: VecDeque<(Time, [Handshakes; 2])>,
    on_trial_since: Option<Time>,
    trusted_until: Time,
    failed_until: Time,
    hold: Duration,
    /// It has failed, and has not answered since.
    is_suspect: bool,
}

impl Health {
    /// Takes a period that ends `now`. If the backup has just failed, it returns for how long it is out of use.
    pub fn observe(
        &mut self,
        own: Handshakes,
        home: Handshakes,
        is_in_use: bool,
        now: Time,
    ) -> Option<Duration> {
        self.periods.push_back((now, [own, home]));
        self.periods.retain(|&(end, _)| is_in_use && now - end < WINDOW);
        if !is_in_use {
            self.on_trial_since = None;
            return None;
        }
        let [own, home] =
            [0, 1].map(|side| self.periods.iter().fold(Handshakes::default(), |sum, it| sum + it.1[side]));
        if own.unanswered >= LEAST_UNANSWERED && own.failing() > home.failing() + WORSE {
            self.hold = (2 * self.hold).clamp(FIRST_HOLD, LONGEST_HOLD);
            *self =
                Self { failed_until: now + self.hold, hold: self.hold, is_suspect: true, ..Self::default() };
            return Some(self.hold);
        }
        let tried = now - *self.on_trial_since.get_or_insert(now);
        // A timeout takes longer to show than an answer, so one that has failed must last the whole trial.
        let is_as_good = own.answered > 0 && own.failing() <= home.failing() + WORSE;
        self.is_suspect &= !(tried >= TRIAL && is_as_good);
        let has_passed =
            own.answered > own.unanswered || (tried >= TRIAL && (own.unanswered == 0 || is_as_good));
        if (has_passed && !self.is_suspect) || now < self.trusted_until || tried >= TRUST {
            self.trusted_until = now + TRUST;
        }
        if tried >= TRUST {
            self.hold = Duration::ZERO;
        }
        None
    }

    /// Whether it may have more than a few buckets.
    pub fn is_trusted(&self, now: Time) -> bool {
        now < self.trusted_until
    }

    /// How long it stays out of use, if it has failed.
    pub fn retry_in(&self, now: Time) -> Option<Duration> {
        (now < self.failed_until).then(|| self.failed_until - now)
    }

    pub fn verdict(&self, now: Time) -> Verdict {
        match self.on_trial_since {
            _ if now < self.failed_until => Verdict::Failed,
            Some(_) if !self.is_trusted(now) => Verdict::OnTrial,
            _ if self.periods.iter().any(|(_, [own, _])| own.answered > 0) => Verdict::Delivers,
            _ => Verdict::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Rig(Health, Time);

    impl Rig {
        /// Periods of 250 ms, each with the answered and unanswered handshakes of the backup and of the link.
        fn run(&mut self, periods: u32, own: (u32, u32), home: (u32, u32)) -> Verdict {
            let [own, home] = [own, home].map(|(answered, unanswered)| Handshakes { answered, unanswered });
            for _ in 0..periods {
                self.1 += Duration::from_millis(250);
                self.0.observe(own, home, self.0.retry_in(self.1).is_none(), self.1);
            }
            self.0.verdict(self.1)
        }
    }

    #[test]
    fn a_backup_is_trusted_after_an_answer_or_a_quiet_trial() {
        assert_eq!(Rig::default().run(1, (1, 0), (0, 0)), Verdict::Delivers);
        let mut rig = Rig::default();
        assert_eq!(rig.run(3, (0, 0), (5, 0)), Verdict::OnTrial);
        assert!(rig.run(5, (0, 0), (5, 0)) == Verdict::Unknown && rig.0.is_trusted(rig.1));
    }

    #[test]
    fn timeouts_fail_it_for_ever_longer_unless_the_link_has_them_too() {
        assert_eq!(Rig::default().run(40, (2, 2), (3, 2)), Verdict::Delivers);
        let mut rig = Rig::default();
        for seconds in [5, 10, 20] {
            assert_eq!(rig.run(3, (0, 1), (5, 0)), Verdict::Failed);
            assert_eq!(rig.0.retry_in(rig.1), Some(Duration::from_secs(seconds)));
            assert_eq!(rig.run(seconds as u32 * 4 + 10, (0, 0), (5, 0)), Verdict::OnTrial);
        }
        assert_eq!(rig.run(1, (1, 0), (5, 0)), Verdict::Delivers);
    }
}
