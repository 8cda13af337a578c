//! The daemon: joins the kernel's mirror, the controller and the dataplane.
//!
//! It is driven by levels, not edges. Whenever the configuration or the machine changes, a [`layout::Layout`] is
//! worked out afresh, and the dataplane and the controller are brought into line with it.

mod bgp;
mod check;
mod coverage;
mod diagnosis;
mod explain;
mod filing;
mod framing;
mod history;
mod hooks;
mod ids;
mod igp;
mod journal;
mod layout;
mod learnt;
mod meters;
mod monitoring;
mod orders;
mod pace;
mod prerequisites;
mod recording;
mod refusals;
mod registry;
mod relief;
mod report;
mod router;
mod rsvp;
mod rules;
mod run;
mod sampler;
mod sets;
mod steering;
mod supervisor;
mod watchdog;

pub use check::check;
pub use run::{Options, run};
pub(crate) use supervisor::Supervisor;
