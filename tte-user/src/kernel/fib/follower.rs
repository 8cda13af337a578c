//! The loop that keeps the daemon's routes equal to the kernel's.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};
use tte_engine::system::{RouteSummary, Subject};

use super::barrier::Barrier;
use super::lifetimes::Lifetimes;
use super::load::{self, Dump};
use super::notifications;
use super::space::Space;
use super::summary::summarise;
use super::table::{Sink, Table};
use super::tracker::{Stale, Tracker};
use crate::kernel::netlink::{Answer, Client, Drained, Listener};
use crate::kernel::update::{MAX_BATCH, Reload, RouteChange, Update};

const RTNLGRP_NEXTHOP: u32 = 32;
/// The notifications that may mean a change of routes.
pub const GROUPS: [u32; 9] = [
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
const RELOAD_PAUSE: Duration = Duration::from_millis(25);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What the routes add to the kernel's state.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overview {
    pub local_prefixes: Vec<IpNet>,
    pub summary: Arc<RouteSummary>,
}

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

/// A reading of some spaces, one after another.
struct Reloading {
    reason: Reload,
    /// The spaces still to be read. The first is being dumped.
    spaces: BTreeSet<Space>,
    stage: Stage,
    started: Instant,
}

enum Stage {
    BetweenSpaces,
    Waiting(Barrier),
    Dumping(Dump, Instant),
}

/// Follows routes. It listens from the moment it is opened, and applies notifications between the datagrams of a dump.
pub struct RouteFollower {
    client: Client,
    listener: Listener,
    lifetimes: Lifetimes,
    overview: watch::Sender<Overview>,
    reloading: Option<Reloading>,
    next_reload: Instant,
    synced: bool,
}

impl RouteFollower {
    /// It must be called within the runtime that [`Self::run`] is given.
    pub fn open(overview: watch::Sender<Overview>) -> io::Result<Self> {
        Ok(Self {
            client: Client::open(libc::NETLINK_ROUTE)?,
            listener: Listener::open(libc::NETLINK_ROUTE, &GROUPS, QUEUE_BYTES)?,
            lifetimes: Lifetimes::new(Client::open(libc::NETLINK_ROUTE)?, Instant::now()),
            overview,
            reloading: None,
            next_reload: Instant::now(),
            synced: false,
        })
    }

    /// Runs until the receiver of `updates` is dropped.
    pub fn run(mut self, runtime: &Runtime, updates: &mpsc::Sender<Update>) {
        let mut tracker = Tracker::new(Outbox { updates: updates.clone(), batch: Vec::new() });
        tracker.stale.mark_all(Reload::Overflow);
        while !updates.is_closed() {
            if self.reloading.is_some() || Instant::now() >= self.next_reload {
                self.reload(&mut tracker);
            }
            if self.catch_up(&mut tracker) != Drained::Empty || self.reloading.is_some() {
                continue;
            }
            let due =
                tracker.stale.reason.map(|_| self.next_reload).into_iter().chain(self.lifetimes.due()).min();
            runtime.block_on(async {
                tokio::select! {
                    () = self.listener.wait() => {}
                    () = tokio::time::sleep_until(due.unwrap_or(self.next_reload).into()), if due.is_some() => {}
                    () = updates.closed() => {}
                }
            });
        }
    }

    fn catch_up(&mut self, tracker: &mut Tracker<Outbox>) -> Drained {
        let drained = self.listener.drain(|message| notifications::apply(tracker, message));
        match drained {
            Drained::Empty => tracker.caught_up(),
            Drained::Partly => {}
            Drained::Overflowed => tracker.stale.mark_all(Reload::Overflow),
        }
        self.lifetimes.check(tracker, Instant::now());
        tracker.table.settle();
        if self.synced {
            self.publish_overview(&mut tracker.table);
            tracker.table.sink.flush();
        }
        drained
    }

    fn publish_overview(&self, table: &mut Table<Outbox>) {
        let summary = match table.take_summary_outdated() {
            true => Arc::new(summarise(table)),
            false => Arc::clone(&self.overview.borrow().summary),
        };
        let now = Overview { local_prefixes: table.local_prefixes(), summary };
        self.overview.send_if_modified(|known| std::mem::replace(known, now) != *known);
    }

    /// Takes the next step of the reload that is running, or the first of one that is needed.
    fn reload(&mut self, tracker: &mut Tracker<Outbox>) {
        let (reloading, result) = match self.reloading.take() {
            Some(mut reloading) => {
                let result = self.advance(&mut reloading, tracker);
                (reloading, result)
            }
            None => {
                let Stale { spaces, links, reason: Some(reason) } = std::mem::take(&mut tracker.stale) else {
                    return;
                };
                let reloading =
                    Reloading { reason, spaces, stage: Stage::BetweenSpaces, started: Instant::now() };
                let result = if links { load::load_links(&mut self.client, tracker) } else { Ok(()) };
                tracker.stale.links = result.is_err();
                (reloading, result)
            }
        };
        if result.is_ok() && !reloading.spaces.is_empty() {
            self.reloading = Some(reloading);
        } else {
            self.finish(reloading, result, tracker);
        }
    }

    fn advance(&mut self, reloading: &mut Reloading, tracker: &mut Tracker<Outbox>) -> io::Result<()> {
        let Some(&space) = reloading.spaces.first() else { return Ok(()) };
        match &mut reloading.stage {
            Stage::BetweenSpaces => {
                tracker.begin_dump(space);
                reloading.stage = Stage::Waiting(Barrier::start()?);
            }
            Stage::Waiting(barrier) => {
                if barrier.is_passed()? {
                    let started = Instant::now();
                    reloading.stage =
                        Stage::Dumping(Dump::request(&mut self.client, tracker, space)?, started);
                }
            }
            Stage::Dumping(dump, started) => {
                if dump.step(&mut self.client, tracker)? == Answer::Complete {
                    if space == Space::Ipv6 {
                        self.lifetimes.dumped(Instant::now(), started.elapsed());
                    }
                    reloading.spaces.pop_first();
                    reloading.stage = Stage::BetweenSpaces;
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, reloading: Reloading, result: io::Result<()>, tracker: &mut Tracker<Outbox>) {
        let Reloading { reason, spaces, started, .. } = reloading;
        self.next_reload = Instant::now() + started.elapsed().max(RELOAD_PAUSE);
        tracker.end_dump(false);
        tracker.table.settle();
        match result {
            Ok(()) if self.synced => tracker.table.sink.send(Update::Reloaded(reason)),
            Ok(()) => {
                self.synced = true;
                self.publish_overview(&mut tracker.table);
                tracker.table.sink.send(Update::Synced);
            }
            Err(error) => {
                tracker.stale.mark(spaces, reason.max(Reload::Interrupted));
                if error.kind() != io::ErrorKind::Interrupted {
                    self.next_reload += RETRY_PAUSE;
                    let cause = format!("cannot read the routes: {error}");
                    tracker.table.sink.send(Update::Failed(Subject::Routes, cause));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
