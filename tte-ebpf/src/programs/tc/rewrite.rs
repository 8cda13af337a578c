//! Gives a packet the headers of its backup. A VLAN device adds its own tag later.

use tte_ebpf::{Adjacency, Reason, Settings, offload};

use crate::encap::{self, Payload};
use crate::headers::{Ethernet, ether_type};
use crate::kernel::{Packet, Skb};
use crate::needs::Demand;

/// Gives the packet its new headers, unless it or its connection needs more than `adjacency` and its `mtu` give. `offset` is where
/// its link header ends, or 0 if it has none.
#[inline(always)]
pub fn if_fit(
    skb: &mut Skb,
    settings: &Settings,
    offset: usize,
    (adjacency, mtu): (&Adjacency, u16),
    payload: &Payload,
    demand: Demand,
) -> Result<(), Reason> {
    let check = |demand: Demand| demand.check(mtu, adjacency.encap.refused);
    let (reason, demand) = match check(demand) {
        Err(reason) => (reason, demand),
        Ok(()) => {
            check(demand.with_connection(settings))?;
            let Err(reason) = headers(skb, offset, adjacency, payload) else { return Ok(()) };
            (reason, demand.with_offload(offload::TUNNEL))
        }
    };
    demand.remember();
    Err(reason)
}

#[inline(always)]
fn headers(skb: &mut Skb, offset: usize, adjacency: &Adjacency, payload: &Payload) -> Result<(), Reason> {
    let encap = &adjacency.encap;
    if adjacency.link_len == 0 {
        // The kernel strips the link header itself on a redirect to a device that has none.
        let is_ip = encap.len == 0 && payload.ether_type != ether_type::MPLS;
        return if is_ip { Ok(()) } else { Err(Reason::RewriteFailed) };
    }
    payload.check(encap)?;
    let mut missing = (Ethernet::LEN - offset) as u32;
    if encap.srv6 != 0 {
        skb.open_ipv6_tunnel(encap.len.into())?;
    } else if encap.len != 0 {
        missing += u32::from(encap.len);
    }
    if missing != 0 {
        skb.grow(missing)?;
    }
    let ether_type = encap::write(skb, Ethernet::LEN, encap, payload)?;
    let macs = |at: usize| core::array::from_fn(|byte| adjacency.link[at + byte]);
    skb.write(0, &Ethernet { destination: macs(0), source: macs(6), ether_type })
}
