//! What the engine and the sender of probes tell each other.

use std::net::IpAddr;
use std::time::Duration;

use tte_core::path::Path;

use crate::system::Mac;

/// Each probe is sent once in this time.
pub const PROBE_PERIOD: Duration = Duration::from_millis(250);

/// Echo requests to one target, over one path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Probe {
    pub path: Path,
    pub target: IpAddr,
}

/// A probe that can be sent now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub probe: Probe,
    /// An address of the router, in the target's family, if it has one.
    pub source: Option<IpAddr>,
    /// That of the next hop, on Ethernet.
    pub mac: Option<Mac>,
    /// The path's label stack, or its SRv6 headers without the fields that depend on the packet.
    pub tunnel_header: Vec<u8>,
}

/// What became of a probe in one period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// An answer came, perhaps to the request of an earlier period.
    Answered,
    Unanswered,
    /// With the cause and the remedy.
    NotSent(String),
}
