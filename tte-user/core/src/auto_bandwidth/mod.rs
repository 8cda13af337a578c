//! Auto-bandwidth (RFC 8733, with draft-ietf-pce-stateful-pce-autobw-update): an LSP's bandwidth follows its
//! traffic.

mod adjuster;
mod attributes;

pub use adjuster::Adjuster;
pub use attributes::{Attribute, Attributes, COUNTS, Changes, INTERVALS, PERCENTAGES, Setting};
