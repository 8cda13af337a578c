//! A mirror of the kernel's forwarding state, kept over netlink.

mod model;
mod update;

pub use model::*;
pub use update::{MAX_BATCH, Reload, RouteChange, Update};
