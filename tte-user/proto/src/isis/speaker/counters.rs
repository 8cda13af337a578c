//! Counts of PDUs.

use std::collections::BTreeMap;

use crate::isis::Rejection;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    /// Those that were dropped, by [`Rejection::counter`].
    pub dropped: BTreeMap<&'static str, u64>,
}

impl Counters {
    pub(in crate::isis) fn count(&mut self, outcome: Result<(), Rejection>) {
        self.received += 1;
        if let Err(rejection) = outcome {
            *self.dropped.entry(rejection.counter()).or_default() += 1;
        }
    }
}
