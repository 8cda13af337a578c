//! Settings under `/proc/sys/net`, which shows the namespace of the thread that reads it.

use std::str::FromStr;

use crate::kernel::Mpls;

fn number<T: FromStr>(path: &str) -> Option<T> {
    std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().parse().ok()
}

fn is_on(path: &str) -> bool {
    number::<i32>(path).is_some_and(|value| value != 0)
}

pub fn mpls() -> Option<Mpls> {
    let default_ttl = number("mpls/default_ttl")?;
    Some(Mpls { default_ttl, ip_ttl_propagate: is_on("mpls/ip_ttl_propagate") })
}

pub fn mpls_input(interface: &str) -> bool {
    is_on(&format!("mpls/conf/{interface}/input"))
}

/// The least `rp_filter` of any interface.
pub fn rp_filter_of_all() -> u32 {
    number("ipv4/conf/all/rp_filter").unwrap_or(0)
}

/// IPv6 forwarding is global. An interface's own `forwarding` only makes it act as a router in neighbour
/// discovery.
pub fn ipv6_forwarding() -> bool {
    is_on("ipv6/conf/all/forwarding")
}

/// The exception to [`ipv6_forwarding`], since Linux 6.17.
pub fn ipv6_forwarding_forced(interface: &str) -> bool {
    is_on(&format!("ipv6/conf/{interface}/force_forwarding"))
}
