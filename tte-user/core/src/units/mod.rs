//! Quantities and identifiers as types, converted from text once at the edge.

mod id;
mod rate;
mod share;
mod time;

pub use id::{BackupSetId, FlowId, LinkId, PathId, PortId};
pub use rate::{ParseRateError, Rate};
pub use share::{Level, ParseLevelError, Share};
pub use time::Time;
