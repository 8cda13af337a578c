//! Whether a next hop is a neighbour of this router on another port.

use std::net::IpAddr;

use crate::system::{Interface, InterfaceKind, KernelState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Unfit {
    #[strum(
        to_string = "its next hop is this router itself; have the BGP daemon leave next hops unchanged for tte"
    )]
    Own,
    #[strum(
        to_string = "its next hop is on no link of this router, so another router could send the traffic back"
    )]
    Remote,
    #[strum(to_string = "several interfaces have a neighbour with the address of its next hop")]
    Ambiguous,
    #[strum(to_string = "it leaves by the same port as the link")]
    SamePort,
}

/// The interface by which `next_hop` would relieve `link`.
pub fn interface_of<'a>(
    next_hop: IpAddr,
    link: &Interface,
    kernel: &'a KernelState,
) -> Result<&'a Interface, Unfit> {
    // The addresses of a VRF are those of another network.
    let interfaces =
        || kernel.interfaces.values().filter(|it| it.master.is_none() && it.kind != InterfaceKind::Vrf);
    let is_link_local = matches!(next_hop, IpAddr::V6(address) if address.is_unicast_link_local());
    let addresses = || interfaces().flat_map(|it| it.addresses.iter().map(move |own| (it, own)));
    if next_hop.is_loopback() || (!is_link_local && addresses().any(|(_, own)| own.addr() == next_hop)) {
        return Err(Unfit::Own);
    }
    let subnets =
        addresses().filter(|(it, own)| it.kind != InterfaceKind::Loopback && own.contains(&next_hop));
    let interface =
        match subnets.filter(|_| !is_link_local).max_by_key(|(it, own)| (own.prefix_len(), it.carrier)) {
            Some((interface, _)) => interface,
            // The daemon's own session with that neighbour keeps it resolved.
            None => {
                let mut found = interfaces().filter(|it| kernel.mac_of(it.index, next_hop).is_some());
                let first = found.next().ok_or(Unfit::Remote)?;
                found.next().map_or(Ok(first), |_| Err(Unfit::Ambiguous))?
            }
        };
    if interface.index == link.index { Err(Unfit::SamePort) } else { Ok(interface) }
}
