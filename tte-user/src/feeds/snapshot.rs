//! What a feed tells its readers, whichever protocol it speaks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use tte_core::topology::{Learnt, Topology};
use tte_core::units::{PortId, Rate, RouterId, Time};

/// The network as one feed knows it at one moment.
#[derive(Clone, Debug)]
pub struct Snapshot {
    /// The routers, links and ports.
    pub learnt: Arc<Learnt>,
    /// This router, if it is among them.
    pub own: Option<RouterId>,
    /// Changes whenever more than loads does. While it stays, identifiers keep their meaning and paths hold.
    pub generation: u64,
    /// The ports whose load is too old to act on, sorted.
    pub stale: Vec<PortId>,
    /// Why none of this should be acted on. `None` means that the feed is trusted.
    pub distrust: Option<Distrust>,
    /// The instant that is [`Time::ZERO`] in `learnt`.
    pub origin: Instant,
    /// The feed's own state.
    pub health: Health,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    /// None is advertised or declared.
    Unknown,
    /// It can be acted on. `heard` is `None` for a declared load.
    Fresh { rate: Rate, heard: Option<Instant> },
    /// It was advertised, and is no longer kept up. The port may be full.
    Stale,
}

/// Why a feed is not trusted.
#[derive(Clone, Debug, PartialEq, Eq, strum::Display)]
pub enum Distrust {
    #[strum(
        to_string = "no feed is configured; add from = \"ospf\" to a [[backup]], an [igp] section, or a [[bgp.neighbor]] for link-state"
    )]
    Off,
    #[strum(to_string = "{0}")]
    Failed(String),
    /// The peer has not been heard, or has fallen silent.
    #[strum(to_string = "there is no adjacency with the router")]
    NoAdjacency,
    /// The peer knows things that tte does not.
    #[strum(to_string = "the database is not synchronised")]
    NotSynchronised,
    /// The network is larger than the configured limit.
    #[strum(to_string = "the database is full")]
    DatabaseFull,
    /// Nothing has told which LSPs there are. It holds the minutes after which all will have been heard.
    #[strum(
        to_string = "no CSNP has listed the LSPs, so tte listens for up to {0} minutes until each is refreshed; \
                     to end the wait, have the router send CSNPs periodically, or restart the adjacency"
    )]
    NoSummary(u64),
}

/// A feed's own state, for people.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Such as `isis`.
    pub protocol: &'static str,
    /// Where it runs, such as an interface.
    pub source: String,
    /// How many records, such as LSPs, it holds.
    pub records: u64,
    pub received: u64,
    pub sent: u64,
    pub dropped: BTreeMap<&'static str, u64>,
    /// What is wrong besides, each with its remedy.
    pub warnings: Vec<String>,
}

impl Health {
    /// Such as `IS-IS on tte0`.
    pub fn title(&self) -> String {
        let protocol = match self.protocol {
            "isis" => "IS-IS on",
            "ospf" => "OSPF from FRR in",
            _ => "BGP-LS from",
        };
        format!("{protocol} {}", self.source)
    }
}

impl Snapshot {
    pub fn empty(distrust: Distrust) -> Self {
        Self {
            learnt: Arc::default(),
            own: None,
            generation: 0,
            stale: Vec::new(),
            distrust: Some(distrust),
            origin: Instant::now(),
            health: Health::default(),
        }
    }

    pub fn is_trusted(&self) -> bool {
        self.distrust.is_none()
    }

    /// What IPv4 is routed by.
    pub fn topology(&self) -> &Arc<Topology> {
        &self.learnt.topology
    }

    /// What IPv6 is routed by, which is the same unless the network runs a topology for it.
    pub fn ipv6_topology(&self) -> &Arc<Topology> {
        self.learnt.ipv6.as_ref().unwrap_or(&self.learnt.topology)
    }

    pub fn load(&self, port: PortId) -> Load {
        if self.stale.binary_search(&port).is_ok() {
            return Load::Stale;
        }
        let heard = self.learnt.ports[port.index()].heard.map(|time| self.origin + (time - Time::ZERO));
        self.topology().port(port).load.map_or(Load::Unknown, |rate| Load::Fresh { rate, heard })
    }
}

/// The reading end of a feed.
pub type Snapshots = tokio::sync::watch::Receiver<std::sync::Arc<Snapshot>>;
