//! What all readers share: files as people save them, their faults, and their fields.

mod error;
mod field;
mod file;
mod limits;
mod lines;
mod marks;
mod notes;
mod rows;
#[cfg(test)]
mod tests;
mod time;

pub use error::{Error, Result};
pub use field::{parse_amount, parse_duration, parse_rate};
pub use file::{InputFile, Progress};
pub(crate) use limits::Limits;
pub use lines::Lines;
pub(crate) use marks::Marks;
pub use notes::Notes;
pub use rows::{Column, MAX_TITLE_ROWS, Rows};
pub use time::Timestamp;

/// A step this many times the usual one has at least one time stamp missing, even if the poller jitters.
pub(crate) const GAP: f64 = 1.75;
