//! A network interface, with all that decides whether and how tte can use it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tte_core::units::Rate;

use super::driver::Driver;
use super::family::PerFamily;

pub type Mac = [u8; 6];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Its further names, such as those that udev adds. A policy rule may use any.
    pub altnames: Vec<String>,
    pub mac: Option<Mac>,
    /// Its frames have an Ethernet header. False for loopback.
    pub ethernet: bool,
    pub mtu: u32,
    /// Absent when the interface has no IPv6.
    pub ipv6_mtu: Option<u32>,
    /// Administratively up.
    pub up: bool,
    /// Up, with carrier, and not dormant.
    pub carrier: bool,
    /// What the driver reports. [`KernelState::speed_of`](super::Machine::speed_of) gives the port's.
    pub speed: Option<Rate>,
    pub kind: InterfaceKind,
    pub driver: Option<String>,
    /// The interface that this one is stacked on, if that is in this namespace. A veth's peer is no parent.
    pub parent: Option<u32>,
    pub underlay: Underlay,
    /// Its `group`, which firewall rules and policy rules can name.
    pub group: u32,
    /// The bond, bridge or VRF that it belongs to.
    pub master: Option<u32>,
    /// Addresses with their prefix lengths, sorted.
    pub addresses: Vec<IpNet>,
    /// The id of the attached XDP program, which may be tte's own.
    pub xdp_program: Option<u32>,
    /// Absent before Linux 6.3.
    pub xdp_features: Option<XdpFeatures>,
    /// The driver strips 802.1Q tags before XDP sees the frame.
    pub rx_vlan_offload: bool,
    /// The same for 802.1ad tags.
    pub rx_stag_offload: bool,
    /// It is a veth on which XDP can tell whether a frame has a tag beside it.
    pub shows_lifted_tags: bool,
    /// It finds a packet's headers itself to finish a checksum, and so cannot do that behind labels.
    pub parses_checksums: bool,
    /// It is a VLAN with an `egress-qos-map`, so the priority in its tag depends on the packet.
    pub maps_priorities: bool,
    /// Packets that arrive here are forwarded.
    pub forwarding: PerFamily<bool>,
    /// Labelled packets that arrive here are accepted.
    pub mpls_input: bool,
    /// IPv4 reverse-path filtering, with `conf.all` taken into account.
    pub rp_filter: RpFilter,
    /// The name of a qdisc that limits or orders what is sent, such as `tbf`.
    pub shaper: Option<String>,
    /// Others' tc filters and tcx programs on ingress, by kind or name.
    pub ingress_filters: Vec<String>,
    /// The same on egress.
    pub egress_filters: Vec<String>,
    /// The kinds of the filters in its qdiscs and their classes that may do more than classify.
    pub qdisc_filters: Vec<String>,
    /// Those of them that may drop, police, redirect or rewrite a packet.
    pub enforcing_filters: Vec<String>,
    pub own_filters: usize,
    /// Another's egress program or filter runs before tte's, and may keep packets from it.
    pub is_overtaken: bool,
    /// It has an `ingress` qdisc, and so can have no `clsact`.
    pub has_ingress_qdisc: bool,
    /// The kernel lacks tcx, and an `ingress` qdisc holds the place of `clsact`. It would take a filter for the
    /// egress without complaint, and run it on what arrives.
    pub egress_hook_blocked: bool,
}

impl Interface {
    /// The filter that its packets meet. Without an IPv4 address, the kernel takes loose mode for strict.
    pub fn source_check(&self) -> RpFilter {
        let is_unnumbered = !self.addresses.iter().any(|address| address.addr().is_ipv4());
        if self.rp_filter == RpFilter::Loose && is_unnumbered { RpFilter::Strict } else { self.rp_filter }
    }

    /// The parent of a macvlan, or else the interface itself. Linux answers ARP for any of its addresses on any
    /// interface, so the neighbour of a macvlan may send to the parent or to another macvlan instead.
    pub fn wire(&self) -> u32 {
        self.parent.filter(|_| self.kind == InterfaceKind::Macvlan).unwrap_or(self.index)
    }

    /// Whether `name` is its name, or one of its further names.
    pub fn answers_to(&self, name: &str) -> bool {
        self.name == name || self.altnames.iter().any(|altname| altname == name)
    }

    pub fn is_tunnel(&self) -> bool {
        self.underlay.overhead > 0
    }

    pub fn known_driver(&self) -> Option<&'static Driver> {
        Driver::named(self.driver.as_deref()?)
    }
}

/// What lies beneath an interface that does more than add a tag.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Underlay {
    /// A bridge's members, or the devices by which a tunnel's remote ends are routed. By index, sorted.
    pub devices: Vec<u32>,
    /// Where there are several, the one that leads to each neighbour, as far as the kernel has learnt that.
    pub stations: BTreeMap<Mac, u32>,
    /// The bytes that a tunnel adds to each frame. Zero for anything else.
    pub overhead: u16,
    /// The part of `overhead` that is certain. A tunnel's MTU is held against this, so that a right one is not lowered.
    pub least_overhead: u16,
    pub remotes: Vec<IpAddr>,
    /// It is a tunnel with remote ends, none of which has a route.
    pub unrouted: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum InterfaceKind {
    #[default]
    Physical,
    Loopback,
    Veth,
    /// `protocol` is the tag's EtherType: 0x8100 or 0x88a8.
    Vlan {
        id: u16,
        protocol: u16,
    },
    Macvlan,
    /// `live_members` are those that carry traffic now, sorted.
    Bond {
        mode: BondMode,
        live_members: Vec<u32>,
    },
    Bridge,
    Vrf,
    Tun,
    /// Any other, by the kernel's name for it.
    #[strum(to_string = "{0}")]
    Other(String),
}

/// How a bond spreads traffic over its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BondMode {
    RoundRobin,
    ActiveBackup,
    Xor,
    Broadcast,
    Lacp,
    TransmitBalancing,
    AdaptiveBalancing,
    Unknown,
}

/// What a driver says it can do with XDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    /// It runs programs natively.
    pub basic: bool,
    /// Its programs may redirect.
    pub redirect: bool,
    /// It sends frames that were redirected to it.
    pub ndo_xmit: bool,
    /// It receives frames of several buffers.
    pub rx_multi_buffer: bool,
    /// It sends redirected frames of several buffers.
    pub ndo_xmit_multi_buffer: bool,
}

/// The modes of RFC 3704.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RpFilter {
    #[default]
    Off,
    Strict,
    Loose,
}
