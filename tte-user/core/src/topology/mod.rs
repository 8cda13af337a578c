//! The network as a link-state protocol describes it: routers, directed links, and the ports beneath them.
//!
//! A feed or a file builds a [`Topology`] afresh whenever its shape changes, so identifiers hold only within one.
//! Loads, and links that fail, change in place.

mod graph;
mod parts;
mod spf;

pub use graph::Topology;
pub use parts::{Edge, LabelRange, Locator, Port, PrefixSid, Reach, Router, Sid};
pub use spf::{Direction, Distance, Spf};
