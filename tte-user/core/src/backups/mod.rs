//! Backups that follow from a topology, and the [`BackupTable`] in which any source offers its paths.
//!
//! Three rules keep packets out of loops, whichever routers divert them:
//!
//! 1. A backup ends strictly closer to the flow's destination, or at the flow's own next hop.
//! 2. Packets that are bound for a segment may be another router's tunnel. They only take backups that are
//!    pinned to their links, so they reach that segment by rule 1.
//! 3. Adjacency segments have no backups, so a pinned backup is never diverted.
//!
//! [`Rule::LoopFree`] gives up the first. They presume that routers agree on the topology, which [`HoldDown`] waits for.

mod adjacency;
mod attach;
mod crossing;
mod destinations;
mod domain;
mod exit;
mod frr;
mod gap;
mod hold_down;
mod igp;
mod options;
mod planner;
mod publisher;
mod segments;
mod survey;
mod table;
mod tree;

pub use adjacency::Adjacency;
pub use attach::{Attachment, LocalInterface, attach};
pub use crossing::{edges_along, ports_onward};
pub use destinations::{Destination, Destinations, Origin};
pub use domain::Domain;
pub use exit::Exit;
pub use frr::{Reroute, RouteHop, from_reroutes};
pub use gap::Gap;
pub use hold_down::HoldDown;
pub use igp::{IgpBackups, Protected, Surroundings, ports_of};
pub use options::{Options, Rule, Tunnels};
pub use planner::{ExitId, PayloadType, Planner, RepairPath, RepairPathId};
pub use segments::Leg;
pub use survey::Survey;
pub use table::{BackupTable, Candidate, Entry, Kind, Listing, NextHop, TablePort, Traffic};
