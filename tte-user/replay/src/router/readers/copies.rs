//! A router that exports to two collectors sends each message twice.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use rustc_hash::FxBuildHasher;

/// How many messages a copy may come after.
const WINDOW: usize = 64;

#[derive(Default)]
pub struct Copies {
    /// The exporter, the collector and a hash of each of the last messages.
    recent: VecDeque<(IpAddr, SocketAddr, u64)>,
    /// An exporter whose messages to two collectors differ, so that its records may count twice.
    pub doubt: Option<IpAddr>,
    /// An exporter that has sent one collector the same message twice, as it seems behind a mirror port.
    pub repeater: Option<IpAddr>,
}

impl Copies {
    pub fn is_copy(&mut self, exporter: IpAddr, collector: SocketAddr, message: &[u8]) -> bool {
        let hash = FxBuildHasher.hash_one(message);
        let mut elsewhere = self.recent.iter().filter(|it| it.0 == exporter && it.1 != collector).peekable();
        let has_other_collector = elsewhere.peek().is_some();
        if elsewhere.any(|it| it.2 == hash) {
            return true;
        }
        self.doubt = self.doubt.or(has_other_collector.then_some(exporter));
        self.repeater =
            self.repeater.or(self.recent.contains(&(exporter, collector, hash)).then_some(exporter));
        self.recent.push_front((exporter, collector, hash));
        self.recent.truncate(WINDOW);
        false
    }
}
