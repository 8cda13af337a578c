//! The routes of one prefix: how notifications change them, and which of them wins.
//!
//! The rules are those of `fib_table_insert` for IPv4 and of `fib6_add_rt2node` for IPv6.

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE};

use super::Space;
use super::objects::Objects;
use crate::kernel::{Forward, Kept, NextHop, Route};

const RTPROT_RA: u8 = 9;

/// One route as the kernel holds it, without its prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    pub space: Space,
    /// It is in the local table rather than the main one.
    pub local: bool,
    pub metric: u32,
    pub tos: u8,
    pub source: Option<IpNet>,
    /// `RTN_*`.
    pub kind: u8,
    /// `RTPROT_*`.
    pub protocol: u8,
    pub mtu: Option<u32>,
    /// The nexthop object that it uses in place of `hops`.
    pub object: Option<u32>,
    pub hops: Vec<NextHop>,
    /// A hash of whatever else tells IPv4 routes apart, such as the preferred source.
    pub detail: u64,
    /// A dump listed it more than once. Dumps repeat themselves, but an IPv6 replacement can also make a real twin.
    pub repeated: bool,
}

impl Entry {
    /// Entries are ordered by this. `ip route replace` and `append` act among those where it is equal.
    fn rank(&self) -> impl Ord + use<> {
        (!self.local, self.source, self.tos, self.metric)
    }

    /// Whether both are one route, perhaps seen at times when its links were in different states.
    fn is(&self, other: &Self) -> bool {
        let identity = |entry: &Self| (entry.rank(), entry.kind, entry.protocol, entry.object, entry.detail);
        identity(self) == identity(other)
            && self.hops.len() == other.hops.len()
            && self.hops.iter().zip(&other.hops).all(|(a, b)| same_path(a, b) && a.weight == b.weight)
    }

    /// IPv6 joins routes of equal rank into one multipath route when each has a gateway, unless they use an
    /// object or come from a router advertisement.
    fn joins(&self) -> bool {
        self.space == Space::Ipv6
            && self.hops.first().is_some_and(|hop| hop.gateway.is_some())
            && (self.protocol != RTPROT_RA || self.hops.len() > 1)
    }

    pub fn route(&self, objects: &Objects) -> Route {
        Route::Kept(match self.kind {
            libc::RTN_LOCAL => Kept::Local,
            libc::RTN_BROADCAST => Kept::Broadcast,
            libc::RTN_ANYCAST => Kept::Anycast,
            libc::RTN_MULTICAST => Kept::Multicast,
            libc::RTN_BLACKHOLE => Kept::Blackhole,
            libc::RTN_UNREACHABLE => Kept::Unreachable,
            libc::RTN_PROHIBIT => Kept::Prohibit,
            libc::RTN_THROW => Kept::Throw,
            _ if self.object.is_some_and(|id| objects.is_blackhole(id)) => Kept::Blackhole,
            libc::RTN_UNICAST if !self.local => return self.forward(objects),
            _ => Kept::Unknown,
        })
    }

    fn forward(&self, objects: &Objects) -> Route {
        let mut next_hops = self.object.map_or_else(|| self.hops.clone(), |id| objects.hops(id));
        match next_hops.as_mut_slice() {
            [] => return Route::Kept(Kept::Unknown),
            [only] => only.weight = 1,
            several if self.space == Space::Ipv6 => several.sort(),
            _ => {}
        }
        let connected =
            self.protocol == libc::RTPROT_KERNEL && next_hops.iter().all(|hop| hop.gateway.is_none());
        Route::Forward(Forward { next_hops, mtu: self.mtu, connected })
    }
}

fn same_path(a: &NextHop, b: &NextHop) -> bool {
    (a.ifindex, a.gateway, &a.encap) == (b.ifindex, b.gateway, &b.encap)
}

fn is_dead(route: &Route) -> bool {
    matches!(route, Route::Forward(forward) if forward.next_hops.iter().all(|hop| hop.dead))
}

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
        match self.0.iter_mut().find(|known| **known == Entry { repeated: known.repeated, ..entry.clone() }) {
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

    /// The route that the kernel uses. Like the kernel, it passes over routes whose next hops are all dead.
    pub fn winner(&self, objects: &Objects) -> Route {
        if let Some(local) = self.0.first().filter(|entry| entry.local) {
            return local.route(objects);
        } else if self.0.iter().any(|entry| entry.source.is_some()) {
            return Route::Kept(Kept::SourceSpecific);
        } else if self.0.iter().any(|entry| entry.tos != 0) {
            return Route::Kept(Kept::TosSpecific);
        }
        let routes = self.0.iter().map(|entry| (entry, entry.route(objects)));
        let mut alive = routes.clone().filter(|(_, route)| !is_dead(route));
        match (alive.next(), alive.next()) {
            (Some((best, _)), Some((next, _))) if best.space == Space::Ipv6 && best.metric == next.metric => {
                Route::Kept(Kept::Tied)
            }
            (best, _) => {
                best.or_else(|| routes.clone().next()).map_or(Route::Kept(Kept::Unknown), |(_, route)| route)
            }
        }
    }

    /// Whether the kernel may hold a route that is not among these, now or after one more next hop has joined.
    pub fn can_obscure(&self) -> bool {
        self.0.iter().any(|entry| entry.repeated || (entry.joins() && self.peers(entry).len() > 1))
    }

    /// The positions of the entries with the same rank as `entry`.
    fn peers(&self, entry: &Entry) -> std::ops::Range<usize> {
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
            _ => Outcome::OrderDependent,
        }
    }
}
