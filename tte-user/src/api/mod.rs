//! The control socket: what commands ask the daemon, and what it answers.
//!
//! A client connects to a Unix stream socket, sends one [`Request`] as a line of JSON, and reads one [`Reply`] the
//! same way. The structs inside a reply are also the `--json` output of the commands, so a released field is never
//! renamed or removed. Rates are bits a second.

mod bgp;
mod client;
mod lsps;
mod message;
mod server;
mod socket_file;
mod topology;

pub use bgp::{Bgp, NeighborStatus, RefusedRule};
pub use client::Client;
pub use lsps::{AutoBandwidth, Lsp, LspState, Lsps, LspsQuery, PcepRole, PcepSession, Threshold};
pub use message::{Failure, Reloaded, Reply, Request, SCHEMA, decode, encode};
pub use server::{Call, Limits, Server};
pub use socket_file::group_id;
pub use topology::{FeedStatus, PortStatus, RouterStatus, Topology, TopologyLink};
pub use tte_engine::api::*;
