//! Whether one probe is being answered. It counts periods, not time, so a daemon that stalls condemns no path.

use super::probe::Outcome;
use crate::api::ProbeState;

/// So many periods in a row without an answer, or without a request, change the state.
const PATIENCE: u8 = 6;
/// A silent probe must have so many answers, with at most one period missing between any two.
const RECOVERY: u8 = 3;

#[derive(Clone, Debug, Default)]
pub(super) struct Liveness {
    pub state: ProbeState,
    /// Why it was last not sent.
    pub fault: String,
    answers: u8,
    misses: u8,
    failures: u8,
}

impl Liveness {
    pub fn take(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Answered => {
                (self.answers, self.misses, self.failures) = (self.answers.saturating_add(1), 0, 0);
                if self.state != ProbeState::Unanswered || self.answers >= RECOVERY {
                    self.state = ProbeState::Answered;
                }
            }
            Outcome::Unanswered => {
                (self.misses, self.failures) = (self.misses.saturating_add(1), 0);
                if self.misses > 1 {
                    self.answers = 0;
                }
                if self.misses >= PATIENCE {
                    self.state = ProbeState::Unanswered;
                }
            }
            Outcome::NotSent(fault) => {
                self.failures = self.failures.saturating_add(1);
                if self.failures >= PATIENCE {
                    *self = Self { state: ProbeState::NotSent, fault, ..Self::default() };
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The state after periods that are answered (`a`), unanswered (`.`) or not sent (`x`).
    fn after(periods: &str) -> ProbeState {
        let mut liveness = Liveness::default();
        for period in periods.chars() {
            liveness.take(match period {
                'a' => Outcome::Answered,
                '.' => Outcome::Unanswered,
                _ => Outcome::NotSent("no socket".into()),
            });
        }
        liveness.state
    }

    #[test]
    fn only_a_run_of_lost_probes_counts() {
        assert_eq!(after("....."), ProbeState::Waiting);
        assert_eq!(after("a.....a.....a....."), ProbeState::Answered);
        assert_eq!(["......", "a...x..."].map(after), [ProbeState::Unanswered; 2]);
    }

    #[test]
    fn stray_answers_do_not_bring_a_path_back() {
        assert_eq!(after("......aa..aa..a"), ProbeState::Unanswered);
        assert_eq!(after("......a.aa"), ProbeState::Answered);
    }

    #[test]
    fn a_probe_that_can_no_longer_be_sent_loses_its_verdict() {
        assert_eq!(after("......xxxxx"), ProbeState::Unanswered);
        assert_eq!(after("......xxxxxx."), ProbeState::NotSent);
        assert_eq!(after("xxxxxxa"), ProbeState::Answered);
    }
}
