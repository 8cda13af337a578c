//! A copy of the database of FRR's ospfd or ospf6d. tte speaks no OSPF: it asks the daemon, and believes nothing else.
//!
//! The daemons announce no changes, and reading a large database takes them a long time. So tte looks at the headers of
//! the LSAs that reach this router, and asks for just those that are new. The daemon's totals show what that has missed.

mod flooding;
mod listing;
mod mirror;
mod opaque;
mod query;
mod status;
mod text;

pub use flooding::{Header, PROTOCOL, headers};
pub use listing::{Listed, read_listing};
pub use mirror::Mirror;
pub use opaque::AdjacencyLabels;
pub use query::{Query, Scope};
pub use status::{Peer, Status, Total, read_peers};
