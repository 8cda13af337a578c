//! From counters to the rates that the controller decides on.

mod framing;
mod reading;
mod sampler;
mod small_flows;

pub use reading::{FlowReading, Reading};
pub(crate) use sampler::Sampler;
