//! One route as the kernel holds it.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tte_engine::system::{Forward, Kept, NextHop, Route};

use super::objects::Objects;
use super::space::Space;

const RTPROT_RA: u8 = 9;
/// The unit of `rta_expires`, one tick of `USER_HZ`.
const TICK: Duration = Duration::from_millis(10);
/// The kernel rounds a lifetime down, and reports one within a tick of its end as unlimited. This much later, it
/// reports the route as expired.
const ROUNDING: Duration = Duration::from_millis(25);

/// How long the kernel uses an IPv6 route. It stops at once, but announces that only when it collects garbage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Lifetime {
    #[default]
    Unlimited,
    /// A router advertisement may move this time without a notification.
    Until(Instant),
    /// Its time has passed, and the kernel has yet to say whether it was renewed.
    Doubtful,
    /// The kernel holds the route, but passes over it.
    Over,
}

impl Lifetime {
    /// The lifetime of a route that has `ticks` left.
    pub fn of_ticks(ticks: i32, now: impl FnOnce() -> Instant) -> Self {
        match ticks {
            0 => Self::Unlimited,
            ..0 => Self::Over,
            _ => Self::Until(now() + TICK * ticks.cast_unsigned() + ROUNDING),
        }
    }

    /// This lifetime, after the kernel has reported another.
    pub fn updated(self, reported: Self) -> Self {
        match (self, reported) {
            (Self::Until(_), Self::Unlimited) => Self::Doubtful,
            _ => reported,
        }
    }

    pub fn end(self) -> Option<Instant> {
        if let Self::Until(end) = self { Some(end) } else { None }
    }
}

/// A route without its prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Entry {
    pub space: Space,
    pub table: u32,
    pub is_default: bool,
    pub is_host: bool,
    pub is_private: bool,
    /// With `scope host`, an IPv4 route stays when its link goes down.
    pub host_scope: bool,
    pub metric: u32,
    pub tos: u8,
    pub source: Option<IpNet>,
    /// An IPv4 route goes when this address does.
    pub preferred_source: Option<Ipv4Addr>,
    /// `RTN_*`.
    pub kind: u8,
    /// `RTPROT_*`.
    pub protocol: u8,
    pub mtu: Option<u32>,
    pub lifetime: Lifetime,
    /// The nexthop object that it uses in place of `hops`.
    pub object: Option<u32>,
    pub hops: Vec<NextHop>,
    /// A hash of whatever else tells IPv4 routes apart, such as the realm.
    pub detail: u64,
    /// A dump listed it more than once. Dumps repeat themselves, but an IPv6 replacement can also make a real twin.
    pub repeated: bool,
}

impl Entry {
    pub fn is_local(&self) -> bool {
        self.table == u32::from(libc::RT_TABLE_LOCAL)
    }

    pub fn is_main(&self) -> bool {
        self.table == u32::from(libc::RT_TABLE_MAIN)
    }

    /// Whether the kernel may end, renew or alter it without a notification.
    pub fn changes_silently(&self) -> bool {
        self.lifetime != Lifetime::Unlimited || (self.space == Space::Ipv6 && self.protocol == RTPROT_RA)
    }

    pub fn uses_link(&self, ifindex: u32) -> bool {
        self.hops.iter().any(|hop| hop.ifindex == ifindex)
    }

    /// Entries are ordered by this. `ip route replace` and `append` act among those where it is equal.
    pub fn rank(&self) -> impl Ord + use<> {
        (!self.is_local(), self.source, self.tos, self.metric)
    }

    /// Whether both are one route, perhaps seen at times when its links were in different states.
    pub fn is(&self, other: &Self) -> bool {
        let identity =
            |it: &Self| (it.rank(), it.kind, it.protocol, it.object, it.preferred_source, it.detail);
        self.hops.len() == other.hops.len()
            && self.hops.iter().zip(&other.hops).all(|(a, b)| same_path(a, b) && a.weight == b.weight)
            && identity(self) == identity(other)
    }

    /// IPv6 joins routes of equal rank into one multipath route when each has a gateway, unless they use an
    /// object or come from a router advertisement.
    pub fn joins(&self) -> bool {
        self.space == Space::Ipv6
            && self.hops.first().is_some_and(|hop| hop.gateway.is_some())
            && (self.protocol != RTPROT_RA || self.hops.len() > 1)
    }

    pub fn route(&self, objects: &Objects) -> Route {
        Route::Kept(match self.kind {
            libc::RTN_LOCAL => Kept::Local,
            libc::RTN_BROADCAST => Kept::Broadcast,
            libc::RTN_ANYCAST => Kept::Anycast,
            libc::RTN_MULTICAST => Kept::Multicast,
            libc::RTN_BLACKHOLE => Kept::Blackhole,
            libc::RTN_UNREACHABLE => Kept::Unreachable,
            libc::RTN_PROHIBIT => Kept::Prohibit,
            libc::RTN_THROW => Kept::Throw,
            _ if self.object.is_some_and(|id| objects.is_blackhole(id)) => Kept::Blackhole,
            libc::RTN_UNICAST if !self.is_local() => return self.forward(objects),
            _ => Kept::Unknown,
        })
    }

    fn forward(&self, objects: &Objects) -> Route {
        let mut next_hops = self.object.map_or_else(|| self.hops.clone(), |id| objects.hops(id));
        match next_hops.as_mut_slice() {
            [] => return Route::Kept(Kept::Unknown),
            [only] => only.weight = 1,
            several if self.space == Space::Ipv6 => several.sort(),
            _ => {}
        }
        let connected =
            self.protocol == libc::RTPROT_KERNEL && next_hops.iter().all(|hop| hop.gateway.is_none());
        Route::Forward(Forward { next_hops, mtu: self.mtu, connected, all_hops: None })
    }
}

pub fn same_path(a: &NextHop, b: &NextHop) -> bool {
    (a.ifindex, a.gateway, &a.encap) == (b.ifindex, b.gateway, &b.encap)
}
