//! The routes of one prefix, and how notifications change them.
//!
//! The rules are those of `fib_table_insert` for IPv4 and of `fib6_add_rt2node` for IPv6.

use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE};
use tte_engine::system::NextHop;

use super::entry::{Entry, same_path};
use super::space::Space;

/// How far the outcome of a notification can be trusted, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Exact,
    /// Exact, and the only route of its rank has given way.
    Replaced,
    /// Exact, unless the notification is older than the dump that it is applied to.
    OrderDependent,
    /// The route to delete is not there. That is expected only if the notification is older than the dump.
    Missing,
    /// Only a dump can tell what the kernel did.
    Ambiguous,
}

/// The routes of one prefix, by rank and then in the kernel's order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Candidates(pub Vec<Entry>);

impl Candidates {
    /// Adds a route from a dump, which lists those of equal rank in order and may repeat itself.
    pub fn push(&mut self, entry: Entry) {
        match self.0.iter_mut().find(|known| known.is(&entry) && known.mtu == entry.mtu) {
            Some(known) => known.repeated = known.space == Space::Ipv6,
            None => self.0.insert(self.peers(&entry).end, entry),
        }
    }

    /// Applies `RTM_NEWROUTE`, whose `flags` say what the kernel did.
    pub fn add(&mut self, entry: &Entry, flags: u16) -> Outcome {
        let peers = self.peers(entry);
        let replaces = flags & NLM_F_REPLACE != 0;
        let mut outcome = self.outcome(entry, replaces);
        let find = |test: &dyn Fn(&Entry) -> bool| peers.clone().find(|&index| test(&self.0[index]));
        if flags & NLM_F_EXCL != 0 || entry.space == Space::Mpls {
            self.0.splice(peers, [entry.clone()]);
        } else if let Some(known) = find(&|peer| peer.is(entry)) {
            self.0[known] = entry.clone();
        } else if replaces && !peers.is_empty() {
            self.0[peers.start] = entry.clone();
            outcome = outcome.max(Outcome::Replaced);
        } else if let Some(group) = find(&|peer| peer.joins() && entry.joins()) {
            let hops = &mut self.0[group].hops;
            hops.retain(|old| !entry.hops.iter().any(|new| same_path(old, new)));
            hops.extend_from_slice(&entry.hops);
            hops.sort();
        } else if flags & NLM_F_APPEND != 0 || entry.space == Space::Ipv6 {
            self.0.insert(peers.end, entry.clone());
        } else {
            self.0.insert(peers.start, entry.clone());
        }
        outcome.max(self.outcome(entry, replaces))
    }

    /// Applies `RTM_DELROUTE`. For IPv6 it may name only some next hops of a route.
    pub fn remove(&mut self, entry: &Entry) -> Outcome {
        let outcome = self.outcome(entry, false);
        let named = |hop: &NextHop| entry.hops.iter().any(|gone| same_path(gone, hop));
        let meant = |peer: &Entry| match entry.space {
            Space::Mpls => true,
            Space::Ipv6 if entry.object.is_some() => peer.object == entry.object,
            Space::Ipv6 => peer.hops.iter().any(named),
            Space::Ipv4 => peer.is(entry),
        };
        let Some(index) = self.peers(entry).find(|&index| meant(&self.0[index])) else {
            return Outcome::Missing;
        };
        self.0[index].hops.retain(|hop| entry.space == Space::Ipv6 && !named(hop));
        if self.0[index].hops.is_empty() {
            self.0.remove(index);
        }
        outcome
    }

    /// Whether the kernel may hold a route that is not among these, now or after one more next hop has joined.
    pub fn can_obscure(&self) -> bool {
        self.0.iter().any(|entry| entry.repeated || (entry.joins() && self.peers(entry).len() > 1))
    }

    /// The positions of the entries with the same rank as `entry`.
    pub fn peers(&self, entry: &Entry) -> std::ops::Range<usize> {
        let rank = entry.rank();
        self.0.partition_point(|other| other.rank() < rank)
            ..self.0.partition_point(|other| other.rank() <= rank)
    }

    fn outcome(&self, entry: &Entry, replaces: bool) -> Outcome {
        let peers = &self.0[self.peers(entry)];
        match entry.space {
            _ if peers.len() < 2 => Outcome::Exact,
            // Which route is replaced depends on flags that the kernel does not report, and its dumps leave out
            // routes that lie between the members of a multipath route.
            Space::Ipv6 if replaces || peers.iter().any(Entry::joins) => Outcome::Ambiguous,
            // The order of the routes that each interface has for fe80::/64 and ff00::/8 decides nothing.
            Space::Ipv6 if entry.protocol == libc::RTPROT_KERNEL => Outcome::Exact,
            _ => Outcome::OrderDependent,
        }
    }
}
