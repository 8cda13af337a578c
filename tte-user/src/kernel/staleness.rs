//! Which parts of the machine must be read again, and when that has failed.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use super::read::Part;

/// How long changes may keep interrupting the reading of a part before what was known of it is no longer trusted.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Staleness {
    /// Each with the time at which reading it first failed.
    parts: BTreeMap<Part, Option<Instant>>,
    failing: bool,
}

impl Staleness {
    pub fn mark(&mut self, parts: impl IntoIterator<Item = Part>) {
        for part in parts {
            self.parts.entry(part).or_default();
        }
    }

    /// Whether there was a failure, and no moment since at which all was known.
    pub fn is_failing(&self) -> bool {
        self.failing
    }

    /// Reads the stale parts. One that fails stays stale, and the first of a run of failures is returned.
    pub fn refresh(
        &mut self,
        now: Instant,
        mut read: impl FnMut(Part) -> io::Result<()>,
    ) -> Option<io::Error> {
        let mut failure = None;
        self.parts.retain(|&part, first_failed| {
            let Err(error) = read(part) else { return false };
            let waited = now - *first_failed.get_or_insert(now);
            if error.kind() != io::ErrorKind::Interrupted || waited >= PATIENCE {
                failure = Some(error);
            }
            true
        });
        let was_failing = self.failing;
        self.failing = failure.is_some() || (was_failing && !self.parts.is_empty());
        failure.filter(|_| !was_failing)
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::{self, Interrupted, OutOfMemory};

    use super::*;

    /// Reads a part that changes before each step, 0.6 s apart. Gives whether each reported, and left, a failure.
    fn outcomes<const N: usize>(steps: [Option<ErrorKind>; N]) -> [(bool, bool); N] {
        let (mut staleness, mut now) = (Staleness::default(), Instant::now());
        steps.map(|error| {
            now += Duration::from_millis(600);
            staleness.mark([Part::Nftables]);
            let failure = staleness.refresh(now, |_| error.map_or(Ok(()), |kind| Err(kind.into())));
            (failure.is_some(), staleness.is_failing())
        })
    }

    #[test]
    fn part_that_changes_during_every_reading_is_reported_once() {
        assert_eq!(
            outcomes([Some(Interrupted), Some(Interrupted), Some(Interrupted), Some(Interrupted), None]),
            [(false, false), (false, false), (true, true), (false, true), (false, false)]
        );
    }

    #[test]
    fn interruptions_with_a_reading_between_them_are_no_failure() {
        let steps = [Some(Interrupted), Some(Interrupted), None, Some(Interrupted), Some(Interrupted)];
        assert_eq!(outcomes(steps), [(false, false); 5]);
    }

    #[test]
    fn an_interruption_does_not_end_a_failure() {
        assert_eq!(
            outcomes([Some(OutOfMemory), Some(Interrupted), None]),
            [(true, true), (false, true), (false, false)]
        );
    }
}
