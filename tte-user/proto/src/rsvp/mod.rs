//! The congestion alarm of the TTE draft, for a router that RSVP (RFC 2205, RFC 3209) only passes through.
//!
//! An [`Alarm`] overhears the Path and Resv messages on one link, and repeats each Resv with or without an
//! ALARM_SPEC (RFC 4783).

mod alarm;
pub mod packet;

pub use alarm::{Alarm, Cause, Direction, Dropped, MAX_STATES};
