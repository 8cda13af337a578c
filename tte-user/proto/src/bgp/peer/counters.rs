//! What a peer has counted, over all its sessions.

use std::collections::{BTreeMap, VecDeque};

use crate::bgp::{Family, Fault};
use crate::wire;

const RECENT_FAULTS: usize = 8;
/// How much of a message they quote.
const QUOTED_OCTETS: usize = 512;

/// What a peer has counted, over all its sessions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Messages.
    pub received: u64,
    /// Messages.
    pub sent: u64,
    pub sessions: u64,
    /// Routes that had a fault, by [`Fault::counter`].
    pub dropped: BTreeMap<&'static str, u64>,
    /// The latest of those faults, oldest first, with the route and the message (RFC 7606 section 6).
    pub faults: VecDeque<String>,
}

pub(super) struct Dropped<'a> {
    pub route: Option<(Family, &'a [u8])>,
    pub fault: Fault,
}

impl Counters {
    pub fn total_faults(&self) -> u64 {
        self.dropped.values().sum()
    }

    pub(super) fn count(&mut self, faults: &[Dropped<'_>], body: &[u8]) {
        faults.iter().for_each(|it| *self.dropped.entry(it.fault.counter()).or_default() += 1);
        for Dropped { route, fault } in &faults[faults.len().saturating_sub(RECENT_FAULTS)..] {
            let subject = match route {
                None => "a route is ignored".to_owned(),
                Some((Family::LinkState, nlri)) => format!("the link state of {} is discarded", hex(nlri)),
                Some((family, nlri)) => format!("the {family} route {} is treated as withdrawn", hex(nlri)),
            };
            if self.faults.len() == RECENT_FAULTS {
                self.faults.pop_front();
            }
            self.faults.push_back(format!("{subject}: {fault} (UPDATE {})", hex(body)));
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.get(..QUOTED_OCTETS).map_or_else(|| wire::hex(bytes), |start| wire::hex(start) + "...")
}
