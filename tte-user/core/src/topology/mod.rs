//! The network as a link-state protocol describes it: routers, directed links, and the ports beneath them.
//!
//! A feed or a file builds a [`Topology`] afresh whenever its shape changes, so identifiers hold only within one.
//! Loads, and links that fail, change in place.

mod graph;
mod learnt;
mod parts;
mod routing;
mod sharing;
mod spf;

pub use graph::Topology;
pub use learnt::{Advertised, AdvertisedIpv6, AdvertisedLink, Learnt, PortDetail, PortOrigin, UnusedLink};
pub use parts::{Edge, LabelRange, Locator, Port, PrefixSid, Reach, Router, Sid};
pub use routing::Routing;
pub use sharing::{Member, SharedPort};
pub use spf::{Direction, Distance, Spf};
