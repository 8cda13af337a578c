//! The protocols of tte. Nothing here owns a socket or reads a clock: bytes and `now` go in, bytes come out.
//!
//! Every protocol has the same skeleton: `packet` is its codec, built on [`wire`]; an error enum names each reason
//! for a rejection; and a state machine has `receive`, `poll` and `deadline`.

#![forbid(unsafe_code)]

pub mod bgp;
pub mod isis;
pub mod ospf;
pub mod pcep;
pub mod rsvp;
mod segments;
pub mod wire;
