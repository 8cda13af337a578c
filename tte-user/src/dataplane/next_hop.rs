//! The next hop of a route or of a backup path, and what it resolves to on the machine as it is.

use std::net::IpAddr;

use tte_core::flow::FlowKey;
use tte_core::tunnel::Tunnel;
use tte_ebpf::{Adjacency, Family, Hop, MAX_LABELS, MAX_MEMBERS};

use super::adjacency::Wiring;
use super::encap;
use super::trie::Key;
use crate::kernel::{Encap, Interface, Mac, Machine, NextHop, Route};

/// A hop, less the index of its adjacency.
pub(super) struct Resolved {
    pub hop: Hop,
    pub adjacency: Option<Adjacency>,
}

/// One member of a route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Primary {
    /// The interface that it leaves by.
    pub ifindex: u32,
    /// Without one the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The route is that of one of the machine's own subnets.
    pub connected: bool,
    /// The labels that it pushes or swaps in, top first.
    pub labels: Vec<u32>,
    label_ttl: Option<u8>,
    family: Family,
    route_mtu: Option<u32>,
    last_hash: u16,
}

impl Primary {
    /// The live members of a route, or none if only the kernel can handle it.
    ///
    /// A route that encapsulates in SRv6 is among those. Its packets reach the link addressed to their first
    /// segment, and so belong to the flow of that segment's prefix.
    pub(super) fn members(key: FlowKey, route: &Route) -> Vec<Self> {
        let Route::Forward(route) = route else { return Vec::new() };
        let family = Key::from(key).family;
        let live = || route.next_hops.iter().filter(|hop| !hop.dead);
        let total: u64 = live().map(|hop| u64::from(hop.weight)).sum();
        let mut weight_so_far = 0;
        let member = |hop: &NextHop| {
            let (labels, label_ttl) = match &hop.encap {
                Encap::None => (Vec::new(), None),
                Encap::Mpls { labels, ttl } if labels.len() <= MAX_LABELS => (labels.clone(), *ttl),
                _ => return None,
            };
            weight_so_far += u64::from(hop.weight);
            Some(Self {
                ifindex: hop.ifindex,
                gateway: hop.gateway,
                connected: route.connected,
                labels,
                label_ttl,
                family,
                route_mtu: route.mtu,
                last_hash: (weight_so_far * u64::from(u16::MAX) / total.max(1)) as u16,
            })
        };
        let members: Option<Vec<Self>> = live().map(member).collect();
        members
            .filter(|members| members.len() <= MAX_MEMBERS && Self::can_tell_apart(members))
            .unwrap_or_default()
    }

    /// The tc hook knows a member only by its interface, and one member's labels mean nothing on another's backup.
    fn can_tell_apart(members: &[Self]) -> bool {
        let shares_interface = |own: &Self| members.iter().filter(|it| it.ifindex == own.ifindex).count() > 1;
        !members.iter().any(|member| member.is_labelled() && shares_interface(member))
    }

    /// Whether its packets arrive or leave with labels, which mean something only to some routers.
    pub fn is_labelled(&self) -> bool {
        self.family == Family::Label || !self.labels.is_empty()
    }

    pub(super) fn resolve(&self, wiring: &Wiring) -> Resolved {
        let fixed_ttl = encap::fixed_ttl(&wiring.machine);
        let ttl = if self.family == Family::Label { None } else { self.label_ttl.or(fixed_ttl) };
        let encap = encap::labels(&self.labels, ttl);
        // The pipe model's pop is rare enough to leave to the kernel.
        let is_pipe_pop = self.family == Family::Label && self.labels.is_empty() && fixed_ttl.is_some();
        let link_mtu = encap::link_mtu(&wiring.machine, self.ifindex, self.family);
        let mtu = self.route_mtu.map_or(link_mtu, |mtu| mtu.min(link_mtu.into()) as u16);
        Resolved {
            hop: Hop {
                adjacency: 0,
                mtu: mtu.saturating_sub(encap.len.into()),
                last_hash: self.last_hash,
                ifindex: self.ifindex,
                pushed: encap.len.into(),
                on_link: (self.gateway.is_none() && !self.is_labelled()).into(),
                faces_sender: 0,
                gateway: (self.gateway.filter(|via| via.is_ipv4() == (self.family == Family::V4)))
                    .map_or([0; 4], encap::address_words),
            },
            adjacency: self
                .gateway
                .filter(|_| !is_pipe_pop)
                .and_then(|via| wiring.adjacency(self.ifindex, via, encap)),
        }
    }
}

/// The first hop of a backup path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathHop {
    /// The interface that it leaves by.
    pub ifindex: u32,
    /// The neighbour there.
    pub via: IpAddr,
    /// What goes around a packet. One beyond the limits of its kind leaves the path unresolved.
    pub tunnel: Tunnel,
}

impl PathHop {
    pub(super) fn resolve(&self, wiring: &Wiring) -> Resolved {
        let encap = encap::of_tunnel(&self.tunnel, &wiring.machine, self.ifindex);
        // A tunnel gets past the neighbour's routing.
        let faces_sender = self.tunnel == Tunnel::None && self.may_be_any_sender(&wiring.machine);
        Resolved {
            hop: Hop { ifindex: self.ifindex, faces_sender: faces_sender.into(), ..Hop::default() },
            adjacency: encap.and_then(|encap| wiring.adjacency(self.ifindex, self.via, encap)),
        }
    }

    /// Whether any packet that arrives on its interface must be taken for the neighbour's. Otherwise the sender's MAC
    /// decides.
    fn may_be_any_sender(&self, machine: &Machine) -> bool {
        let via = machine.mac_of(self.ifindex, self.via);
        // Another's filter can overwrite the note of the sender.
        let has_filter =
            |ifindex| machine.interface(ifindex).is_some_and(|it| !it.ingress_filters.is_empty());
        let wire = machine.interface(self.ifindex).map(Interface::wire);
        machine.stations(self.ifindex).all(|(_, mac)| Some(mac) == via)
            || via.is_some_and(is_virtual_router)
            || has_filter(self.ifindex)
            || wire.is_some_and(has_filter)
    }
}

/// VRRP (RFC 5798 section 7.3), HSRP and GLBP. The router behind such a MAC forwards from one of its own.
fn is_virtual_router(mac: Mac) -> bool {
    matches!(
        mac,
        [0, 0, 0x5e, 0, 1 | 2, _]
            | [0, 0, 0x0c, 0x07, 0xac, _]
            | [0, 0, 0x0c, 0x9f, 0xf0..=0xff, _]
            | [0, 0x05, 0x73, 0xa0, 0..=0x0f, _]
            | [0, 0x07, 0xb4, ..]
    )
}
