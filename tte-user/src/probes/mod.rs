//! Sends the probes that the engine asks for, on a thread of its own.
//!
//! Packet sockets put a request on its path whatever the routes say, and see the answer whatever the firewall and the
//! reverse-path filter make of it.

mod echo;
mod prober;
mod socket;

pub use self::prober::Prober;
