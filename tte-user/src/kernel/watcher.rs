//! The loops that keep the parts of the [`KernelState`] equal to the kernel's.
//!
//! Each topic has a thread, so that a neighbour or a rule never waits for a reading of a thousand interfaces or of a
//! large firewall.

use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tte_engine::system::KernelState;

use super::fib;
use super::netlink::{Drained, Listener, Message, link};
use super::publisher::Readings;
use super::read::neighbours::CacheEntry;
use super::read::xdp_features::Netdev;
use super::read::{Part, Reader};
use super::staleness::Staleness;
use super::topic::Topic;

const RTNLGRP_MPLS_NETCONF: u32 = 29;
const XFRMNLGRP_POLICY: u32 = 4;
const INTERFACE_GROUPS: [u32; 7] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    RTNLGRP_MPLS_NETCONF,
];
const QUEUE_BYTES: usize = 1 << 20;

/// The kernel does not announce changes to iptables-legacy, XDP and tcx programs, and some sysctls.
const POLL_INTERVAL: Duration = Duration::from_millis(800);
/// Where there are so many interfaces that reading them is slow, the next poll waits this many times as long.
const POLL_REST: u32 = 40;
const LONGEST_POLL_INTERVAL: Duration = Duration::from_secs(3);
/// The kernel announces that a link is down before it flushes the link's routes, which on a full table takes a while.
/// So for [`FLUSH_TIME`], the tables of rules are read this often.
const FLUSH_POLL_INTERVAL: Duration = Duration::from_millis(40);
const FLUSH_TIME: Duration = Duration::from_secs(1);
/// The least time between two readings, in which notifications gather. After a slower reading the pause is as
/// long as it took, but for neighbours and rules no longer than [`LONGEST_SHORT_PAUSE`].
const PAUSE: Duration = Duration::from_millis(2);
const LONGEST_SHORT_PAUSE: Duration = Duration::from_millis(15);

/// Applies a notification, or tells which part it makes stale.
type Note = fn(Message, &mut Reader) -> Option<Part>;

struct Signal {
    listener: Listener,
    note: Note,
}

impl Signal {
    fn open(protocol: i32, groups: &[u32], note: Note) -> io::Result<Self> {
        Ok(Self { listener: Listener::open(protocol, groups, QUEUE_BYTES)?, note })
    }
}

fn listen(topic: Topic) -> io::Result<Vec<Signal>> {
    let route = |groups: &[u32], note| Signal::open(libc::NETLINK_ROUTE, groups, note);
    // What a socket that cannot be opened would announce is still found by polling.
    let optional = |protocol, group: Option<u32>, note| Signal::open(protocol, &[group?], note).ok();
    Ok(match topic {
        Topic::Interfaces => {
            let features =
                optional(libc::NETLINK_GENERIC, Netdev::open()?.group(), |_, _| Some(Part::Interfaces));
            [route(&INTERFACE_GROUPS, note_interface)?].into_iter().chain(features).collect()
        }
        Topic::Neighbours => vec![route(&[libc::RTNLGRP_NEIGH, libc::RTNLGRP_LINK], note_neighbour)?],
        Topic::Rules => {
            vec![route(&[libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE], |_, _| Some(Part::Rules))?]
        }
        Topic::Firewall => {
            let nftables = Some(libc::NFNLGRP_NFTABLES as u32);
            let nftables = optional(libc::NETLINK_NETFILTER, nftables, |_, _| Some(Part::Nftables));
            let ipsec = optional(libc::NETLINK_XFRM, Some(XFRMNLGRP_POLICY), |_, _| Some(Part::Ipsec));
            nftables.into_iter().chain(ipsec).collect()
        }
    })
}

pub struct Watcher {
    topic: Topic,
    reader: Reader,
    signals: Vec<Signal>,
    /// Open only while rules look up tables, since it hears every change of the main table too.
    routes: Option<Signal>,
    stale: Staleness,
    readings: watch::Sender<Readings>,
    published: Arc<KernelState>,
}

impl Watcher {
    /// Starts listening, and then reads and publishes its topic. It must be called within the runtime that runs it.
    pub fn open(topic: Topic, readings: watch::Sender<Readings>) -> io::Result<Self> {
        let (signals, mut reader) = (listen(topic)?, Reader::open()?);
        topic.parts().iter().try_for_each(|&part| reader.read(part))?;
        let published = Arc::new(reader.kernel.clone());
        readings.send_modify(|readings| readings.set(topic, published.clone()));
        Ok(Self { topic, reader, signals, routes: None, stale: Staleness::default(), readings, published })
    }

