//! The feed from BGP: FlowSpec rules, and a topology from BGP-LS. It has a thread of its own.

mod connection;
mod link_state;
mod listener;
mod speaker;
mod status;

use std::net::IpAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
pub use status::{NeighborState, Session, SpeakerState};
use tokio::sync::watch;
use tokio::task::LocalSet;
use tte_core::config::{Bgp, CodePoints, Config, RemotePort};
use tte_proto::bgp;
use tte_proto::bgp::flowspec::Announcement;

use self::speaker::Speaker;
use super::{Publisher, Snapshots};

/// What the feed is to do.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub bgp: Bgp,
    pub code_points: CodePoints,
    pub declared: Vec<RemotePort>,
    /// This machine's addresses, by which it is found in the topology.
    pub addresses: Vec<IpAddr>,
    /// What to tell each neighbour, in their order.
    pub announcements: Vec<Vec<Announcement>>,
}

impl Settings {
    /// The settings of a speaker that announces nothing, and is not a router itself.
    pub fn new(bgp: Bgp, code_points: CodePoints, declared: Vec<RemotePort>) -> Self {
        Self { bgp, code_points, declared, addresses: Vec::new(), announcements: Vec::new() }
    }

    /// `None` if `config` has no `[bgp]`.
    pub fn of(config: &Config) -> Option<Self> {
        Some(Self::new(config.bgp.clone()?, config.code_points, config.remote_ports.clone()))
    }

    fn of_peers(&self) -> Vec<bgp::Settings> {
        let (Bgp { asn, router_id, .. }, code_points) = (&self.bgp, self.code_points);
        let of_peer = |neighbor| bgp::Settings { asn: *asn, router_id: *router_id, neighbor, code_points };
        self.bgp.neighbors.iter().cloned().map(of_peer).collect()
    }
}

/// A handle on the feed. Dropping it ends the sessions, with a word to each neighbour.
#[derive(Debug)]
pub struct Feed {
    /// Closed to stop the thread.
    settings: Option<watch::Sender<Option<Settings>>>,
    snapshots: Snapshots,
    states: watch::Receiver<Arc<SpeakerState>>,
    thread: Option<JoinHandle<()>>,
}

impl Feed {
    /// Starts the thread, in the caller's network namespace. It idles until [`Feed::configure`].
    ///
    /// # Errors
    /// No thread can be started.
    pub fn start() -> Result<Self> {
        let (publisher, (settings, orders)) = (Publisher::default(), watch::channel(None));
        let (snapshots, (reporter, states)) = (publisher.subscribe(), watch::channel(Arc::default()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve = move || LocalSet::new().block_on(&runtime, Speaker::new(publisher, reporter).run(orders));
        let thread =
            thread::Builder::new().name("tte-bgp".into()).spawn(serve).context("cannot start BGP")?;
        Ok(Self { settings: Some(settings), snapshots, states, thread: Some(thread) })
    }

    /// Starts, changes or stops the feed. What goes wrong shows in the states, and is tried again.
    pub fn configure(&self, settings: Option<Settings>) {
        if let Some(current) = self.settings.as_ref().filter(|current| *current.borrow() != settings) {
            current.send_replace(settings);
        }
    }

    /// A new reader of the topology.
    pub fn subscribe(&self) -> Snapshots {
        self.snapshots.clone()
    }

    /// A new reader of the sessions and their rules.
    pub fn states(&self) -> watch::Receiver<Arc<SpeakerState>> {
        self.states.clone()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.settings = None;
        self.thread.take().map(JoinHandle::join);
    }
}
