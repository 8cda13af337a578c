//! Recordings of `tte run --record`: all that the controller was told.
//!
//! A file is [`MAGIC`], a version as a little-endian `u32`, and blocks. A block is its length and its CRC-32, both
//! little-endian `u32`, and then entries in the postcard encoding. Each block is written whole, so a file that is
//! cut short loses only its last one.

mod reader;
mod stored;
#[cfg(test)]
mod tests;
mod writer;

pub use reader::{is_recording, read_entries};
use serde::{Deserialize, Serialize};
use tte_core::control::{Input, Move};
use tte_core::units::PathId;
pub use tte_engine::paths::Subject;
pub use writer::{Recorder, Stopped};

use crate::input::Timestamp;

/// Its first byte is not ASCII, and its line ends show a transfer as text.
const MAGIC: &[u8; 12] = b"\x89tte-rec\r\n\x1a\n";
/// Version 2 adds the evidence and the buckets, and version 3 the commits. Each version only adds entries, so one
/// reader reads them all.
const VERSION: u32 = 3;
const BLOCK_HEADER_BYTES: usize = 8;
/// Room for a sample of ten million flows.
const MAX_BLOCK_BYTES: usize = 256 << 20;

/// One entry of a recording. Its layout is fixed, like those in `stored`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    /// The controller's seed. It comes first.
    Seed(u64),
    /// The date of the controller's time zero.
    Origin(Timestamp),
    /// What the operator calls something from now on.
    Name(Subject, String),
    /// What the controller was told, and the [`digest`] of the moves that it made.
    Input(#[serde(with = "stored::StoredInput")] Input, u32),
}

/// Tells one list of moves from another. It is zero for none.
pub fn digest(moves: &[Move]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    for Move { flow, split } in moves {
        crc.update(&flow.0.to_le_bytes());
        let code = |place: Option<PathId>| place.map_or(u32::MAX, |path| path.0).to_le_bytes();
        if split.legs().all(|(_, buckets)| buckets == tte_core::control::BUCKETS) {
            crc.update(&code(split.path_of(0)));
        } else {
            crc.update(split.table().map(code).as_flattened());
        }
    }
    crc.finalize()
}
