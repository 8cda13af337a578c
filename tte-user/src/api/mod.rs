//! The control socket: what commands ask the daemon, and what it answers.
//!
//! A client connects to a Unix stream socket, sends one [`Request`] as a line of JSON, and reads one [`Reply`] the
//! same way. The structs inside a reply are also the `--json` output of the commands, so their fields are released
//! for ever: add new ones with `#[serde(default)]`, and never rename one. Rates are bits a second.

mod backups;
mod bgp;
mod check;
mod client;
mod events;
mod explain;
mod flows;
mod lsps;
mod message;
mod orders;
mod rules;
mod server;
mod socket_file;
mod status;
mod topology;

pub use backups::{Backups, BackupsQuery, Coverage, FlowBackups, GapCount, PathStatus};
pub use bgp::{Bgp, NeighborStatus, RefusedRule};
pub use check::{CheckReport, Finding, Severity};
pub use client::Client;
pub use events::{Event, EventKind, Events, EventsQuery};
pub use explain::{Explained, ExplainedFlow, ExplainedPath};
pub use flows::{FlowStatus, Flows, FlowsQuery};
pub use lsps::{AutoBandwidth, Lsp, LspState, Lsps, LspsQuery, PcepRole, PcepSession, Threshold};
pub use message::{Failure, Reloaded, Reply, Request, SCHEMA, decode, encode};
pub use orders::{Left, LeftFlow, Order, Ordered};
pub use rules::{RuleList, RuleStatus};
pub use server::{Call, Limits, Server};
pub use socket_file::group_id;
pub use status::{
    BackupStatus, Cause, HookKind, HookStatus, Latency, LinkState, LinkStatus, Status, Unrelieved,
};
pub use topology::{FeedStatus, PortStatus, RouterStatus, Topology, TopologyLink};
