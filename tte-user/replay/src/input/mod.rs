//! What all readers share: files as people save them, their faults, and their fields.

mod error;
mod field;
mod file;
mod limits;
mod lines;
mod marks;
mod notes;
mod polls;
mod rows;
mod temporary;
#[cfg(test)]
mod tests;
mod time;

pub use error::{Error, Result};
pub use field::{check_scale, parse_amount, parse_duration, parse_rate};
pub use file::{InputFile, Progress};
pub(crate) use limits::Limits;
pub use lines::Lines;
pub(crate) use marks::Marks;
pub use notes::Notes;
pub(crate) use polls::{Cadence, Polled, Polling, Polls};
pub use rows::{Column, MAX_TITLE_ROWS, Rows};
pub(crate) use temporary::{Section, temporary_fault};
pub use time::Timestamp;

/// A step this many times the usual one has at least one time stamp missing, even if the poller jitters.
pub(crate) const GAP: f64 = 1.75;
