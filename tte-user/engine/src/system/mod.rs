//! The kernel's interfaces, neighbours, routes, rules and firewall as plain values, and what follows from them.

mod distinction;
mod driver;
pub mod encap;
mod family;
mod firewall;
mod interface;
mod kernel_state;
mod obstacle;
mod queue;
mod route;
mod route_mtu;
mod route_summary;
mod route_table;
mod rule;
mod selector;
mod unread;
mod xdp;

pub use distinction::*;
pub use driver::*;
pub use family::*;
pub use firewall::*;
pub use interface::*;
pub use kernel_state::*;
pub use obstacle::*;
pub use queue::*;
pub use route::*;
pub use route_mtu::*;
pub use route_summary::*;
pub use route_table::*;
pub use rule::*;
pub use selector::*;
pub use unread::*;
pub use xdp::*;
