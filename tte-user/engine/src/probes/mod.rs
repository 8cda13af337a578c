//! Probes: which are sent, and what follows from their answers.

mod liveness;
mod probe;
mod table;

pub use self::probe::{Outcome, PROBE_PERIOD, Probe, Request};
pub(crate) use self::table::Probes;
