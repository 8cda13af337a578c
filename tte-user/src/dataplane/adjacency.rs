//! How a frame gets onto the wire towards a neighbour.

use std::net::IpAddr;

use bytemuck::Zeroable;
use tte_ebpf::{Adjacency, Encap};
use tte_engine::Wiring;

use crate::kernel::{encap, vlan_tag, xdp_device};

/// `None` while the interface is down or the neighbour unresolved.
pub(super) fn adjacency(wiring: &Wiring, ifindex: u32, neighbour: IpAddr, encap: Encap) -> Option<Adjacency> {
    let interface = wiring.kernel.interface(ifindex).filter(|interface| interface.carrier)?;
    let role = wiring.role(ifindex);
    let mtu = encap::room(&wiring.kernel, ifindex, neighbour, &encap);
    let mut adjacency = Adjacency { mtu, meter: role.meter, encap, ..Adjacency::zeroed() };
    if !interface.ethernet {
        return Some(adjacency);
    }
    let mut link = [wiring.kernel.mac_of(ifindex, neighbour)?, interface.mac?].concat();
    if let Some(device) = xdp_device(&wiring.kernel, ifindex).filter(|_| role.xdp_egress) {
        let tags: Vec<[u8; 4]> = wiring.kernel.stack_of(ifindex).filter_map(vlan_tag).collect();
        link.extend(tags.iter().rev().flatten());
        adjacency.xdp_ifindex = device.index;
    }
    adjacency.link[..link.len()].copy_from_slice(&link);
    adjacency.link_len = link.len() as u8;
    Some(adjacency)
}
