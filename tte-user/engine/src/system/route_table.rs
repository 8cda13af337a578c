//! The main routing table, as flows.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tte_core::flow::FlowKey;
use tte_core::units::FlowId;
use tte_ebpf::{Family, MAX_LABELS, MAX_MEMBERS};

use super::route::{Encap, Kept, NextHop, Route, RouteHop};

/// The engine's view of the routes. A full table is too large to hold twice, so the engine reads the dataplane's.
pub trait RouteTable {
    /// A flow's name and primary next hop. A flow stays on one interface for as long as it exists.
    fn flow(&self, flow: FlowId) -> Option<(FlowKey, &Primary)>;

    /// A bound on the identifiers of all flows.
    fn flow_limit(&self) -> u32;

    /// The route that traffic for `key` takes, and its flows. A route that is left to the kernel has none.
    fn lookup(&self, _key: FlowKey) -> Option<(FlowKey, Vec<FlowId>)> {
        None
    }

    /// The flows of the route for exactly `prefix`.
    fn flows_of(&self, prefix: IpNet) -> Option<Vec<FlowId>> {
        self.lookup(prefix.into()).filter(|(key, _)| *key == prefix.into()).map(|(_, flows)| flows)
    }

    /// The flows of `prefix` and of the more specific routes.
    fn within(&self, prefix: IpNet) -> Vec<FlowId> {
        let is_within =
            |flow: &FlowId| self.flow(*flow).is_some_and(|(key, _)| FlowKey::from(prefix).covers(&key));
        (0..self.flow_limit()).map(FlowId).filter(is_within).collect()
    }

    /// Why a route that [`RouteTable::lookup`] found has no flows.
    fn why_unsteered(&self, _route: FlowKey) -> Unsteered {
        Unsteered::NextHops
    }

    /// Why further routes are left to the kernel, if they are.
    fn why_full(&self) -> Option<String> {
        None
    }
}

/// No routes, for an engine whose flows come from a recording.
impl RouteTable for () {
    fn flow(&self, _: FlowId) -> Option<(FlowKey, &Primary)> {
        None
    }

    fn flow_limit(&self) -> u32 {
        0
    }
}

pub fn table_full(max_routes: u32) -> String {
    format!(
        "the table is full: routes beyond max-routes ({max_routes}) are left to the kernel; raise it in [dataplane]"
    )
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsteered {
    /// It does not forward in the ordinary way.
    Kept(Kept),
    OverLimit,
    NextHops,
}

/// One member of a route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Primary {
    pub ifindex: u32,
    /// Without one the destination is on the link.
    pub gateway: Option<IpAddr>,
    /// The route is that of one of the machine's own subnets.
    pub connected: bool,
    /// The labels that it pushes or swaps in, top first.
    pub labels: Vec<u32>,
    /// The TTL that the route gives to those labels.
    pub label_ttl: Option<u8>,
    /// That of the route's prefix or label.
    pub family: Family,
    pub route_mtu: Option<u32>,
    /// The highest hash that this member of a multipath route takes.
    pub last_hash: u16,
    /// See [`Forward::all_hops`](super::Forward::all_hops).
    pub all_hops: Option<Arc<[RouteHop]>>,
}

impl Primary {
    /// A plain next hop out of an interface, for a model of a router.
    pub fn on_link(ifindex: u32) -> Self {
        let (gateway, connected, labels, label_ttl, route_mtu) = Default::default();
        Self {
            ifindex,
            gateway,
            connected,
            labels,
            label_ttl,
            family: Family::V4,
            route_mtu,
            last_hash: u16::MAX,
            all_hops: None,
        }
    }

    /// The live members of a route, or none if only the kernel can handle it.
    ///
    /// A route that encapsulates in SRv6 is among those. Its packets reach the link addressed to their first
    /// segment, and so belong to the flow of that segment's prefix.
    pub fn members(key: FlowKey, route: &Route) -> Vec<Self> {
        let Route::Forward(route) = route else { return Vec::new() };
        let family = match key {
            FlowKey::Prefix(IpNet::V4(_)) => Family::V4,
            FlowKey::Prefix(IpNet::V6(_)) => Family::V6,
            FlowKey::Label(_) => Family::Label,
        };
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
                all_hops: route.all_hops.clone(),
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
}
