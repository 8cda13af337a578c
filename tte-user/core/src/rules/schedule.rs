//! When a rule acts (draft-zzd-idr-flowspec-scheduling-00 section 5).

/// The priority of a schedule that names none, and of a rule that has no schedule.
pub const DEFAULT_PRIORITY: u8 = 10;

/// Wall-clock time in whole seconds since 1970, which is all that a schedule can tell apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixTime(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum End {
    /// This many seconds after its start.
    After(u64),
    At(UnixTime),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Recurrence {
    /// Seconds from the start of one slot to the start of the next.
    pub frequency: u32,
    /// How many slots there are, the first included.
    pub count: u32,
}

/// Why the fields of a schedule make no sense.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScheduleError {
    #[error("its end is not after its start")]
    Empty,
    #[error("its frequency is zero")]
    ZeroFrequency,
    #[error("its recurrence count is zero")]
    ZeroCount,
    #[error("its last slot ends beyond what 64 bits of seconds can hold")]
    Overflow,
}

/// One slot or a series of them. A slot includes its start and excludes its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Schedule {
    id: u8,
    priority: u8,
    start: UnixTime,
    end: End,
    recurrence: Option<Recurrence>,
}

impl Schedule {
    /// Checks that there is a slot and that the last one's end can be computed.
    pub fn new(
        id: u8,
        priority: u8,
        start: UnixTime,
        end: End,
        recurrence: Option<Recurrence>,
    ) -> Result<Self, ScheduleError> {
        let schedule = Self { id, priority, start, end, recurrence };
        let (frequency, count) = schedule.series();
        match (schedule.duration(), frequency, count) {
            (0, _, _) => Err(ScheduleError::Empty),
            (_, 0, _) => Err(ScheduleError::ZeroFrequency),
            (_, _, 0) => Err(ScheduleError::ZeroCount),
            (duration, _, _) => {
                let last = start.0.checked_add(frequency * (count - 1));
                last.and_then(|last| last.checked_add(duration))
                    .map(|_| schedule)
                    .ok_or(ScheduleError::Overflow)
            }
        }
    }

    /// What tells it from the other schedules of its rule.
    pub fn id(&self) -> u8 {
        self.id
    }

    /// The same slots under another identifier.
    pub fn with_id(self, id: u8) -> Self {
        Self { id, ..self }
    }

    /// Higher comes first.
    pub fn priority(&self) -> u8 {
        self.priority
    }

    pub fn start(&self) -> UnixTime {
        self.start
    }

    pub fn end(&self) -> End {
        self.end
    }

    pub fn recurrence(&self) -> Option<Recurrence> {
        self.recurrence
    }

    /// The seconds in one slot.
    pub fn duration(&self) -> u64 {
        match self.end {
            End::After(seconds) => seconds,
            End::At(end) => end.0.saturating_sub(self.start.0),
        }
    }

    pub fn is_active(&self, now: UnixTime) -> bool {
        self.current_or_next(now).is_some_and(|slot| slot.start <= now)
    }

    /// The first instant after `now` at which [`Self::is_active`] changes.
    pub fn next_change(&self, now: UnixTime) -> Option<UnixTime> {
        self.current_or_next(now).map(|slot| if slot.start <= now { slot.end } else { slot.start })
    }

    /// Frequency and count.
    fn series(&self) -> (u64, u64) {
        self.recurrence.map_or((1, 1), |recurrence| (recurrence.frequency.into(), recurrence.count.into()))
    }

    /// The first slot that ends after `now`. Slots that touch or overlap count as one.
    fn current_or_next(&self, now: UnixTime) -> Option<std::ops::Range<UnixTime>> {
        let ((frequency, count), duration) = (self.series(), self.duration());
        let ended = now.0.checked_sub(self.start.0 + duration).map_or(0, |since| since / frequency + 1);
        if ended >= count {
            return None;
        }
        let (first, last) = if duration >= frequency { (0, count - 1) } else { (ended, ended) };
        Some(UnixTime(self.start.0 + first * frequency)..UnixTime(self.start.0 + last * frequency + duration))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn senseless_schedules_are_refused() {
        let refusal = |start, end, frequency, count| {
            Schedule::new(0, 0, UnixTime(start), end, Some(Recurrence { frequency, count })).unwrap_err()
        };
        assert_eq!(refusal(10, End::At(UnixTime(9)), 1, 1), ScheduleError::Empty);
        assert_eq!(refusal(10, End::After(1), 0, 1), ScheduleError::ZeroFrequency);
        assert_eq!(refusal(10, End::After(1), 1, 0), ScheduleError::ZeroCount);
        assert_eq!(refusal(u64::MAX - 5, End::After(1), 5, 2), ScheduleError::Overflow);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn slots_agree_with_a_list_of_them(start in 0..20u64, duration in 1..9u64, frequency in 1..9u32, count in 1..5u32) {
            let recurrence = Some(Recurrence { frequency, count });
            let schedule = Schedule::new(0, 0, UnixTime(start), End::After(duration), recurrence).unwrap();
            let starts = (0..count).map(|index| start + u64::from(index * frequency));
            let listed = |now| starts.clone().any(|start| (start..start + duration).contains(&now));
            for now in 0..70 {
                prop_assert_eq!(schedule.is_active(UnixTime(now)), listed(now));
                let change = (now..70).find(|later| listed(*later) != listed(now));
                prop_assert_eq!(schedule.next_change(UnixTime(now)), change.map(UnixTime));
            }
        }
    }
}
