//! Quantities and identifiers as types, converted from text once at the edge.

mod id;
mod rate;
mod share;
mod time;

pub use id::{BackupSetId, EdgeId, FlowId, LinkId, PathId, PortId, RouterId};
pub use rate::{ParseRateError, Rate};
pub(crate) use share::Millionths;
pub use share::{Level, ParseLevelError, Share};
pub use time::Time;
