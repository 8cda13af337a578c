//! BGP (RFC 4271), as far as it carries FlowSpec rules, link state, and the paths that are backups.
//!
//! A [`Peer`] keeps the session with one neighbour and all that it has said. [`select`] decides which rules of all
//! peers are acted on, and [`link_state::View`] makes a topology of their records.

mod error;
pub mod flowspec;
pub mod link_state;
pub mod packet;
mod peer;
mod select;

pub use error::{Ending, Fault, Refusal};
pub use peer::{Changes, Counters, PathSettings, Peer, Rib, Settings, Side, State};
pub use select::{Verdict, select};
pub use tte_core::config::BgpFamily as Family;
