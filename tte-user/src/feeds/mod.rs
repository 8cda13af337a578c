//! Feeds: the sockets and threads by which tte learns the network.
//!
//! Each publishes a [`Snapshot`] through a `tokio::sync::watch`, so that a slow reader sees only the latest.

mod snapshot;

pub use snapshot::{Distrust, Health, Load, Snapshot};
