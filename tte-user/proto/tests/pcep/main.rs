//! PCEP and the RSVP alarm without sockets: bytes, and both roles in virtual time.

mod auto_bandwidth;
mod build;
mod codec;
mod constraints;
mod limits;
mod network;
mod pcc;
mod pce;
mod random;
mod rsvp;
mod session;
mod topology;
