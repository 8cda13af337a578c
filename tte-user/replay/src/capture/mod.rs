//! pcap and pcapng files: their frames, and what those carry.

mod file;
mod isis;
mod link;

pub use file::{Frame, is_capture, read_first_frames, read_frames};
pub use isis::CapturedTopology;
pub use link::{Payload, is_outgoing, payload};
pub use pcap_file::DataLink;
