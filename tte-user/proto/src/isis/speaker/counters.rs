//! Counts of PDUs.

use std::collections::BTreeMap;

use crate::isis::Rejection;

/// Counts of PDUs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// All that arrived.
    pub received: u64,
    /// All that were made.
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
