//! What the kernel does with a prefix or an incoming label.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::family::Family;

/// The winning route of a prefix or label.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Route {
    Forward(Forward),
    /// The kernel picks among several routes: by router preference, reachability, type of service or source. These
    /// are the next hops of them all, so only a packet that the kernel has routed shows which one it takes.
    Alternatives(Forward),
    /// Packets must be left to the kernel.
    Kept(Kept),
}

impl Route {
    /// The next hops that the kernel may send its packets to.
    pub fn live_hops(&self) -> impl Iterator<Item = &NextHop> {
        let hops = match self {
            Self::Forward(route) | Self::Alternatives(route) => route.next_hops.as_slice(),
            Self::Kept(_) => &[],
        };
        hops.iter().filter(|hop| !hop.dead)
    }

    /// See [`Forward::all_hops`].
    pub fn all_hops(&self) -> &[RouteHop] {
        match self {
            Self::Forward(route) | Self::Alternatives(route) => route.all_hops.as_deref().unwrap_or_default(),
            Self::Kept(_) => &[],
        }
    }

    /// Whether it is, or may be, the route of one of the machine's own subnets.
    pub fn is_connected(&self) -> bool {
        matches!(self, Self::Forward(route) | Self::Alternatives(route) if route.connected)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Forward {
    /// Never empty. IPv6 next hops are sorted, because the kernel reports them in varying order.
    pub next_hops: Vec<NextHop>,
    pub mtu: Option<u32>,
    /// The kernel made this route for the subnet of one of its addresses.
    pub connected: bool,
    /// If its prefix has several next hops, in this route or in those that it beats: the plain ones, sorted.
    pub all_hops: Option<Arc<[RouteHop]>>,
}

/// A live next hop without encapsulation, of a route that need not win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    /// That of the route's prefix.
    pub family: Family,
    pub mtu: Option<u32>,
    /// It is a member of the winning route, so the kernel sends traffic to it.
    pub is_in_use: bool,
    /// The route's prefix [is private](super::is_private).
    pub is_private: bool,
}

impl RouteHop {
    /// Its gateway, as a [`Path`](tte_core::path::Path) holds it.
    pub fn via(&self) -> IpAddr {
        self.gateway.unwrap_or(match self.family {
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        })
    }
}

/// Why only the kernel can handle a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display)]
pub enum Kept {
    #[strum(to_string = "it is this machine's own address")]
    Local,
    #[strum(to_string = "it is a broadcast address")]
    Broadcast,
    #[strum(to_string = "it is multicast")]
    Multicast,
    #[strum(to_string = "it is this machine's own address")]
    Anycast,
    #[strum(to_string = "it is a blackhole")]
    Blackhole,
    #[strum(to_string = "it is marked unreachable")]
    Unreachable,
    #[strum(to_string = "it is prohibited")]
    Prohibit,
    #[strum(to_string = "it throws packets to the next policy rule")]
    Throw,
    /// The route depends on the packet's type of service, and none of the choices forwards.
    #[strum(to_string = "it depends on the type of service")]
    TosSpecific,
    /// The route depends on the packet's source, and each source has its own link, or none of the choices forwards.
    #[strum(to_string = "it depends on the source")]
    SourceSpecific,
    /// Several routes share the best metric, and none leads beyond the machine's own subnets.
    #[strum(to_string = "several routes share its best metric")]
    Tied,
    #[strum(to_string = "tte does not know its type")]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    /// Of either family, whatever the route's. Without one the destination is on the link.
    pub gateway: Option<IpAddr>,
    pub encap: Encap,
    /// At least 1, and exactly 1 for a route's only next hop.
    pub weight: u32,
    /// The kernel does not use this next hop.
    pub dead: bool,
}

/// What a next hop puts around a packet.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Encap {
    /// Nothing. On a label's route, the label is popped.
    #[default]
    None,
    /// Labels, top first. On a label's route they replace the incoming one.
    Mpls { labels: Vec<u32>, ttl: Option<u8> },
    /// SRv6 segments, in the order visited.
    Seg6 { mode: Seg6Mode, segments: Vec<Ipv6Addr> },
    /// Something that only the kernel can apply.
    Other,
}

/// How an SRv6 route applies its segments, by the names of `ip route`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Seg6Mode {
    Inline,
    Encap,
    L2Encap,
    EncapReduced,
    L2EncapReduced,
}
