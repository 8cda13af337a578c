//! The loop that keeps the daemon's [`Machine`] equal to the kernel's.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::{mpsc, watch};
use tokio::time::MissedTickBehavior;

use super::netlink::{Drained, Listener, Message};
use super::read::neighbours::CacheEntry;
use super::read::xdp_features::Netdev;
use super::read::{Part, Reader};
use super::staleness::Staleness;
use super::{Machine, NeighbourKey, Subject, Update, resolver};

const RTNLGRP_MPLS_NETCONF: u32 = 29;
const XFRMNLGRP_POLICY: u32 = 4;
const GROUPS: [u32; 10] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    RTNLGRP_MPLS_NETCONF,
];
const QUEUE_BYTES: usize = 1 << 20;

/// The kernel does not announce changes to iptables-legacy, XDP and tcx programs, and some sysctls. The other
/// parts here are cheap to check, and may have no socket to announce theirs.
const POLLED: [Part; 4] = [Part::Interfaces, Part::Nftables, Part::Iptables, Part::Ipsec];
const POLL_INTERVAL: Duration = Duration::from_millis(800);
const NUDGE_INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two readings, in which notifications gather. After a slower reading the pause is as
/// long as it took.
const PAUSE: Duration = Duration::from_millis(2);

/// A socket whose notifications all mean that one part has changed.
struct Signal {
    listener: Listener,
    part: Part,
}

/// Follows everything but routes, and keeps neighbours resolved.
pub struct Watcher {
    reader: Reader,
    listener: Listener,
    signals: Vec<Signal>,
    stale: Staleness,
}

impl Watcher {
    /// Starts listening, and then reads the machine. It must be called within the runtime that runs it.
    pub fn open() -> io::Result<Self> {
        let listener = Listener::open(libc::NETLINK_ROUTE, &GROUPS, QUEUE_BYTES)?;
        let signals = [
            (libc::NETLINK_GENERIC, Netdev::open()?.group(), Part::Interfaces),
            (libc::NETLINK_NETFILTER, Some(libc::NFNLGRP_NFTABLES as u32), Part::Nftables),
            (libc::NETLINK_XFRM, Some(XFRMNLGRP_POLICY), Part::Ipsec),
        ];
        let signals = (signals.into_iter())
            .filter_map(|(protocol, group, part)| {
                Some(Signal { listener: Listener::open(protocol, &[group?], QUEUE_BYTES).ok()?, part })
            })
            .collect();
        Ok(Self { reader: Reader::open()?, listener, signals, stale: Staleness::default() })
    }

    pub fn machine(&self) -> &Machine {
        &self.reader.machine
    }

    /// Runs until the receiver of `updates` is dropped. It takes [`Self::machine`] to have been sent.
    pub async fn run(
        mut self,
        updates: &mpsc::Sender<Update>,
        mut local_prefixes: watch::Receiver<Vec<IpNet>>,
        mut wanted: watch::Receiver<BTreeSet<NeighbourKey>>,
    ) {
        let mut sent = Arc::new(self.machine().clone());
        let [mut poll, mut nudge] = [POLL_INTERVAL, NUDGE_INTERVAL].map(|period| {
            let mut interval = tokio::time::interval(period);
            interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
            interval
        });
        let mut backlog = false;
        loop {
            tokio::select! {
                () = self.notified() => {}
                () = std::future::ready(()), if backlog => {}
                _ = poll.tick() => self.stale.mark(POLLED),
                _ = nudge.tick() => self.nudge(&mut wanted),
                Ok(()) = wanted.changed() => self.nudge(&mut wanted),
                Ok(()) = local_prefixes.changed() => {
                    self.reader.machine.local_prefixes = local_prefixes.borrow_and_update().clone();
                }
                () = updates.closed() => return,
            }
            let started = Instant::now();
            backlog = self.take_notifications();
            let was_failing = self.stale.is_failing();
            let failure = self.refresh(started);
            let recovered = was_failing && !self.stale.is_failing();
            // To the daemon, a machine means that all of it is known again.
            let changed = (recovered || (!self.stale.is_failing() && *self.machine() != *sent)).then(|| {
                sent = Arc::new(self.machine().clone());
                Update::Machine(sent.clone())
            });
            let resume = Instant::now() + started.elapsed().max(PAUSE);
            for update in changed.into_iter().chain(failure) {
                updates.send(update).await.ok();
            }
            tokio::time::sleep_until(resume.into()).await;
        }
    }

    /// Waits until any socket has a notification.
    async fn notified(&self) {
        let listeners = || self.signals.iter().map(|signal| &signal.listener).chain([&self.listener]);
        std::future::poll_fn(|context| {
            if listeners().any(|listener| listener.poll(context).is_ready()) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// Notes what has changed, and tells whether more notifications are waiting.
    fn take_notifications(&mut self) -> bool {
        let drained = self.listener.drain(|message| note(message, &mut self.reader.machine, &mut self.stale));
        if drained == Drained::Overflowed {
            self.stale.mark(Part::ALL);
        }
        let mut backlog = drained != Drained::Empty;
        for signal in &mut self.signals {
            let mut notified = false;
            let more = signal.listener.drain(|_| notified = true) != Drained::Empty;
            self.stale.mark((notified || more).then_some(signal.part));
            backlog |= more;
        }
        backlog
    }

    fn refresh(&mut self, now: Instant) -> Option<Update> {
        let error = self.stale.refresh(now, |part| self.reader.read(part))?;
        Some(Update::Failed(Subject::Machine, format!("cannot read the kernel's configuration: {error}")))
    }

    fn nudge(&mut self, wanted: &mut watch::Receiver<BTreeSet<NeighbourKey>>) {
        let wanted = wanted.borrow_and_update().clone();
        for key @ (ifindex, address) in wanted {
            if self.machine().interface(ifindex).is_some_and(|interface| interface.carrier)
                && let Err(error) = resolver::nudge(&mut self.reader.client, key)
            {
                tracing::debug!(ifindex, %address, %error, "cannot have the neighbour resolved");
            }
        }
    }
}

/// Applies a neighbour's notification, of which there are many. Any other makes its part stale.
fn note(message: Message, machine: &mut Machine, stale: &mut Staleness) {
    match message.kind {
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
            let Some(entry) = CacheEntry::decode(message.body) else { return };
            match entry.neighbour().filter(|_| message.kind == libc::RTM_NEWNEIGH) {
                Some(neighbour) => machine.neighbours.insert(entry.key, neighbour),
                None => machine.neighbours.remove(&entry.key),
            };
        }
        // A request to a resolver in user space.
        libc::RTM_GETNEIGH => {}
        libc::RTM_NEWRULE | libc::RTM_DELRULE => stale.mark([Part::Rules]),
        libc::RTM_NEWLINK | libc::RTM_DELLINK => {
            stale.mark([Part::Drivers, Part::Interfaces, Part::Neighbours])
        }
        _ => stale.mark([Part::Interfaces]),
    }
}
