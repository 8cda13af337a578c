//! Following the IPv6 routes that end, return or change without a notification.
//!
//! The kernel is asked for its route to an address of each such prefix, which costs the same on any table. Where it
//! answers with another route, only a dump shows the lifetime of this one.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use tte_core::flow::FlowKey;

use super::decode;
use super::entry::{Entry, Lifetime};
use super::space::Space;
use super::table::Sink;
use super::tracker::Tracker;
use crate::kernel::netlink::{Client, Request};
use crate::kernel::update::Reload;

/// An advertisement can cut a lifetime to one second, so this sees every end before it comes.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// An advertisement brings an expired route back at once.
const EXPIRED_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The least time between two checks.
const PAUSE: Duration = Duration::from_millis(25);
/// The routes that one check asks about. The others wait for a dump.
const MAX_QUESTIONS: usize = 256;
/// A dump that only looks for changed lifetimes waits this many times as long as the last one took.
const DUMP_REST: u32 = 50;
/// The host bits of the address that is asked about. All zeros would be the router's own anycast address.
const HOST: u128 = u128::MAX / 3;

pub struct Lifetimes {
    client: Client,
    /// Absent while no route has a lifetime.
    due: Option<Instant>,
    earliest: Instant,
    next_dump: Instant,
}

impl Lifetimes {
    pub fn new(client: Client, now: Instant) -> Self {
        Self { client, due: None, earliest: now, next_dump: now }
    }

    pub fn due(&self) -> Option<Instant> {
        self.due.map(|due| due.max(self.earliest))
    }

    /// Notes a dump of the IPv6 routes.
    pub fn dumped(&mut self, now: Instant, took: Duration) {
        self.next_dump = now + POLL_INTERVAL.max(took * DUMP_REST);
    }

    /// Brings the lifetimes up to date, if that is due.
    pub fn check(&mut self, tracker: &mut Tracker<impl Sink>, now: Instant) {
        if std::mem::take(&mut tracker.has_new_lifetimes) {
            self.due = Some(now);
        }
        if self.due().is_none_or(|due| now < due) {
            return;
        }
        let (mut questions, mut wants_dump) = (0..MAX_QUESTIONS, false);
        self.due = None;
        for key in tracker.table.keys_where(|routes| routes.0.iter().any(Entry::changes_silently)) {
            let mut entries = tracker.table.entries_of(key).to_vec();
            for entry in entries.iter_mut().filter(|entry| entry.changes_silently()) {
                if let Some(answer) = questions.next().and_then(|_| self.ask(key, entry)) {
                    (entry.lifetime, entry.mtu) = (entry.lifetime.updated(answer.lifetime), answer.mtu);
                } else {
                    if entry.lifetime.end().is_some_and(|end| end <= now) {
                        entry.lifetime = Lifetime::Doubtful;
                    }
                    wants_dump |= entry.lifetime == Lifetime::Doubtful || now >= self.next_dump;
                }
                self.due = self.due.into_iter().chain([next_look(entry.lifetime, now)]).min();
            }
            if entries != tracker.table.entries_of(key) {
                tracker.table.amend(key, |routes| routes.0 = entries);
            }
        }
        if wants_dump && !tracker.is_dumping(Space::Ipv6) {
            tracker.stale.mark([Space::Ipv6], Reload::SilentChange);
        }
        self.earliest = Instant::now() + PAUSE.max(now.elapsed());
    }

    /// The route as it is now, if the kernel uses it.
    fn ask(&mut self, key: FlowKey, entry: &Entry) -> Option<Entry> {
        let FlowKey::Prefix(prefix) = key else { return None };
        let (IpAddr::V6(network), IpAddr::V6(mask)) = (prefix.network(), prefix.hostmask()) else {
            return None;
        };
        let address = network | (mask & Ipv6Addr::from_bits(HOST));
        let mut request = lookup(address, libc::RTM_F_FIB_MATCH);
        if let [hop] = entry.hops.as_slice() {
            request = request.attribute(libc::RTA_OIF, &hop.ifindex.to_ne_bytes());
        }
        let answers = self.client.collect(&request, |body| {
            let mut answer = Entry::default();
            let is_same = decode::route(body, &mut answer)? == key && answer.table == entry.table;
            (is_same && answer.is(entry)).then_some(answer)
        });
        answers.ok()?.pop()
    }
}

/// When to look again at a route that changes silently.
pub fn next_look(lifetime: Lifetime, now: Instant) -> Instant {
    match lifetime {
        Lifetime::Unlimited => now + POLL_INTERVAL,
        Lifetime::Until(end) => end.min(now + POLL_INTERVAL),
        Lifetime::Doubtful | Lifetime::Over => now + EXPIRED_POLL_INTERVAL,
    }
}

/// The request for the kernel's route to an address, with `RTM_F_*` flags.
pub fn lookup(destination: Ipv6Addr, flags: u32) -> Request {
    let header = [[Space::Ipv6.family(), Ipv6Addr::BITS as u8, 0, 0], [0; 4], flags.to_ne_bytes()];
    Request::new(libc::RTM_GETROUTE, header.as_flattened()).attribute(libc::RTA_DST, &destination.octets())
}
