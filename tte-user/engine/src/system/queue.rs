//! The counters that the kernel keeps of a port and of its queue.

use std::collections::BTreeMap;

use tte_core::units::{Rate, Time};

/// By interface index.
pub type PortReadings = BTreeMap<u32, PortReading>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortReading {
    pub at: Time,
    pub received_bytes: u64,
    /// Absent if it has no qdisc that queues.
    pub queue: Option<Queue>,
}

/// A root qdisc, whose counters include those of the qdiscs beneath it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queue {
    pub at: Time,
    pub sent_bytes: u64,
    pub sent_packets: u32,
    pub drops: u32,
    pub backlog_bytes: u32,
    pub discipline: Discipline,
    /// The rate that it shapes all of its traffic to.
    pub top_rate: Option<Rate>,
}

/// Why packets may wait in a queue. Each includes the reasons of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Discipline {
    /// Only because the port, or a shaper of all its traffic, is busy.
    #[default]
    Plain,
    /// Also because their time has not come, as in `fq` and `netem`.
    Pacing,
    /// Also because the operator limits their class.
    Classes,
}
