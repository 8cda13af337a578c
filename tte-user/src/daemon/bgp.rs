//! The daemon's side of BGP: what the feed is to do, and what becomes of its news.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tte_core::config::Config;

use super::journal::Condition;
use super::router::Router;
use crate::api::EventKind;
use crate::feeds::Snapshots;
use crate::feeds::bgp::{Feed, Settings, Standing};
use crate::kernel::Machine;

pub struct Bgp {
    /// The sessions and their rules, as last taken.
    pub standing: Arc<Standing>,
    standings: watch::Receiver<Arc<Standing>>,
    feed: Feed,
}

impl Bgp {
    pub fn start() -> Result<Self> {
        let feed = Feed::start()?;
        Ok(Self { standing: Arc::default(), standings: feed.standings(), feed })
    }

    pub fn subscribe(&self) -> Snapshots {
        self.feed.subscribe()
    }

    pub fn reconcile(&self, config: &Config, machine: &Machine) {
        let addresses = machine.interfaces.values().flat_map(|it| &it.addresses).map(|it| it.addr());
        // Other routers may have these too.
        let is_common = |address: &IpAddr| {
            address.is_loopback() || matches!(address, IpAddr::V6(it) if it.is_unicast_link_local())
        };
        let addresses = addresses.filter(|address| !is_common(address));
        self.feed.configure(Settings::of(config).map(|it| Settings { addresses: addresses.collect(), ..it }));
    }

    /// Waits for news. It loses nothing if it is cancelled.
    pub async fn next(&mut self) -> Result<Arc<Standing>> {
        self.standings.changed().await.context("the feed from BGP has stopped")?;
        Ok(Arc::clone(&self.standings.borrow_and_update()))
    }

    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        self.standing.conditions().into_iter().map(|(is_warning, message)| Condition {
            kind: if is_warning { EventKind::Warning } else { EventKind::Feed },
            link: None,
            message,
        })
    }
}

impl Router {
    /// Takes what BGP has published.
    pub(super) fn follow_bgp(&mut self, standing: Arc<Standing>) -> Result<()> {
        let last = std::mem::replace(&mut self.bgp.standing, standing);
        if last.conditions() != self.bgp.standing.conditions() {
            self.note_conditions();
        }
        self.tend_rules()
    }
}
