//! Rules at the tc hooks. Unless it can take the shortcut, a redirect is only noted at the ingress and carried out at
//! the egress, so that the firewall, the TTL and local delivery are the kernel's as ever.

use tte_ebpf::classifier::{Effect, shape};
use tte_ebpf::{Count, Interface, MAX_PATHS, Reason, Settings};

use super::kernel::forget;
use super::parse::{Seen, Tag};
use super::{Work, session, settle, shortcut};
use crate::headers::{Ipv4, Ipv6};
use crate::ip::Ip;
use crate::kernel::{Bytes, Skb};
use crate::lookup::Flow;
use crate::maps::{INTERFACES, SETTINGS};
use crate::tc::{has_chosen_interface, steer};

/// The `tc_index` of a packet that is to be redirected, with the path in its low bits.
const NOTE: u16 = 0xe000;
const PATH_BITS: u16 = MAX_PATHS as u16 - 1;

/// `None` if the packet goes on to the kernel.
#[inline(always)]
pub fn arrive(skb: &mut Skb) -> Option<Reason> {
    // Through a veth, it may come with another namespace's note.
    take_note(skb);
    let (settings, link) = (SETTINGS.get(0)?, INTERFACES.get(skb.ifindex())?);
    let work = classify_skb(skb, settings, link, false)?;
    if !settle::settle(work) {
        return Some(Reason::RuleDropped);
    }
    mark(work, skb);
    if work.effect.path != 0 && is_ip(work) {
        if shortcut::redirect(work, skb, settings, link).is_ok() {
            return Some(Reason::RuleRedirected);
        }
        skb.set_tc_index(NOTE | work.effect.path);
    }
    None
}

/// `None` if the packet goes on as if there were no rules.
#[inline(always)]
pub fn leave(skb: &mut Skb) -> Option<Reason> {
    let (settings, link) = (SETTINGS.get(0)?, INTERFACES.get(skb.ifindex())?);
    let mut path = take_note(skb);
    if (path == 0 && skb.ingress_ifindex() != 0) || !steer::is_routed_here(skb, settings, link) {
        return None;
    }
    if path == 0 {
        let work = classify_skb(skb, settings, link, true)?;
        if !settle::settle(work) {
            return Some(Reason::RuleDropped);
        }
        mark(work, skb);
        path = work.effect.path;
        if path == 0 || !is_ip(work) || has_chosen_interface(skb) || is_for_neighbour(work, settings) {
            return None;
        }
    }
    steer::send(skb, settings, link, path).ok().map(|()| Reason::RuleRedirected)
}

#[inline(always)]
fn take_note(skb: &mut Skb) -> u16 {
    let note = skb.tc_index();
    if note & !PATH_BITS != NOTE {
        return 0;
    }
    skb.set_tc_index(0);
    note & PATH_BITS
}

#[inline(always)]
fn classify_skb(
    skb: &Skb,
    settings: &Settings,
    link: &Interface,
    leaving: bool,
) -> Option<&'static mut Work> {
    let bare = link.has(Interface::BARE).then(|| (skb.protocol() as u16).to_ne_bytes());
    let lifted_tag = if leaving { Tag::NONE } else { skb.lifted_tag() };
    let seen = Seen {
        ifindex: skb.ifindex(),
        bare,
        lifted_tag,
        hides_tags: false,
        leaving,
        segment: skb.gso_size(),
    };
    let work = Work::classify(skb.context(), skb, settings, seen)?;
    // An offloaded packet counts as its segments, each with the headers.
    let payload = skb.len().saturating_sub(work.payload_at);
    let more = payload.saturating_sub(1).checked_div(skb.gso_size()).unwrap_or(0);
    work.count = Count { bytes: (skb.len() + more * work.payload_at).into(), packets: u64::from(more) + 1 };
    Some(work)
}

#[inline(always)]
fn is_ip(work: &Work) -> bool {
    work.key.shape & (shape::IPV4 | shape::IPV6) != 0
}

/// The routing daemon's sessions with its neighbours must stay on their links.
#[inline(always)]
fn is_for_neighbour(work: &Work, settings: &Settings) -> bool {
    session::leaf(work, settings)
        .and_then(|leaf| Flow::get(leaf).ok())
        .is_some_and(|flow| flow.hop.on_link != 0)
}

#[inline(always)]
fn mark(work: &mut Work, skb: &mut Skb) {
    #[inline(always)]
    fn set_dscp<I: Ip>(skb: &mut Skb, at: u32, dscp: u8) {
        if let Some(mut ip) = skb.load::<I>(at) {
            ip.set_dscp(dscp);
            skb.write_summed(at, &ip);
        }
    }
    match work.key.shape & (shape::IPV4 | shape::IPV6) {
        shape::IPV4 if work.effect.has(Effect::MARKS) => set_dscp::<Ipv4>(skb, work.ip_at, work.effect.dscp),
        shape::IPV6 if work.effect.has(Effect::MARKS) => set_dscp::<Ipv6>(skb, work.ip_at, work.effect.dscp),
        _ => {}
    }
    forget(work);
}
