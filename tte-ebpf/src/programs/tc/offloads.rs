//! What a packet has left to the offloads of the device that sends it.

use tte_ebpf::hash::Hash;
use tte_ebpf::{Interface, offload};

use crate::kernel::Skb;
use crate::maps::INTERFACES;
use crate::needs::Demand;
use crate::structures;
use crate::transport::Transport;

/// What the packet needs of a path. Its link header ends at `offset`, and its IP header is at `ip_at`.
#[inline(always)]
pub fn demand(skb: &Skb, offset: usize, ip_at: u32, hash: Hash) -> Demand {
    // The flag of an unfinished checksum is hidden from programs, so the sender decides. That is the same for all
    // packets of a connection.
    let crossed_a_wire = match skb.ingress_ifindex() {
        0 => false,
        ingress => INTERFACES.get(ingress).is_some_and(|ingress| !ingress.has(Interface::VIRTUAL)),
    };
    let checksum = if crossed_a_wire { 0 } else { offload::CHECKSUM };
    let segmentation = if skb.gso_size() == 0 { 0 } else { offload::SEGMENTATION };
    Demand::of_packet(hash, longest_frame(skb, ip_at) - offset as u32, checksum | segmentation)
}

/// The longest frame that segmentation will make of the packet.
#[inline(always)]
fn longest_frame(skb: &Skb, ip_at: u32) -> u32 {
    if skb.gso_size() == 0 {
        return skb.len();
    }
    let inner_ip_at = structures::inner_ip_at(skb.context());
    // `wire_len` counts the headers once more for each segment after the first.
    let repeated_headers = skb.wire_len().saturating_sub(skb.len());
    let headers = match repeated_headers.checked_div(skb.gso_segs().saturating_sub(1)) {
        Some(headers @ 1..) if inner_ip_at.is_none() => Some(headers),
        // Linux 6.1 leaves a tunnel's inner headers out of that. A packet from a guest or a tap comes without the
        // number of its segments.
        _ => Transport::find(skb, inner_ip_at.unwrap_or(ip_at)).and_then(|transport| transport.end(skb)),
    };
    headers.map_or(skb.len(), |headers| skb.len().min(headers + skb.gso_size()))
}
