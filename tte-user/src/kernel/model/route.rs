//! What the kernel does with a prefix or an incoming label.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

/// The winning route of a prefix or label.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Route {
    Forward(Forward),
    /// Packets must be left to the kernel.
    Kept(Kept),
}

/// An ordinary unicast route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Forward {
    /// Never empty. IPv6 next hops are sorted, because the kernel reports them in varying order.
    pub next_hops: Vec<NextHop>,
    /// The route's own `mtu` metric.
    pub mtu: Option<u32>,
    /// The kernel made this route for the subnet of one of its addresses.
    pub connected: bool,
}

/// Why only the kernel can handle a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kept {
    Local,
    Broadcast,
    Multicast,
    Anycast,
    Blackhole,
    Unreachable,
    Prohibit,
    Throw,
    /// The route depends on the packet's type of service.
    TosSpecific,
    /// The route depends on the packet's source.
    SourceSpecific,
    /// Several IPv6 routes share the best metric without being a multipath route. The kernel picks among
    /// them by router preference and reachability.
    Tied,
    Unknown,
}

impl fmt::Display for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Local | Self::Anycast => "it is this machine's own address",
            Self::Broadcast => "it is a broadcast address",
            Self::Multicast => "it is multicast",
            Self::Blackhole => "it is a blackhole",
            Self::Unreachable => "it is marked unreachable",
            Self::Prohibit => "it is prohibited",
            Self::Throw => "it throws packets to the next policy rule",
            Self::TosSpecific => "it depends on the type of service",
            Self::SourceSpecific => "it depends on the source",
            Self::Tied => "several routes share its best metric",
            Self::Unknown => "tte does not know its type",
        })
    }
}

/// One member of a route.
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
    /// The interface has no carrier. The kernel still uses the next hop unless it is also `dead`.
    pub link_down: bool,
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
