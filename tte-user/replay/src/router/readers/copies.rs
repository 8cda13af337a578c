//! A router that exports to two collectors sends each message twice.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use rustc_hash::FxBuildHasher;

/// How many messages a copy may come after.
const WINDOW: usize = 64;

#[derive(Default)]
pub struct Copies {
    /// For each of the last messages, hashes of its exporter, its collector and its bytes.
    recent: VecDeque<[u64; 3]>,
    /// An exporter whose messages to two collectors differ, so that its records may count twice.
    pub doubt: Option<IpAddr>,
    /// An exporter that has sent one collector the same message twice, as it seems behind a mirror port.
    pub repeater: Option<IpAddr>,
}

impl Copies {
    pub fn is_copy(&mut self, exporter: IpAddr, collector: SocketAddr, message: &[u8]) -> bool {
        let new = [
            FxBuildHasher.hash_one(exporter),
            FxBuildHasher.hash_one(collector),
            FxBuildHasher.hash_one(message),
        ];
        let (mut has_other_collector, mut is_repeat) = (false, false);
        for old in self.recent.iter().filter(|old| old[0] == new[0]) {
            match (old[1] == new[1], old[2] == new[2]) {
                (false, true) => return true,
                (false, false) => has_other_collector = true,
                (true, is_same) => is_repeat |= is_same,
            }
        }
        self.doubt = self.doubt.or(has_other_collector.then_some(exporter));
        self.repeater = self.repeater.or(is_repeat.then_some(exporter));
        self.recent.push_front(new);
        self.recent.truncate(WINDOW);
        false
    }
}
