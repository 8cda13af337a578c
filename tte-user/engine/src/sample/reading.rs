//! What the programs have counted.

use tte_core::units::{FlowId, PathId};
use tte_ebpf::{ByBucket, ByReason, Count, Meter, Reason, Tracked};

/// What was counted between two readings.
#[derive(Debug, Default)]
pub struct Reading {
    /// The measured interfaces, by index.
    pub meters: Vec<(u32, Meter)>,
    /// The bytes that each of them could not have diverted.
    pub unmovable: Vec<(u32, ByReason)>,
    /// The backup paths that carried traffic.
    pub paths: Vec<(PathId, Count)>,
    /// The flows that had traffic, in order.
    pub flows: Vec<FlowReading>,
    /// The flows that have a plan, and none of whose traffic can move.
    pub stuck: Vec<FlowId>,
    /// The flows whose backups refused more packets than they took.
    pub refused: Vec<FlowId>,
    /// The bytes of TCP that routing sent to each measured interface.
    pub tcp: Vec<(u32, u64)>,
    /// The bytes in each bucket of the measured flows.
    pub buckets: Vec<(FlowId, ByBucket)>,
    /// The sampled connections by their index, if [`Engine::wants_connections`](crate::Engine::wants_connections).
    pub connections: Option<Vec<(u32, Tracked)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowReading {
    pub flow: FlowId,
    /// Before diversion.
    pub offered: Count,
    /// The part that left on backups.
    pub diverted_bytes: u64,
    /// The part that no backup, or not the one of its bucket, can take.
    pub unmovable_bytes: u64,
}

impl FlowReading {
    pub fn idle(flow: FlowId) -> Self {
        Self { flow, offered: Count::default(), diverted_bytes: 0, unmovable_bytes: 0 }
    }

    /// Whether it has traffic, of which none can move.
    pub fn is_stuck(&self) -> bool {
        self.unmovable_bytes > 0 && self.unmovable_bytes == self.offered.bytes
    }
}

impl Reading {
    /// The bytes that an interface could not have diverted, by reason.
    pub fn unmovable(&self, ifindex: u32) -> impl Iterator<Item = (Reason, u64)> {
        let own = self.unmovable.iter().filter(move |(index, _)| *index == ifindex);
        own.flat_map(|(_, bytes)| Reason::ALL.iter().copied().zip(*bytes)).filter(|&(_, bytes)| bytes != 0)
    }

    /// The reason for which backups refused most bytes of a link.
    pub fn refusal(&self, ifindex: u32) -> Option<Reason> {
        use Reason::{Firewall, Gso, Mtu, RewriteFailed, Stalled, TcFilter, UTurn, UnfinishedChecksum};
        let is_refusal = |it: &Reason| {
            matches!(
                it,
                Firewall | Gso | Mtu | RewriteFailed | Stalled | TcFilter | UTurn | UnfinishedChecksum
            )
        };
        let refused = self.unmovable(ifindex).filter(|(reason, _)| is_refusal(reason));
        refused.max_by_key(|&(_, bytes)| bytes).map(|(reason, _)| reason)
    }

    /// The traffic of an interface: none if it is not measured.
    pub fn meter(&self, ifindex: u32) -> Meter {
        self.meters.iter().find(|(index, _)| *index == ifindex).map(|&(_, meter)| meter).unwrap_or_default()
    }
}
