//! Feeds: the sockets and threads by which tte learns the network.
//!
//! Each hands what it learns to a [`Publisher`], whose readers see only the latest [`Snapshot`].

pub mod bgp;
pub mod frr;
pub mod isis;
pub(crate) mod opcode;
pub mod ospf;
mod packet;
mod publisher;
mod retry;
pub mod rsvp;
mod snapshot;
mod sources;
pub mod tcp;
mod tcp_md5;

pub use publisher::Publisher;
pub use retry::Retry;
pub use snapshot::{Distrust, Health, Load, Snapshot, Snapshots};
pub use sources::Sources;
