//! Keeps decisions behind changes of the topology, while sampling keeps its pace.

use std::time::Duration;

use tte_core::control::Sample;
use tte_core::units::Time;

/// The longest that a sample waits, and so that backups outlive the topology they were computed on.
pub const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Holds a sample until the backups have followed the topology that was known when it was taken.
#[derive(Default)]
pub struct Gate {
    /// That of the latest topology.
    pub generation: u64,
    waiting: Option<Waiting>,
}

struct Waiting {
    sample: Sample,
    generation: u64,
    since: Time,
}

impl Gate {
    /// A later sample takes the place of one that still waits, so that a storm of changes cannot stop all decisions.
    pub fn hold(&mut self, sample: Sample, now: Time) {
        let (generation, since) =
            self.waiting.take().map_or((self.generation, now), |first| (first.generation, first.since));
        self.waiting = Some(Waiting { sample, generation, since });
    }

    /// The sample, if backups of this generation will do for it.
    pub fn release(&mut self, generation: u64) -> Option<Sample> {
        self.waiting.take_if(|waiting| waiting.generation <= generation).map(|waiting| waiting.sample)
    }

    /// The generation for which a sample has waited too long.
    pub fn overdue(&self, now: Time) -> Option<u64> {
        self.waiting.as_ref().filter(|waiting| now - waiting.since >= LONGEST_WAIT).map(|it| it.generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_sample_passes_once_the_first_change_is_followed() {
        let (mut gate, start) = (Gate::default(), Time::ZERO);
        let later = Sample { now: Time::ZERO + LONGEST_WAIT, ..Sample::default() };
        gate.generation = 2;
        gate.hold(Sample::default(), start);
        assert_eq!((gate.release(1), gate.overdue(start)), (None, None));
        gate.generation = 3;
        gate.hold(later.clone(), start + LONGEST_WAIT);
        assert_eq!(gate.overdue(start + LONGEST_WAIT), Some(2));
        assert_eq!((gate.release(2), gate.release(3)), (Some(later), None));
    }
}
