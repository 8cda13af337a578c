//! What the kernel does to routes without a notification, when a link, an address or a nexthop object changes.
//!
//! The rules are those of `fib_sync_down_dev`, `fib_sync_down_addr` and `fib_sync_up` for IPv4, and of `fib6_ifdown`
//! and `fib6_ifup` for IPv6.

use std::net::Ipv4Addr;

use super::candidates::Candidates;
use super::entry::Entry;
use super::space::Space;

/// Something that routes depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dependency {
    Link(u32),
    Source(Ipv4Addr),
    Object(u32),
}

impl Dependency {
    pub fn all_of(entry: &Entry) -> impl Iterator<Item = Self> {
        (entry.hops.iter().map(|hop| Self::Link(hop.ifindex)))
            .chain(entry.preferred_source.map(Self::Source))
            .chain(entry.object.map(Self::Object))
    }
}

/// One unannounced change of routes. Label routes are few, and are read again instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    LinkDown(u32),
    LinkGone(u32),
    /// A link has lost its last IPv4 address.
    Unnumbered(u32),
    /// A link is up, and the kernel uses its next hops or not. Without `revives`, a dead member of a multipath route
    /// stays dead.
    LinkUp {
        ifindex: u32,
        space: Space,
        usable: bool,
        revives: bool,
    },
    SourceGone(Ipv4Addr),
    ObjectGone(u32),
}

impl Flush {
    pub fn dependency(self) -> Dependency {
        match self {
            Self::LinkDown(ifindex)
            | Self::LinkGone(ifindex)
            | Self::Unnumbered(ifindex)
            | Self::LinkUp { ifindex, .. } => Dependency::Link(ifindex),
            Self::SourceGone(address) => Dependency::Source(address),
            Self::ObjectGone(id) => Dependency::Object(id),
        }
    }

    /// Whether it changes or removes a route.
    pub fn affects(self, entry: &Entry) -> bool {
        match self {
            _ if entry.space == Space::Mpls => false,
            Self::LinkDown(ifindex) => {
                entry.uses_link(ifindex) && !(entry.space == Space::Ipv4 && entry.host_scope)
            }
            Self::LinkGone(ifindex) => entry.uses_link(ifindex),
            Self::Unnumbered(ifindex) => entry.space == Space::Ipv4 && entry.uses_link(ifindex),
            Self::LinkUp { ifindex, space, usable, revives } => {
                entry.space == space
                    && entry.hops.iter().any(|hop| hop.ifindex == ifindex && hop.dead == usable)
                    && (!usable || revives || entry.hops.len() == 1)
                    && (entry.kind == libc::RTN_UNICAST && entry.is_main() && !entry.host_scope)
            }
            Self::SourceGone(address) => entry.is_main() && entry.preferred_source == Some(address),
            Self::ObjectGone(id) => entry.object == Some(id),
        }
    }

    /// Changes the routes of a prefix, and tells whether the result is certain. It is not for a multipath route,
    /// since the kernel reports two kinds of dead member alike and keeps the route for one of them.
    pub fn apply(self, candidates: &mut Candidates) -> bool {
        let mut is_certain = true;
        candidates.0.retain_mut(|entry| {
            if !self.affects(entry) {
                return true;
            }
            is_certain &= entry.hops.len() < 2;
            self.leaves(entry)
        });
        is_certain
    }

    /// Changes a route that it affects, and tells whether that remains.
    fn leaves(self, entry: &mut Entry) -> bool {
        let mut set_dead = |ifindex, dead| {
            entry.hops.iter_mut().filter(|hop| hop.ifindex == ifindex).for_each(|hop| hop.dead = dead);
        };
        match self {
            Self::LinkUp { ifindex, usable, .. } => {
                set_dead(ifindex, !usable);
                true
            }
            Self::LinkDown(ifindex) | Self::Unnumbered(ifindex) => {
                set_dead(ifindex, true);
                entry.hops.iter().any(|hop| !hop.dead)
            }
            Self::LinkGone(ifindex) => {
                entry.hops.retain(|hop| hop.ifindex != ifindex);
                entry.space == Space::Ipv6 && !entry.hops.is_empty()
            }
            Self::SourceGone(_) | Self::ObjectGone(_) => false,
        }
    }
}
