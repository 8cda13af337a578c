//! Rules in XDP.

use tte_ebpf::classifier::{Effect, shape};
use tte_ebpf::{Count, Interface, Reason};

use super::kernel::forget;
use super::parse::{Seen, Tag};
use super::{Work, settle};
use crate::headers::{Ipv4, Ipv6};
use crate::kernel::Frame;
use crate::maps::SETTINGS;
use crate::xdp::{Arrival, steer};

/// `None` if no rule matches.
#[inline(always)]
pub fn enforce(frame: &mut Frame) -> Option<Reason> {
    let settings = SETTINGS.get(0)?;
    let seen = Seen {
        ifindex: frame.ifindex(),
        bare: None,
        lifted_tag: Tag::NONE,
        hides_tags: true,
        leaving: false,
        segment: 0,
    };
    let work = Work::classify(frame.context(), frame, settings, seen)?;
    let arrival = match Arrival::read(frame) {
        Ok(arrival)
            if !work.effect.has(Effect::NEEDS_TAGS) && !arrival.interface.has(Interface::OTHER_TABLE) =>
        {
            arrival
        }
        _ => return Some(Reason::RuleMatched),
    };
    work.count = Count { bytes: frame.len().into(), packets: 1 };
    if settle::would_drop(work) {
        settle::settle(work);
        return Some(Reason::RuleDropped);
    }
    forget(work);
    let effect = work.effect;
    let sent = match work.key.shape & (shape::IPV4 | shape::IPV6) {
        _ if effect.path == 0 => return Some(Reason::RuleMatched),
        shape::IPV4 => steer::send::<Ipv4>(frame, settings, arrival, effect),
        shape::IPV6 => steer::send::<Ipv6>(frame, settings, arrival, effect),
        _ => return Some(Reason::RuleMatched),
    };
    // The limits had room a moment ago, and the packet has been counted as sent.
    Some(sent.map_or(Reason::RuleMatched, |()| {
        settle::settle(work);
        Reason::RuleRedirected
    }))
}
