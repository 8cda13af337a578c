//! What each kind of notification means for the routes.

use ipnet::IpNet;

use super::entry::{Entry, Lifetime};
use super::flush::Flush;
use super::journal::Announcement;
use super::links::{ALL_LINKS, LinkState, Settings};
use super::objects::{Object, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::table::Sink;
use super::tracker::Tracker;
use super::{Space, decode};
use crate::kernel::Reload;
use crate::kernel::netlink::Message;
use crate::kernel::read::addresses;

/// Below this MTU, a link loses IPv6 (RFC 8200 section 5).
const LEAST_IPV6_MTU: u32 = 1280;

impl<S: Sink> Tracker<S> {
    pub fn apply(&mut self, message: Message) {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => self.route(message),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => self.object(message),
            libc::RTM_NEWLINK | libc::RTM_DELLINK => self.link(message),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => self.address(message),
            libc::RTM_NEWNETCONF => self.settings(message),
            _ => {}
        }
    }

    fn route(&mut self, message: Message) {
        let mut entry = Entry::default();
        let key = decode::route(message.body, &mut entry).filter(|_| entry.is_main() || entry.is_local());
        let (deleted, flags) = (message.kind == libc::RTM_DELROUTE, message.flags);
        if let Some(key) = key {
            self.announce(key, &Announcement { entry, deleted, flags });
        }
    }

    fn object(&mut self, message: Message) {
        let Some((id, object)) = Object::decode(message.body) else { return };
        if self.links_are_ahead {
            self.stale.mark_all(Reload::Interrupted);
        }
        if message.kind == RTM_DELNEXTHOP {
            return self.remove_object(id);
        }
        let objects = &mut self.table.context_mut().objects;
        let was_blackhole = objects.0.contains_key(&id).then(|| objects.is_blackhole(id));
        objects.0.insert(id, object);
        // While its object is a blackhole, a route is reported as one, whatever its own type.
        if was_blackhole == Some(!objects.is_blackhole(id)) {
            self.stale.mark(Space::IP, Reload::SilentChange);
        }
    }

    fn remove_object(&mut self, id: u32) {
        for id in self.table.context_mut().objects.remove(id) {
            self.flush(Flush::ObjectGone(id));
        }
    }

    fn link(&mut self, message: Message) {
        let Some((index, state)) = LinkState::decode(message.body) else { return };
        let is_gone = message.kind == libc::RTM_DELLINK;
        let before = self.links.states.insert(index, state).unwrap_or(state);
        let objects = self.table.objects().on_link(index);
        if is_gone || !state.has_carrier() {
            if self.links_are_ahead && !objects.is_empty() {
                self.stale.mark_all(Reload::Interrupted);
            }
            objects.into_iter().for_each(|id| self.remove_object(id));
        } else if before.is_running() && !state.is_running() {
            // The link is dormant, or its carrier came back after the kernel had acted on losing it.
            if !objects.is_empty() {
                self.stale.mark_all(Reload::SilentChange);
            }
            self.read_again(|entry| entry.uses_link(index));
        }
        let is_too_small = state.mtu < Some(LEAST_IPV6_MTU);
        self.read_again(|entry| {
            let is_altered = match entry.space {
                Space::Mpls => true,
                _ if before.in_vrf != state.in_vrf => true,
                Space::Ipv6 => before.mtu != state.mtu && (entry.mtu.is_some() || is_too_small),
                Space::Ipv4 => false,
            };
            is_altered && entry.uses_link(index)
        });

        if before.is_up() && !state.is_up() {
            self.flush(Flush::LinkDown(index));
        }
        if is_gone {
            self.links.remove(index);
            self.flush(Flush::LinkGone(index));
        }
        // An unchanged state counts too, since the kernel announces a short flap only when it is over.
        Space::IP.into_iter().for_each(|space| self.follow_link(index, space, !before.is_up()));
    }

    fn follow_link(&mut self, index: u32, space: Space, came_up: bool) {
        if let Some(verdict) = self.links.verdict(index, space, came_up) {
            self.flush(verdict);
        }
    }

    fn address(&mut self, message: Message) {
        let Some((index, address)) = addresses::decode(message.body) else { return };
        let (space, added) = (Space::of(address), message.kind == libc::RTM_NEWADDR);
        self.links.set_address((index, address), added);
        let was_last = !self.links.has_address(index, space);
        if added {
            self.follow_link(index, space, false);
        }
        match address {
            IpNet::V4(address) if !added => {
                let own = address.addr().into();
                let is_covered = self.table.local_prefixes().iter().any(|prefix| prefix.contains(&own));
                if is_covered || address.addr().is_loopback() {
                    self.read_again(|entry| entry.preferred_source == Some(address.addr()));
                } else if !self.links.owns(own) {
                    self.flush(Flush::SourceGone(address.addr()));
                }
                if was_last {
                    self.flush(Flush::Unnumbered(index));
                }
            }
            // `disable_ipv6` shows only in that all addresses go.
            IpNet::V6(_) if was_last && self.links.is_up(index) => {
                self.read_again(|entry| entry.space == space && entry.uses_link(index));
            }
            // An address that is given a lifetime passes it on to the route of its prefix.
            IpNet::V6(_) if added && !addresses::is_permanent(message.body) => {
                let is_unlimited = |entry: &Entry| {
                    entry.is_main() && entry.uses_link(index) && entry.lifetime == Lifetime::Unlimited
                };
                if self.table.entries_of(address.trunc().into()).iter().any(is_unlimited) {
                    self.stale.mark([space], Reload::SilentChange);
                }
            }
            _ => {}
        }
    }

    fn settings(&mut self, message: Message) {
        let Some(settings) = Settings::decode(message.body) else { return };
        if self.links.configure(settings) {
            let meant = |&index: &u32| settings.ifindex == ALL_LINKS || settings.ifindex == index;
            let without_carrier = self.links.states.iter().filter(|(_, state)| !state.has_carrier());
            for index in without_carrier.map(|(&index, _)| index).filter(meant).collect::<Vec<_>>() {
                self.follow_link(index, settings.space, false);
            }
        }
        if self.table.context().ipv6_host != self.links.ipv6_host {
            self.table.context_mut().ipv6_host = self.links.ipv6_host;
        }
    }

    /// Has the spaces dumped that have a route which passes `test`.
    fn read_again(&mut self, test: impl Fn(&Entry) -> bool) {
        self.stale.mark(
            self.table.entries().filter(|entry| test(entry)).map(|entry| entry.space),
            Reload::SilentChange,
        );
    }
}
