//! Applying notifications to the table, and noticing when they do not tell the whole story.

use std::collections::BTreeSet;

use netlink_packet_route::link::LinkFlags;
use rustc_hash::{FxHashMap, FxHashSet};
use tte_core::flow::FlowKey;

use super::candidates::{Candidates, Entry, Outcome};
use super::objects::{Object, Objects, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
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

    /// Whether the kernel, once it has acted on this state, cannot hold such a next hop on the link.
    fn contradicts(self, hop: &NextHop) -> bool {
        let carrier = self.flags.intersects(LinkFlags::Running | LinkFlags::LowerUp);
        !hop.dead && (!self.flags.contains(LinkFlags::Up) || hop.link_down == carrier)
    }
}

/// What holds from a dump until the queue is next empty, while notifications may be older than the table.
#[derive(Default)]
struct Replay {
    spaces: BTreeSet<Space>,
    /// The nexthop objects as the notifications know them. The dump lacks those that a link has since taken along.
    objects: Objects,
    /// Prefixes where a notification has replaced a route. If a deletion follows, the dump may have been newer than
    /// both, and then the route that gave way here is one that stood second and is still there.
    replaced: FxHashSet<FlowKey>,
}

/// A table that follows notifications.
pub struct Tracker<S> {
    pub table: Table<S>,
    pub stale: Stale,
    pub links: FxHashMap<u32, LinkState>,
    replay: Replay,
    /// IPv6 dumps do not tell twins from repetitions, and on some kernels leave out routes that lie between the
    /// members of a multipath route of the same metric. These prefixes may have such routes, which any change can
    /// bring to light.
    obscured: FxHashSet<FlowKey>,
    entry: Entry,
}

impl<S: Sink> Tracker<S> {
    pub fn new(sink: S) -> Self {
        Self {
            table: Table::new(sink),
            stale: Stale::default(),
            links: FxHashMap::default(),
            replay: Replay::default(),
            obscured: FxHashSet::default(),
            entry: Entry::default(),
        }
    }

    /// Lets `load` dump the nexthop objects and `spaces` into the table.
    pub fn dump<T>(&mut self, spaces: &BTreeSet<Space>, load: impl FnOnce(&mut Table<S>) -> T) -> T {
        if self.replay.spaces.is_empty() {
            self.replay.objects = self.table.objects().clone();
        }
        self.replay.spaces.extend(spaces);
        let result = load(&mut self.table);
        if spaces.contains(&Space::Ipv6) {
            self.obscured.retain(|&key| self.table.entries_of(key).iter().any(|entry| entry.hops.len() > 1));
            self.obscured.extend(self.table.keys_where(Candidates::can_obscure));
        }
        result
    }

    /// Notes that no notification is waiting.
    pub fn caught_up(&mut self) {
        self.replay = Replay::default();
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
        let replaying = self.replay.spaces.contains(&entry.space);
        self.replay.replaced.extend((replaying && outcome == Outcome::Replaced).then_some(key));
        self.obscured.extend((outcome == Outcome::Ambiguous).then_some(key));
        let reason = match outcome {
            // An IPv6 dump finds its place again by counting, so it can miss routes once one is deleted. The
            // kernel does not mark it as interrupted.
            _ if replaying && deleted && entry.space == Space::Ipv6 => Reload::Interrupted,
            _ if deleted && self.replay.replaced.contains(&key) => Reload::Interrupted,
            // The object was gone by the time of the dump, and no notification may say so.
            _ if !deleted && entry.object.is_some_and(|id| !self.table.objects().0.contains_key(&id)) => {
                Reload::Interrupted
            }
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
            let users = self.table.remove_object(id);
            if users.iter().any(|key| self.replay.replaced.contains(key)) {
                self.stale.mark(self.replay.spaces.clone(), Reload::Interrupted);
            }
            return;
        }
        let was_blackhole = [self.table.objects(), &self.replay.objects]
            .map(|objects| objects.0.contains_key(&id).then(|| objects.is_blackhole(id)));
        if !self.replay.spaces.is_empty() {
            self.replay.objects.0.insert(id, object.clone());
        }
        self.table.set_object(id, object);
        // While its object is a blackhole, a route is reported as one, whatever its own type.
        if was_blackhole.contains(&Some(!self.table.objects().is_blackhole(id))) {
            self.stale.mark([Space::Ipv4, Space::Ipv6], Reload::SilentChange);
        }
    }

    fn link(&mut self, message: Message) {
        let Some((index, state)) = LinkState::decode(message.body) else { return };
        if message.kind == libc::RTM_DELLINK {
            self.links.remove(&index);
        } else if self.links.insert(index, state) == Some(state) {
            // The state looks unchanged after a short flap, which the kernel announces only when it is over, and
            // after a dump of the links that was ahead of this message.
            let outdated = |hop: &NextHop| hop.ifindex == index && state.contradicts(hop);
            let entries =
                self.table.entries().filter(|entry| !entry.local && entry.hops.iter().any(outdated));
            return self.stale.mark(entries.map(|entry| entry.space), Reload::SilentChange);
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
        if self.table.objects().any_hop(&test) || self.replay.objects.any_hop(&test) {
            return [Space::Ipv4, Space::Ipv6, Space::Mpls].into();
        }
        self.table.entries().filter(|entry| entry.hops.iter().any(&test)).map(|entry| entry.space).collect()
    }
}
