//! What the feed needs of a configuration.

use std::collections::BTreeSet;
use std::net::IpAddr;

use tte_core::bgp::Community;
use tte_core::config::{Bgp, CodePoints, Config, Neighbor, RemotePort};
use tte_proto::bgp;
use tte_proto::bgp::flowspec::Announcement;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub bgp: Bgp,
    pub code_points: CodePoints,
    pub declared: Vec<RemotePort>,
    /// This machine's addresses, by which it is found in the topology.
    pub addresses: Vec<IpAddr>,
    /// What to tell each neighbour, in their order.
    pub announcements: Vec<Vec<Announcement>>,
    /// The communities to keep of each path. `None` if no paths are wanted.
    pub communities: Option<BTreeSet<Community>>,
}

impl Settings {
    /// The settings of a speaker that announces nothing, and is not a router itself.
    pub fn new(bgp: Bgp, code_points: CodePoints, declared: Vec<RemotePort>) -> Self {
        Self {
            bgp,
            code_points,
            declared,
            addresses: Vec::new(),
            announcements: Vec::new(),
            communities: None,
        }
    }

    /// `None` if `config` has no `[bgp]`.
    pub fn of(config: &Config) -> Option<Self> {
        let settings = Self::new(config.bgp.clone()?, config.code_points, config.remote_ports.clone());
        Some(Self { communities: config.telling_communities(), ..settings })
    }

    pub(super) fn of_peers(&self) -> Vec<bgp::Settings> {
        let (Bgp { asn, router_id, .. }, code_points) = (&self.bgp, self.code_points);
        let keeps_routes = self.bgp.neighbors.iter().any(Neighbor::needs_routes);
        let of_peer = |neighbor: Neighbor| {
            let communities = self.communities.clone().filter(|_| neighbor.may_send_paths(*asn));
            let paths = communities.map(|communities| bgp::PathSettings { communities, keeps_routes });
            bgp::Settings { asn: *asn, router_id: *router_id, neighbor, code_points, paths }
        };
        self.bgp.neighbors.iter().cloned().map(of_peer).collect()
    }
}
