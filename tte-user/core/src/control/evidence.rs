//! What is seen of the fate of traffic, beyond its rates.
//!
//! Recordings store these types field by field, so their layout must not change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{FlowId, LinkId, Millionths, PathId, Rate, Share, Time};

/// What links and backups have delivered since the previous evidence. It comes just before a sample.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    /// The end of the period.
    pub now: Time,
    pub links: Vec<(LinkId, Delivery)>,
    /// The backup paths that had traffic or have sampled connections.
    pub paths: Vec<(PathId, Delivery)>,
}

impl Evidence {
    /// Evidence comes with the first sample after this time. That is TCP's shortest retransmission timeout.
    pub const PERIOD: Duration = Duration::from_millis(200);
}

/// What became of the traffic of one link or backup path in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    /// The load of a link's port, or what was diverted onto a path.
    pub sent: Rate,
    /// The part of a link's own traffic, diverted or not, that is TCP which makes progress. Zero for a path.
    #[serde(with = "Millionths")]
    pub tcp: Share,
    /// The part of `sent` that was lost, judging by retransmissions and by this router's own queue.
    #[serde(with = "Millionths")]
    pub loss: Share,
    /// Whether this router's own queue for it has dropped packets or has not emptied.
    pub is_queued: bool,
    /// The packets of the sampled connections.
    pub packets: u32,
    /// Their runs of retransmissions.
    pub losses: u32,
    /// The sum, over those, of the packets between a lost one and its retransmission.
    pub in_flight: u32,
    /// The rate of the connection that an average byte belongs to.
    pub connection_rate: Rate,
    /// The destinations with a connection that makes progress.
    pub answering: u32,
    pub silence: Silence,
    pub arrivals: Arrivals,
}

impl Delivery {
    pub fn delivered(&self) -> f64 {
        self.sent.as_f64() * (1.0 - self.loss.as_f64()).max(0.0)
    }
}

/// The destinations that have answered lately, and whose connections on this path now only time out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Silence {
    pub destinations: u32,
    /// Those of them that answer on another path.
    pub answering_elsewhere: u32,
    /// Their connections that have timed out.
    pub connections: u32,
    /// The most timeouts in a row of any of those.
    pub timeouts: u8,
}

/// How the connections that are new to a path have fared. Each counts in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrivals {
    pub answered: u32,
    pub unanswered: u32,
    /// Those that were busy on another path and go on, and those that have stopped at once, as if they were reset.
    pub survived: u32,
    pub reset: u32,
}

/// How a large flow's traffic lay among its buckets in the sample that follows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketSample {
    pub flow: FlowId,
    /// The buckets that had traffic.
    pub rates: Vec<(u8, Rate)>,
    /// Those in which its link has TCP that makes progress.
    pub tcp: Vec<u8>,
}