    /// Runs until the readings have no receiver.
    pub async fn run(mut self) {
        let mut next_poll = Instant::now() + POLL_INTERVAL;
        loop {
            let started = Instant::now();
            if started >= next_poll {
                self.poll();
            }
            let backlog = self.take_notifications();
            self.refresh(started);
            let took = started.elapsed();
            if started >= next_poll {
                next_poll = Instant::now() + self.poll_interval(took);
            }
            let is_urgent = matches!(self.topic, Topic::Neighbours | Topic::Rules);
            tokio::time::sleep(if is_urgent { took.min(LONGEST_SHORT_PAUSE) } else { took }.max(PAUSE)).await;

            let has_new_socket = self.follow_tables();
            // A route that is read at the moment of its end shows no lifetime, so an earlier time still holds.
            next_poll = self.reader.rules.due.take().map_or(next_poll, |due| due.min(next_poll));
            if self.reader.last_flush.is_some_and(|flush| flush.elapsed() < FLUSH_TIME) {
                next_poll = next_poll.min(Instant::now() + FLUSH_POLL_INTERVAL);
            }
            tokio::select! {
                () = self.readings.closed() => return,
                () = tokio::time::sleep_until(next_poll.into()) => {}
                () = std::future::ready(()), if backlog || has_new_socket => {}
                () = self.notified() => {}
            }
        }
    }

    fn poll_interval(&self, took: Duration) -> Duration {
        match self.topic {
            Topic::Interfaces => (took * POLL_REST).clamp(POLL_INTERVAL, LONGEST_POLL_INTERVAL),
            _ => POLL_INTERVAL,
        }
    }

    fn poll(&mut self) {
        match self.topic {
            Topic::Interfaces => self.stale.mark([Part::Interfaces]),
            Topic::Neighbours => {}
            Topic::Rules if self.reader.rules.tables.is_empty() => {}
            Topic::Rules | Topic::Firewall => self.stale.mark(self.topic.parts().iter().copied()),
        }
    }

    /// Listens to routes while rules depend on them. Tells whether it has begun to, and so must read them again.
    fn follow_tables(&mut self) -> bool {
        if self.reader.rules.tables.is_empty() {
            self.routes = None;
        } else if self.routes.is_none() {
            self.routes = Signal::open(libc::NETLINK_ROUTE, &fib::ROUTE_GROUPS, note_route).ok();
            self.stale.mark([Part::Rules]);
            return self.routes.is_some();
        }
        false
    }

    /// Waits until any socket has a notification.
    async fn notified(&self) {
        std::future::poll_fn(|context| {
            let mut signals = self.signals.iter().chain(&self.routes);
            if signals.any(|signal| signal.listener.poll(context).is_ready()) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// Notes what has changed, and tells whether more notifications are waiting.
    fn take_notifications(&mut self) -> bool {
        let mut backlog = false;
        for Signal { listener, note } in self.signals.iter_mut().chain(&mut self.routes) {
            let drained = listener.drain(|message| self.stale.mark(note(message, &mut self.reader)));
            if drained == Drained::Overflowed {
                self.stale.mark(self.topic.parts().iter().copied());
            }
            backlog |= drained != Drained::Empty;
        }
        backlog
    }

    /// Reads what is stale, and publishes what has changed.
    fn refresh(&mut self, now: Instant) {
        let (topic, was_failing) = (self.topic, self.stale.is_failing());
        if let Some(error) = self.stale.refresh(now, |part| self.reader.read(part)) {
            let cause = format!("cannot read the kernel's configuration: {error}");
            self.readings.send_modify(|readings| readings.fail(topic, cause));
        } else if !self.stale.is_failing() && (was_failing || self.reader.kernel != *self.published) {
            self.published = Arc::new(self.reader.kernel.clone());
            self.readings.send_modify(|readings| readings.set(topic, self.published.clone()));
        }
    }
}

fn note_interface(message: Message, reader: &mut Reader) -> Option<Part> {
    if matches!(message.kind, libc::RTM_NEWLINK | libc::RTM_DELLINK)
        && let Some((link, _)) = link::split(message.body)
    {
        reader.forget_driver(link.index);
    }
    Some(Part::Interfaces)
}

fn note_neighbour(message: Message, reader: &mut Reader) -> Option<Part> {
    match message.kind {
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
            let (entry, neighbours) = (CacheEntry::decode(message.body)?, &mut reader.kernel.neighbours);
            match entry.neighbour().filter(|_| message.kind == libc::RTM_NEWNEIGH) {
                Some(neighbour) => neighbours.insert(entry.key, neighbour),
                None => neighbours.remove(&entry.key),
            };
            None
        }
        libc::RTM_DELLINK => {
            let (link, _) = link::split(message.body)?;
            reader.kernel.neighbours.retain(|&(ifindex, _), _| ifindex != link.index);
            None
        }
        _ => None,
    }
}

/// A change of a link, an address or a nexthop object may flush the routes of any table.
fn note_route(message: Message, reader: &mut Reader) -> Option<Part> {
    if matches!(message.kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE) {
        let is_followed = reader.rules.tables.get(&fib::table_of_route(message.body)?) == Some(&true);
        return is_followed.then_some(Part::Rules);
    }
    reader.last_flush = Some(Instant::now());
    Some(Part::Rules)
}
