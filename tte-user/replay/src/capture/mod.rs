//! pcap and pcapng files: their frames, and what those carry.

mod file;
mod link;

pub use file::{Frame, is_capture, read_frames};
pub use link::{Payload, payload};
pub use pcap_file::DataLink;
