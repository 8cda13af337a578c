//! Brings the attached programs into line with the plan.

mod tc;
mod xdp;

pub use self::xdp::{Attacher, FOREIGN_PROGRAM, unobservable};
