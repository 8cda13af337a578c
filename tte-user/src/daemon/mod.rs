//! The daemon: feeds the [engine](tte_engine) with what happens, and carries out what it says.

mod bgp;
mod bgp_check;
mod check;
mod history;
mod hooks;
mod igp;
mod journal;
mod pace;
mod prerequisites;
mod queries;
mod recording;
mod router;
mod rsvp;
mod run;
mod state;
mod stopwatch;
mod supervisor;

pub use check::check;
pub use run::{Options, run};
pub(crate) use supervisor::Supervisor;
