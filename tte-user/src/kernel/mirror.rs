//! Starting the mirror, and asking things of it.

use std::collections::BTreeSet;
use std::{io, thread};

use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, watch};
use tte_engine::system::{KernelState, NeighbourKey};

use super::fib::{Overview, RouteFollower, read_local_prefixes, read_summary};
use super::netlink::Client;
use super::policy_defaults::with_policy_defaults;
use super::publisher::{Publisher, Readings};
use super::topic::Topic;
use super::update::Update;
use super::watcher::Watcher;
use super::{read, resolver};

/// Few, so that a change of the machine never queues behind many batches of routes.
const QUEUED_UPDATES: usize = 8;

#[derive(Debug)]
pub struct Mirror {
    wanted: watch::Sender<BTreeSet<NeighbourKey>>,
}

impl Mirror {
    /// Starts to mirror the calling thread's network namespace. The first [`Update::KernelState`] is already waiting
    /// when this returns, and the mirror runs until it and the receiver are dropped.
    ///
    /// Routes have a thread of their own, so that no storm of them delays the news that a link is down.
    pub fn start() -> io::Result<(Self, mpsc::Receiver<Update>)> {
        let (updates, receiver) = mpsc::channel(QUEUED_UPDATES);
        let (wanted, wanted_receiver) = watch::channel(BTreeSet::new());
        let (readings, readings_receiver) = watch::channel(Readings::default());
        let local_prefixes = read_local_prefixes(&mut Client::open(libc::NETLINK_ROUTE)?)?;
        let (overview, overview_receiver) =
            watch::channel(Overview { local_prefixes, ..Overview::default() });

        for topic in Topic::ALL {
            let readings = readings.clone();
            let open = move || Watcher::open(topic, readings);
            spawn(topic.thread_name(), open, |watcher, runtime| runtime.block_on(watcher.run()))?;
        }
        let links = readings_receiver.clone();
        spawn(
            "tte-resolver",
            || Client::open(libc::NETLINK_ROUTE),
            |client, runtime| {
                runtime.block_on(resolver::run(client, links, wanted_receiver));
            },
        )?;
        let mut publisher =
            Publisher { readings: readings_receiver, overview: overview_receiver, updates: updates.clone() };
        let first = publisher.current().map_err(io::Error::other)?;
        updates.try_send(Update::KernelState(first.clone())).ok();
        spawn("tte-machine", || Ok(()), |(), runtime| runtime.block_on(publisher.run(Some(first))))?;
        spawn(
            "tte-routes",
            || RouteFollower::open(overview),
            move |follower, runtime| {
                follower.run(runtime, &updates);
            },
        )?;
        Ok((Self { wanted }, receiver))
    }

    /// Has these neighbours, and no longer any others, kept resolved and verified. Their MACs arrive in
    /// [`KernelState::neighbours`](super::Machine::neighbours). Repeating the same set costs nothing.
    pub fn keep_resolved(&self, neighbours: impl IntoIterator<Item = NeighbourKey>) {
        let neighbours = neighbours.into_iter().collect();
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, neighbours) != *wanted);
    }
}

/// What a mirror would send, read once. Without privileges, some parts are listed in [`KernelState::unread`].
pub fn read_state() -> io::Result<KernelState> {
    let kernel = read::read_state()?;
    Ok(KernelState { routes: with_policy_defaults(read_summary()?.into(), &kernel.rules), ..kernel })
}

/// Starts a thread with a runtime of its own, and returns once `open` has succeeded or failed there.
fn spawn<T>(
    name: &str,
    open: impl FnOnce() -> io::Result<T> + Send + 'static,
    run: impl FnOnce(T, &Runtime) + Send + 'static,
) -> io::Result<()> {
    let (report, outcome) = std::sync::mpsc::channel();
    thread::Builder::new().name(name.to_owned()).spawn(move || {
        let opened = Builder::new_current_thread().enable_io().enable_time().build().and_then(|runtime| {
            let state = runtime.block_on(async { open() })?;
            Ok((state, runtime))
        });
        match opened {
            Ok((state, runtime)) => {
                report.send(Ok(())).ok();
                run(state, &runtime);
            }
            Err(error) => drop(report.send(Err(error))),
        }
    })?;
    outcome.recv().map_err(io::Error::other)?
}
