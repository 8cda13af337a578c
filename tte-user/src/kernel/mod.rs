//! A mirror of the kernel's forwarding state, kept over netlink.
//!
//! [`read_state`] and [`read_routes`] look once. [`Mirror::start`] follows the kernel and sends [`Update`]s.
//! Wherever notifications fall short, the mirror reads again and sends only what differs.

mod addresses;
mod btf;
mod current_name;
mod fib;
mod mirror;
pub mod nat;
mod netlink;
mod policy_defaults;
mod port_reader;
mod publisher;
mod queues;
mod read;
mod resolver;
mod saved;
mod shapers;
mod staleness;
mod structures;
mod sysctl;
mod topic;
mod update;
mod version;
mod veth;
mod watcher;

pub use current_name::current_name;
pub use fib::{forwards_to, read_routes};
pub use mirror::{Mirror, read_state};
pub(crate) use port_reader::PortReader;
pub use read::links::read_links;
pub use read::tc::{count_own_filters, first_foreign_priority, is_overtaken};
pub use read::tcx::claim_program;
pub use saved::read_saved;
pub use shapers::read_shaper_rates;
pub use structures::{namespace_inode, offsets};
pub use tte_engine::system::*;
pub use update::{MAX_BATCH, Reload, RouteChange, Update};
pub use version::{has_tcx, version};
pub use veth::{announce_link_local, ensure_veth};
