//! Keeps decisions behind changes of the topology, while sampling keeps its pace.

use std::time::{Duration, Instant};

use tte_core::control::Sample;

/// The longest that a sample waits, and so that backups outlive the topology they were computed on.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);

/// Holds a sample until the backups have followed the topology that was known when it was taken.
#[derive(Default)]
pub struct Gate(Option<Waiting>);

struct Waiting {
    sample: Sample,
    edition: u64,
    since: Instant,
}

impl Gate {
    /// A later sample takes the place of one that still waits, so that a storm of changes cannot stop all decisions.
    pub(super) fn hold(&mut self, sample: Sample, edition: u64, now: Instant) {
        let (edition, since) = self.0.take().map_or((edition, now), |first| (first.edition, first.since));
        self.0 = Some(Waiting { sample, edition, since });
    }

    /// The sample, if backups of this edition will do for it.
    pub(super) fn release(&mut self, edition: u64) -> Option<Sample> {
        self.0.take_if(|waiting| waiting.edition <= edition).map(|waiting| waiting.sample)
    }

    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.0.as_ref().is_some_and(|waiting| now - waiting.since >= PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use tte_core::units::Time;

    use super::*;

    #[test]
    fn the_latest_sample_passes_once_the_first_change_is_followed() {
        let (mut gate, start) = (Gate::default(), Instant::now());
        let later = Sample { now: Time::ZERO + PATIENCE, ..Sample::default() };
        gate.hold(Sample::default(), 2, start);
        assert_eq!((gate.release(1), gate.is_overdue(start)), (None, false));
        gate.hold(later.clone(), 3, start + PATIENCE);
        assert!(gate.is_overdue(start + PATIENCE));
        assert_eq!((gate.release(2), gate.release(3)), (Some(later), None));
    }
}
