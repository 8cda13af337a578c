//! Backups that have refused the packets of a flow.
//!
//! What no backup of a link can take is known before a move. What only one of them refuses, or what comes from the
//! backup's own neighbour, shows only once the flow is on that backup.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tte_core::units::{FlowId, PathId, Time};
use tte_ebpf::Reason;

/// How long a flow is kept off a backup that refused it. A new try costs nothing but a line in the log.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Refusals(FxHashMap<FlowId, Refusal>);

struct Refusal {
    paths: Vec<PathId>,
    reason: Reason,
    until: Time,
}

impl Refusals {
    pub fn add(&mut self, flow: FlowId, path: PathId, reason: Reason, now: Time) {
        let mut paths = self.paths(flow).to_vec();
        paths.push(path);
        paths.sort_unstable();
        self.0.insert(flow, Refusal { paths, reason, until: now + PAUSE });
    }

    /// The backups that a flow must keep off.
    pub fn paths(&self, flow: FlowId) -> &[PathId] {
        self.0.get(&flow).map_or(&[], |refusal| &refusal.paths)
    }

    /// Why the latest of them refused it.
    pub fn reason(&self, flow: FlowId) -> Option<Reason> {
        self.0.get(&flow).map(|refusal| refusal.reason)
    }

    pub fn forget(&mut self, flow: FlowId) {
        self.0.remove(&flow);
    }

    /// Forgets the refusals that have expired by `now`. Returns their flows.
    pub fn expire(&mut self, now: Time) -> Vec<FlowId> {
        self.end(|refusal| refusal.until <= now)
    }

    /// The same for those whose packets came back from the backup.
    pub fn forget_u_turns(&mut self) -> Vec<FlowId> {
        self.end(|refusal| refusal.reason == Reason::UTurn)
    }

    fn end(&mut self, is_over: impl Fn(&Refusal) -> bool) -> Vec<FlowId> {
        let mut flows: Vec<_> =
            self.0.extract_if(|_, refusal| is_over(refusal)).map(|(flow, _)| flow).collect();
        flows.sort_unstable();
        flows
    }
}
