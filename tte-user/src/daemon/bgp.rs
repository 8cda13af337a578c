//! The daemon's side of BGP: it configures the feed, and takes the rules and session states from it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tte_core::config::Config;
use tte_core::rules::{Rule, standard_order};

use crate::feeds::Snapshots;
use crate::feeds::bgp::{Feed, Paths, Settings, SpeakerState};
use crate::kernel::KernelState;

/// After a change of rules, the next waits this many times as long as that took, so that a storm of updates leaves time
/// to sample.
const REST_FACTOR: u32 = 4;
const REST: Range<Duration> = Duration::from_millis(50)..Duration::from_secs(2);

/// Reads from a neighbour that may wait for the engine. Beyond that, TCP holds the neighbour back.
const PATH_QUEUE: usize = 8;

pub struct Bgp {
    /// The sessions and their rules, as last taken.
    pub state: Arc<SpeakerState>,
    /// The state whose rules the engine has.
    enforced: Arc<SpeakerState>,
    resting_until: Instant,
    states: watch::Receiver<Arc<SpeakerState>>,
    feed: Feed,
}

impl Bgp {
    /// The receiver of the paths must be dropped first.
    pub fn start() -> Result<(Self, mpsc::Receiver<Paths>)> {
        let (sender, paths) = mpsc::channel(PATH_QUEUE);
        let (feed, (state, enforced)) = (Feed::start_with(sender)?, Default::default());
        Ok((Self { state, enforced, resting_until: Instant::now(), states: feed.states(), feed }, paths))
    }

    pub fn subscribe(&self) -> Snapshots {
        self.feed.subscribe()
    }

    pub fn configure(&self, config: &Config, kernel: &KernelState) {
        let addresses = kernel.interfaces.values().flat_map(|it| &it.addresses).map(|it| it.addr());
        // Other routers may have these too.
        let is_common = |address: &IpAddr| {
            address.is_loopback() || matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
        };
        let addresses = addresses.filter(|address| !is_common(address));
        self.feed.configure(Settings::of(config).map(|it| Settings { addresses: addresses.collect(), ..it }));
    }

    /// Waits for news, and returns whether the conditions have changed. It loses nothing if it is cancelled.
    pub async fn changed(&mut self) -> Result<bool> {
        self.states.changed().await.context("the feed from BGP has stopped")?;
        let old = std::mem::replace(&mut self.state, Arc::clone(&self.states.borrow_and_update()));
        Ok(old.conditions() != self.state.conditions())
    }

    /// The rules of each neighbour, if they may have changed and the rest is over.
    pub fn new_rules(&mut self, now: Instant) -> Option<BTreeMap<IpAddr, Vec<Rule>>> {
        if now < self.resting_until
            || std::mem::replace(&mut self.enforced, Arc::clone(&self.state)).has_same_rules(&self.state)
        {
            return None;
        }
        let mut learnt: BTreeMap<IpAddr, Vec<Rule>> = BTreeMap::new();
        for it in &self.state.neighbors {
            learnt.entry(it.neighbor.address.ip()).or_default().extend(it.accepted().cloned());
        }
        learnt.retain(|_, rules| !rules.is_empty());
        learnt.values_mut().for_each(|rules| rules.sort_by(standard_order));
        Some(learnt)
    }

    /// Notes that the rules which were taken at `began` are in force now.
    pub fn rest_after(&mut self, began: Instant) {
        self.resting_until = Instant::now() + (began.elapsed() * REST_FACTOR).clamp(REST.start, REST.end);
    }
}
