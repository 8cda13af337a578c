//! Notes that a packet carries from one tc hook to the next, in its control buffer.
//!
//! The buffer may hold anything, so a note counts only beside this daemon's random mark.

use tte_ebpf::hash::Hash;
use tte_ebpf::{Interface, Reason, Settings};

use super::TUNNEL_HEADERS_LEN;
use crate::headers::{Ethernet, Label, ether_type};
use crate::kernel::Skb;
use crate::maps::{self, INTERFACES, SETTINGS};
use crate::mpls::Stack;

/// The mark on a diverted packet, and its complement on one whose incoming label is noted.
const KIND: usize = 0;
const LABEL: usize = 1;
const HASH: usize = 2;

/// Runs at the ingress. By the egress the kernel has swapped or popped the label that names the flow.
#[inline(always)]
pub fn note_label(skb: &mut Skb) -> Result<(), Reason> {
    if (skb.protocol() as u16).to_ne_bytes() != ether_type::MPLS || skb.vlan_present() != 0 {
        return Err(Reason::NotIp);
    }
    let settings = maps::get(&SETTINGS, 0)?;
    skb.pull(TUNNEL_HEADERS_LEN);
    // A stack that tte does not handle, or that follows a tunnel's header of unknown length, is noted as label 0,
    // which has no flow.
    let is_ethernet = INTERFACES.get(skb.ifindex()).is_some_and(|ingress| !ingress.has(Interface::BARE));
    let stack = if is_ethernet { Stack::read_incoming(skb, Ethernet::LEN) } else { Err(Reason::LabelStack) };
    let (label, hash) =
        stack.map_or((0, 0), |stack| (u32::from_ne_bytes(stack.top.0), stack.hash(skb, settings.salt).0));
    skb.set_note::<KIND>(!settings.mark);
    skb.set_note::<LABEL>(label);
    skb.set_note::<HASH>(hash);
    Ok(())
}

/// The top label with which the packet arrived, and its hash.
#[inline(always)]
pub fn incoming_label(skb: &Skb, settings: &Settings) -> Option<(Label, Hash)> {
    (skb.note::<KIND>() == !settings.mark)
        .then(|| (Label(skb.note::<LABEL>().to_ne_bytes()), Hash(skb.note::<HASH>())))
}

#[inline(always)]
pub fn set_diverted(skb: &mut Skb, settings: &Settings) {
    skb.set_note::<KIND>(settings.mark);
}

#[inline(always)]
pub fn clear(skb: &mut Skb) {
    skb.set_note::<KIND>(0);
}

#[inline(always)]
pub fn is_diverted(skb: &Skb, settings: &Settings) -> bool {
    skb.note::<KIND>() == settings.mark
}

/// Whether the packet has been diverted, or arrived with a label.
#[inline(always)]
pub fn has_any(skb: &Skb, settings: &Settings) -> bool {
    matches!(skb.note::<KIND>() ^ settings.mark, 0 | u32::MAX)
}
