//! What each kind of notification means for the routes.

use ipnet::IpNet;

use super::decode;
use super::entry::{Entry, Lifetime};
use super::flush::Flush;
use super::journal::Announcement;
use super::links::{ALL_LINKS, LinkState, Settings};
use super::objects::{Object, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::space::Space;
use super::table::Sink;
use super::tracker::Tracker;
use crate::kernel::addresses;
use crate::kernel::netlink::Message;
use crate::kernel::update::Reload;

/// Below this MTU, a link loses IPv6 (RFC 8200 section 5).
const LEAST_IPV6_MTU: u32 = 1280;

pub fn apply(tracker: &mut Tracker<impl Sink>, message: Message) {
    match message.kind {
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => on_route(tracker, message),
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => on_object(tracker, message),
        libc::RTM_NEWLINK | libc::RTM_DELLINK => on_link(tracker, message),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => on_address(tracker, message),
        libc::RTM_NEWNETCONF => on_settings(tracker, message),
        _ => {}
    }
}

fn on_route(tracker: &mut Tracker<impl Sink>, message: Message) {
    let mut entry = Entry::default();
    let key = decode::route(message.body, &mut entry).filter(|_| entry.is_main() || entry.is_local());
    let (deleted, flags) = (message.kind == libc::RTM_DELROUTE, message.flags);
    if let Some(key) = key {
        tracker.announce(key, &Announcement { entry, deleted, flags });
    }
}

fn on_object(tracker: &mut Tracker<impl Sink>, message: Message) {
    let Some((id, object)) = Object::decode(message.body) else { return };
    if tracker.links_are_ahead {
        tracker.stale.mark_all(Reload::Interrupted);
    }
    if message.kind == RTM_DELNEXTHOP {
        return remove_object(tracker, id);
    }
    let objects = &mut tracker.table.context_mut().objects;
    let was_blackhole = objects.0.contains_key(&id).then(|| objects.is_blackhole(id));
    objects.0.insert(id, object);
    // While its object is a blackhole, a route is reported as one, whatever its own type.
    if was_blackhole == Some(!objects.is_blackhole(id)) {
        tracker.stale.mark(Space::IP, Reload::SilentChange);
    }
}

fn remove_object(tracker: &mut Tracker<impl Sink>, id: u32) {
    for id in tracker.table.context_mut().objects.remove(id) {
        tracker.flush(Flush::ObjectGone(id));
    }
}

fn on_link(tracker: &mut Tracker<impl Sink>, message: Message) {
    let Some((index, state)) = LinkState::decode(message.body) else { return };
    let is_gone = message.kind == libc::RTM_DELLINK;
    let before = tracker.links.states.insert(index, state).unwrap_or(state);
    let objects = tracker.table.objects().on_link(index);
    if is_gone || !state.has_carrier() {
        if tracker.links_are_ahead && !objects.is_empty() {
            tracker.stale.mark_all(Reload::Interrupted);
        }
        objects.into_iter().for_each(|id| remove_object(tracker, id));
    } else if before.is_running() && !state.is_running() {
        // The link is dormant, or its carrier came back after the kernel had acted on losing it.
        if !objects.is_empty() {
            tracker.stale.mark_all(Reload::SilentChange);
        }
        read_again(tracker, |entry| entry.uses_link(index));
    }
    let is_too_small = state.mtu < Some(LEAST_IPV6_MTU);
    read_again(tracker, |entry| {
        let is_altered = match entry.space {
            Space::Mpls => true,
            _ if before.in_vrf != state.in_vrf => true,
            Space::Ipv6 => before.mtu != state.mtu && (entry.mtu.is_some() || is_too_small),
            Space::Ipv4 => false,
        };
        is_altered && entry.uses_link(index)
    });

    if before.is_up() && !state.is_up() {
        tracker.flush(Flush::LinkDown(index));
    }
    if is_gone {
        tracker.links.remove(index);
        tracker.flush(Flush::LinkGone(index));
    }
    // An unchanged state counts too, since the kernel announces a short flap only when it is over.
    Space::IP.into_iter().for_each(|space| follow_link(tracker, index, space, !before.is_up()));
}

fn follow_link(tracker: &mut Tracker<impl Sink>, index: u32, space: Space, came_up: bool) {
    if let Some(verdict) = tracker.links.verdict(index, space, came_up) {
        tracker.flush(verdict);
    }
}

fn on_address(tracker: &mut Tracker<impl Sink>, message: Message) {
    let Some((index, address)) = addresses::decode(message.body) else { return };
    let (space, added) = (Space::of(address), message.kind == libc::RTM_NEWADDR);
    tracker.links.set_address((index, address), added);
    let was_last = !tracker.links.has_address(index, space);
    if added {
        follow_link(tracker, index, space, false);
    }
    match address {
        IpNet::V4(address) if !added => {
            let own = address.addr().into();
            let is_covered = tracker.table.local_prefixes().iter().any(|prefix| prefix.contains(&own));
            if is_covered || address.addr().is_loopback() {
                read_again(tracker, |entry| entry.preferred_source == Some(address.addr()));
            } else if !tracker.links.owns(own) {
                tracker.flush(Flush::SourceGone(address.addr()));
            }
            if was_last {
                tracker.flush(Flush::Unnumbered(index));
            }
        }
        // `disable_ipv6` shows only in that all addresses go.
        IpNet::V6(_) if was_last && tracker.links.is_up(index) => {
            read_again(tracker, |entry| entry.space == space && entry.uses_link(index));
        }
        // An address that is given a lifetime passes it on to the route of its prefix.
        IpNet::V6(_) if added && !addresses::is_permanent(message.body) => {
            let is_unlimited = |entry: &Entry| {
                entry.is_main() && entry.uses_link(index) && entry.lifetime == Lifetime::Unlimited
            };
            if tracker.table.entries_of(address.trunc().into()).iter().any(is_unlimited) {
                tracker.stale.mark([space], Reload::SilentChange);
            }
        }
        _ => {}
    }
}

fn on_settings(tracker: &mut Tracker<impl Sink>, message: Message) {
    let Some(settings) = Settings::decode(message.body) else { return };
    if tracker.links.configure(settings) {
        let meant = |&index: &u32| settings.ifindex == ALL_LINKS || settings.ifindex == index;
        let without_carrier = tracker.links.states.iter().filter(|(_, state)| !state.has_carrier());
        for index in without_carrier.map(|(&index, _)| index).filter(meant).collect::<Vec<_>>() {
            follow_link(tracker, index, settings.space, false);
        }
    }
    if tracker.table.context().ipv6_host != tracker.links.ipv6_host {
        tracker.table.context_mut().ipv6_host = tracker.links.ipv6_host;
    }
}

/// Marks each space as stale that has a route which passes `test`.
fn read_again(tracker: &mut Tracker<impl Sink>, test: impl Fn(&Entry) -> bool) {
    tracker.stale.mark(
        tracker.table.entries().filter(|entry| test(entry)).map(|entry| entry.space),
        Reload::SilentChange,
    );
}
