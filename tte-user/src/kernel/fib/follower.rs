//! The loop that keeps the daemon's routes equal to the kernel's.

use std::io;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};

use super::notifications::{LinkState, Stale, Tracker};
use super::table::Sink;
use super::{Space, load};
use crate::kernel::netlink::{Client, Drained, Listener};
use crate::kernel::read::links;
use crate::kernel::{MAX_BATCH, Reload, RouteChange, Update};

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 9] = [
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_MPLS_ROUTE,
    RTNLGRP_NEXTHOP,
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// Room for some 20,000 notifications. The kernel uses the memory only while they wait.
const QUEUE_BYTES: usize = 8 << 20;
/// The least time between two reloads. After a slower one the pause is as long as it took.
const RELOAD_PAUSE: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Gathers changes into batches. It blocks while the daemon is behind.
struct Outbox {
    updates: mpsc::Sender<Update>,
    batch: Vec<RouteChange>,
}

impl Outbox {
    fn flush(&mut self) {
        if !self.batch.is_empty() {
            let batch = std::mem::take(&mut self.batch);
            self.send(Update::Routes(batch));
        }
    }

    fn send(&mut self, update: Update) {
        self.flush();
        // The loop ends by itself once nobody listens.
        self.updates.blocking_send(update).ok();
    }
}

impl Sink for Outbox {
    fn push(&mut self, change: RouteChange) {
        self.batch.push(change);
        if self.batch.len() == MAX_BATCH {
            self.flush();
        }
    }
}

/// Follows routes. It listens from the moment it is opened.
pub struct RouteFollower {
    client: Client,
    listener: Listener,
    local_prefixes: watch::Sender<Vec<IpNet>>,
    next_reload: Instant,
    synced: bool,
}

impl RouteFollower {
    /// It must be called within the runtime that [`Self::run`] is given.
    pub fn open(local_prefixes: watch::Sender<Vec<IpNet>>) -> io::Result<Self> {
        Ok(Self {
            client: Client::open(libc::NETLINK_ROUTE)?,
            listener: Listener::open(libc::NETLINK_ROUTE, &GROUPS, QUEUE_BYTES)?,
            local_prefixes,
            next_reload: Instant::now(),
            synced: false,
        })
    }

    /// Runs until the receiver of `updates` is dropped.
    pub fn run(mut self, runtime: &Runtime, updates: &mpsc::Sender<Update>) {
        let mut tracker = Tracker::new(Outbox { updates: updates.clone(), batch: Vec::new() });
        tracker.stale.mark(Space::ALL, Reload::Overflow);
        while !updates.is_closed() {
            if tracker.stale.reason.is_some() && Instant::now() >= self.next_reload {
                self.reload(&mut tracker);
            }
            if self.catch_up(&mut tracker) == Drained::Empty {
                runtime.block_on(async {
                    tokio::select! {
                        () = self.listener.wait() => {}
                        () = tokio::time::sleep_until(self.next_reload.into()), if tracker.stale.reason.is_some() => {}
                        () = updates.closed() => {}
                    }
                });
            }
        }
    }

    fn catch_up(&mut self, tracker: &mut Tracker<Outbox>) -> Drained {
        let drained = self.listener.drain(|message| tracker.apply(message));
        match drained {
            Drained::Empty => tracker.caught_up(),
            Drained::Partly => {}
            Drained::Overflowed => tracker.stale.mark(Space::ALL, Reload::Overflow),
        }
        tracker.table.settle();
        tracker.table.sink.flush();
        if self.synced {
            let now = tracker.table.local_prefixes();
            self.local_prefixes.send_if_modified(|known| std::mem::replace(known, now) != *known);
        }
        drained
    }

    fn reload(&mut self, tracker: &mut Tracker<Outbox>) {
        let Stale { spaces, reason: Some(reason) } = std::mem::take(&mut tracker.stale) else { return };
        let started = Instant::now();
        let result = (self.read_links_if_lost(tracker, reason))
            .and_then(|()| tracker.dump(&spaces, |table| load::load(&mut self.client, table, &spaces)));
        self.next_reload = Instant::now() + started.elapsed().max(RELOAD_PAUSE);
        match result {
            Ok(()) if self.synced => tracker.table.sink.send(Update::Reloaded(reason)),
            Ok(()) => {
                self.synced = true;
                tracker.table.sink.send(Update::Synced);
            }
            Err(error) => {
                tracker.stale.mark(spaces, reason.max(Reload::Interrupted));
                if error.kind() != io::ErrorKind::Interrupted {
                    self.next_reload += RETRY_PAUSE;
                    tracker.table.sink.send(Update::Failed(
                        crate::kernel::Subject::Routes,
                        format!("cannot read the routes: {error}"),
                    ));
                }
            }
        }
    }

    /// Links are read only along with all routes. Otherwise a change that is still queued would look like none.
    fn read_links_if_lost(&mut self, tracker: &mut Tracker<Outbox>, reason: Reload) -> io::Result<()> {
        if reason == Reload::Overflow {
            tracker.links = self.client.collect(&links::request(), LinkState::decode)?.into_iter().collect();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
