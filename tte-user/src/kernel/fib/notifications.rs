//! Applying notifications to the table, and noticing when they do not tell the whole story.

use std::collections::BTreeSet;

use netlink_packet_route::link::LinkFlags;
use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::flow::FlowKey;

use super::candidates::{Entry, Outcome};
use super::objects::{Object, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::table::{Sink, Table};
use super::{Space, decode};
use crate::kernel::netlink::{Attributes, Message};
use crate::kernel::read::{addresses, links};
use crate::kernel::{NextHop, Reload};

/// `struct netconfmsg`, padded.
const NETCONF_HEADER: usize = 4;
const NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;

/// The spaces that must be read again, and the gravest reason.
#[derive(Debug, Default)]
pub struct Stale {
    pub spaces: BTreeSet<Space>,
    pub reason: Option<Reload>,
}

impl Stale {
    pub fn mark(&mut self, spaces: impl IntoIterator<Item = Space>, reason: Reload) {
        for space in spaces {
            self.spaces.insert(space);
            self.reason = self.reason.max(Some(reason));
        }
    }
}

/// What, of a link, its routes depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    flags: LinkFlags,
    mtu: Option<u32>,
}

impl LinkState {
    /// Decodes a link message into an index and its state.
    pub fn decode(body: &[u8]) -> Option<(u32, Self)> {
        let (header, attributes) = links::split(body)?;
        let flags = header.flags & (LinkFlags::Up | LinkFlags::Running | LinkFlags::LowerUp);
        Some((header.index, Self { flags, mtu: attributes.u32(libc::IFLA_MTU) }))
    }
}

/// A table that follows notifications.
pub struct Tracker<S> {
    pub table: Table<S>,
    pub stale: Stale,
    pub links: FxHashMap<u32, LinkState>,
    /// The spaces whose queued notifications may be older than their last dump.
    replaying: BTreeSet<Space>,
    /// IPv6 dumps leave out routes that lie between the members of a multipath route of the same metric. These
    /// prefixes may have such routes, which any change can bring to light.
    obscured: FxHashSet<FlowKey>,
    entry: Entry,
}

impl<S: Sink> Tracker<S> {
    pub fn new(sink: S) -> Self {
        Self {
            table: Table::new(sink),
            stale: Stale::default(),
            links: FxHashMap::default(),
            replaying: BTreeSet::new(),
            obscured: FxHashSet::default(),
            entry: Entry::default(),
        }
    }

    /// Notes that `spaces` have just been dumped.
    pub fn dumped(&mut self, spaces: &BTreeSet<Space>) {
        self.replaying.extend(spaces);
        if spaces.contains(&Space::Ipv6) {
            self.obscured.retain(|&key| self.table.entries_of(key).iter().any(|entry| entry.hops.len() > 1));
        }
    }

    /// Notes that no notification is waiting.
    pub fn caught_up(&mut self) {
        self.replaying.clear();
        if !self.stale.spaces.contains(&Space::Ipv6) {
            self.table.trust_dump();
        }
    }

    pub fn apply(&mut self, message: Message) {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => self.route(message),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => self.object(message),
            libc::RTM_NEWLINK | libc::RTM_DELLINK => self.link(message),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => self.address(message),
            libc::RTM_NEWNETCONF => {
                let settings = Attributes::after(NETCONF_HEADER, message.body);
                if settings.get(NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN).is_some() {
                    self.mark_users(|hop| hop.link_down);
                }
            }
            _ => {}
        }
    }

    fn route(&mut self, message: Message) {
        let Some(key) = decode::route(message.body, &mut self.entry) else { return };
        let (entry, deleted) = (&self.entry, message.kind == libc::RTM_DELROUTE);
        let outcome = self.table.edit(key, |candidates| {
            if deleted { candidates.remove(entry) } else { candidates.add(entry, message.flags) }
        });
        let replaying = self.replaying.contains(&entry.space);
        self.obscured.extend((outcome == Outcome::Ambiguous).then_some(key));
        let reason = match outcome {
            // An IPv6 dump finds its place again by counting, so it can miss routes once one is deleted. The
            // kernel does not mark it as interrupted.
            _ if replaying && deleted && entry.space == Space::Ipv6 => Reload::Interrupted,
            Outcome::OrderDependent if replaying => Reload::Interrupted,
            _ if self.obscured.contains(&key) => Reload::Ambiguous,
            // The routes of a deleted object are gone from the table before their own notifications come.
            Outcome::Missing if !replaying && entry.object.is_none() => Reload::Ambiguous,
            _ => return,
        };
        self.stale.mark([entry.space], reason);
    }

    fn object(&mut self, message: Message) {
        let Some((id, object)) = Object::decode(message.body) else { return };
        if message.kind == RTM_DELNEXTHOP {
            return self.table.remove_object(id);
        }
        let was_blackhole =
            self.table.objects().0.contains_key(&id).then(|| self.table.objects().is_blackhole(id));
        self.table.set_object(id, object);
        // While its object is a blackhole, a route is reported as one, whatever its own type.
        if was_blackhole.is_some_and(|was| was != self.table.objects().is_blackhole(id)) {
            self.stale.mark([Space::Ipv4, Space::Ipv6], Reload::SilentChange);
        }
    }

    fn link(&mut self, message: Message) {
        let Some((index, state)) = LinkState::decode(message.body) else { return };
        if message.kind == libc::RTM_DELLINK {
            self.links.remove(&index);
        } else if self.links.insert(index, state) == Some(state) {
            return;
        }
        self.mark_users(|hop| hop.ifindex == index);
    }

    fn address(&mut self, message: Message) {
        let Some((index, address)) = addresses::decode(message.body) else { return };
        if message.kind == libc::RTM_NEWADDR {
            // An interface's first address revives its next hops.
            self.mark_users(|hop| hop.ifindex == index && hop.dead);
        } else if address.addr().is_ipv4() {
            // Routes on any interface vanish with their preferred source.
            self.stale.mark([Space::Ipv4], Reload::SilentChange);
        } else if self.users(|hop| hop.ifindex == index).contains(&Space::Ipv6) {
            self.stale.mark([Space::Ipv6], Reload::SilentChange);
        }
    }

    fn mark_users(&mut self, test: impl Fn(&NextHop) -> bool) {
        self.stale.mark(self.users(test), Reload::SilentChange);
    }

    /// The spaces that may have a next hop that passes `test`.
    fn users(&self, test: impl Fn(&NextHop) -> bool) -> BTreeSet<Space> {
        if self.table.objects().any_hop(&test) {
            return [Space::Ipv4, Space::Ipv6, Space::Mpls].into();
        }
        self.table.entries().filter(|entry| entry.hops.iter().any(&test)).map(|entry| entry.space).collect()
    }
}
