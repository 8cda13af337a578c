//! What the mirror knows, as plain values, and the questions that can be answered from them without I/O.

mod family;
mod firewall;
mod interface;
mod machine;
mod obstacle;
mod route;
mod rule;

pub use family::{Family, PerFamily};
pub use firewall::{Chain, Firewall, Hook, InterfacePattern, OutputRule, OutputTest};
pub use interface::{BondMode, Interface, InterfaceKind, Mac, RpFilter, XdpFeatures};
pub use machine::{Machine, Mpls, Neighbour, NeighbourKey, NeighbourState, Unread};
pub use obstacle::{Distinction, Obstacle};
pub use route::{Encap, Forward, Kept, NextHop, Route, Seg6Mode};
pub use rule::{Mark, PolicyRule};
