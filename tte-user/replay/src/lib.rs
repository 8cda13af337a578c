//! Replays traffic through the controller that the daemon runs. `docs/replay.md` is the manual.
//!
//! A [`Scenario`] is traffic and the routers that carry it. Each [`Run`] of it streams the traffic again, so
//! that memory does not grow with a trace, and tells a [`Meter`] what the ports carried.

#![forbid(unsafe_code)]

pub mod capture;
pub mod compare;
pub mod format;
pub mod input;
mod meter;
pub mod network;
mod outcome;
mod peak;
mod percentile;
pub mod planning;
pub mod recording;
pub mod report;
pub mod router;
mod scenario;
pub mod series;
pub mod summary;
pub mod tune;

pub use input::{Error, Result};
pub use meter::{Diversion, Meter, Port};
pub use outcome::{AddedHops, FlowOutcome, LoggedEvent, Outcome, PortOutcome, Relief, Timeline, Utilisation};
pub use peak::sustained;
pub use scenario::{Overrides, Run, Scenario};
