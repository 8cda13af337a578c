//! What the mirror knows, as plain values, and the questions that can be answered from them without I/O.

mod driver;
mod family;
mod firewall;
mod interface;
mod machine;
mod obstacle;
mod route;
mod rule;
mod selector;
mod underlay;
mod xdp;

pub use driver::*;
pub use family::*;
pub use firewall::*;
pub use interface::*;
pub use machine::*;
pub use obstacle::*;
pub use route::*;
pub use rule::*;
pub use selector::*;
pub use underlay::*;
pub use xdp::*;
