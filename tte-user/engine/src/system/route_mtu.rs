//! The MTU that routes give to a backup's neighbour.

use std::net::IpAddr;

use super::family::Family;
use super::kernel_state::KernelState;
use super::route::RouteHop;

/// The lowest `mtu` among the routes of a family by which the kernel could send another link's traffic to `via`.
pub fn route_mtu(kernel: &KernelState, ifindex: u32, via: IpAddr, family: Family) -> Option<u32> {
    let applies = |hop: &&RouteHop| {
        (hop.ifindex, hop.family) == (ifindex, family)
            && hop.mtu.is_some()
            && hop.gateway.is_none_or(|gateway| may_be_one_router(kernel, ifindex, [gateway, via]))
    };
    kernel.routes.hops().filter(applies).filter_map(|hop| hop.mtu).min()
}

/// A router has an address of each family, and a link-local one that it advertises.
fn may_be_one_router(kernel: &KernelState, ifindex: u32, addresses: [IpAddr; 2]) -> bool {
    let sort = |address| match address {
        IpAddr::V4(_) => None,
        IpAddr::V6(address) => Some(address.is_unicast_link_local()),
    };
    match addresses.map(|address| kernel.mac_of(ifindex, address)) {
        [Some(one), Some(other)] => one == other,
        _ => addresses[0] == addresses[1] || sort(addresses[0]) != sort(addresses[1]),
    }
}
