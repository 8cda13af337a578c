//! The rule sets of nftables and iptables, and what they do to a packet on a link and on its backup.
//!
//! [`ruleset`] is the model. To compare two paths, `outline` first checks whether the same rules remain once each
//! path is filled in. If not, `run` sends all packets at once through the chains of each path, `compare` finds those
//! that come out differently, and `cover` describes them as selectors.

mod bdd;
mod blame;
mod compare;
mod cover;
mod distinctions;
mod egress;
mod hook;
mod notation;
mod outer;
mod outline;
mod path;
mod render;
mod rewrites;
pub mod ruleset;
mod run;
pub(super) mod state;
mod survey;
mod symbols;
#[cfg(test)]
mod tests;
mod translation;
mod tunnels;
mod widening;

pub use self::distinctions::distinctions;
pub use self::egress::is_link_local;
pub use self::hook::{Hook, InterfacePattern};
pub use self::state::{Chain, Firewall};
pub use self::translation::{Translatable, translatable};
