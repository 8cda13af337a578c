//! Starting the mirror, and asking things of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::{io, thread};

use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, watch};

use super::fib::RouteFollower;
use super::watcher::Watcher;
use super::{NeighbourKey, Update};

/// Few, so that a change of the machine never queues behind many batches of routes.
const QUEUED_UPDATES: usize = 8;

/// A handle on the running mirror.
#[derive(Debug)]
pub struct Mirror {
    wanted: watch::Sender<BTreeSet<NeighbourKey>>,
}

impl Mirror {
    /// Starts to mirror the calling thread's network namespace. The first [`Update::Machine`] is already waiting
    /// when this returns, and the mirror runs until the receiver is dropped.
    ///
    /// Routes have a thread of their own, so that no storm of them delays the news that a link is down.
    pub fn start() -> io::Result<(Self, mpsc::Receiver<Update>)> {
        let (updates, receiver) = mpsc::channel(QUEUED_UPDATES);
        let (wanted, wanted_receiver) = watch::channel(BTreeSet::new());
        let (local_prefixes, local_receiver) = watch::channel(Vec::new());

        let (machine_updates, first_prefixes) = (updates.clone(), local_prefixes.clone());
        let open = move || {
            let watcher = Watcher::open()?;
            first_prefixes.send_replace(watcher.machine().local_prefixes.clone());
            machine_updates.try_send(Update::Machine(Arc::new(watcher.machine().clone()))).ok();
            Ok((watcher, machine_updates))
        };
        spawn("tte-machine", open, |(watcher, updates), runtime| {
            runtime.block_on(watcher.run(&updates, local_receiver, wanted_receiver));
        })?;
        spawn(
            "tte-routes",
            || RouteFollower::open(local_prefixes),
            move |follower, runtime| {
                follower.run(runtime, &updates);
            },
        )?;
        Ok((Self { wanted }, receiver))
    }

    /// Has these neighbours, and no longer any others, kept resolved and verified. Their MACs arrive in
    /// [`Machine::neighbours`](super::Machine::neighbours). Repeating the same set costs nothing.
    pub fn keep_resolved(&self, neighbours: impl IntoIterator<Item = NeighbourKey>) {
        let neighbours = neighbours.into_iter().collect();
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, neighbours) != *wanted);
    }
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
