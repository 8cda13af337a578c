//! The feed from BGP: FlowSpec rules, unicast paths, and a topology from BGP-LS. It has a thread of its own.

mod connection;
mod link_state;
mod listener;
mod settings;
mod speaker;
mod status;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
pub use status::{NeighborState, Session, SpeakerState};
use tokio::sync::{mpsc, watch};
use tokio::task::LocalSet;
use tte_core::bgp::PathUpdate;

pub use self::settings::Settings;
use self::speaker::Speaker;
use super::publisher::Publisher;
use super::snapshot::Snapshots;

/// What one neighbour has said of its unicast paths.
pub type Paths = (SocketAddr, Vec<PathUpdate>);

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
    pub fn start() -> Result<Self> {
        Self::start_with(mpsc::channel(1).0)
    }

    /// The same, for a caller that takes `paths`. No neighbour is heard while that channel is full, so its receiver must
    /// be dropped before the feed.
    pub fn start_with(paths: mpsc::Sender<Paths>) -> Result<Self> {
        let (publisher, (settings, orders)) = (Publisher::default(), watch::channel(None));
        let (snapshots, (reporter, states)) = (publisher.subscribe(), watch::channel(Arc::default()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let serve =
            move || LocalSet::new().block_on(&runtime, Speaker::new(publisher, reporter, paths).run(orders));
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
