//! BGP without sockets: bytes, rules, link state, and sessions in virtual time.

mod actions;
mod bytes;
mod flowspec;
mod link_state;
mod paths;
mod random;
mod rig;
mod session;
mod update;
mod validation;
