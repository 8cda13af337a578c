//! Backups by residual bandwidth: the cheapest loop-safe tunnels round a link, at the controller's prices.
//!
//! A tunnel is pinned to its edges, avoids the link's whole port, and ends at a router strictly closer to the
//! destination. So a packet comes closer with every diversion, whichever routers divert it.
//!
//! After each sample, for each link that has a [`Need`](crate::control::Need), the caller passes the controller's
//! prices to [`Offers::refresh`] and declares the tunnels of the destinations that changed.

mod offers;
mod placement;
mod search;
mod tunnel;

pub use offers::{MAX_OFFERS, Offers, Prices};
pub use placement::{Demand, Placement};
pub use search::HOP;
pub use tunnel::Tunnel;
