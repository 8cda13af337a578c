//! Follows a path that something else has computed: where it ends, whether that is closer, and what it crosses.

use ipnet::IpNet;

use super::{Attachment, Domain, Exit, Leg, LocalInterface, NextHop, Origin, edges_along, ports_onward};
use crate::control::PortUse;
use crate::topology::{Distance, Router, Routing, Topology};
use crate::units::RouterId;

/// One area or level, as this router sees it.
pub struct Survey {
    domain: Domain,
    routing: Routing,
    exits: Vec<(Attachment, Exit)>,
    /// Whether its ports are those of the table that is being made.
    has_ports: bool,
}

/// What a survey finds on a path.
#[derive(Clone, Debug, Default)]
pub(super) struct Findings {
    /// Whether it ends at the primary's next hop, or closer to the prefix than this router. `None` if the topology does
    /// not come to the route's metric, and so is not what the route follows.
    pub is_closer: Option<bool>,
    pub is_costed_out: bool,
    /// The router at its end, for people.
    pub end: String,
    /// The ports up to there.
    pub ports: Vec<PortUse>,
    /// The ports from there to the prefix.
    pub onward: Vec<PortUse>,
}

impl Survey {
    /// The view of a router that has `interfaces`. Without `has_ports`, it names no port.
    pub fn new(domain: Domain, interfaces: &[LocalInterface], has_ports: bool) -> Self {
        let (exits, attachments) = domain.exits(interfaces);
        let exits =
            attachments.into_iter().zip(exits).filter_map(|(attachment, exit)| Some((attachment?, exit)));
        Self {
            routing: Routing::new(Topology::clone(&domain.topology)),
            exits: exits.collect(),
            domain,
            has_ports,
        }
    }

    /// Follows `labels` from the neighbour `first`, for a route to `prefix` with this `metric` and `primary`. `None` if the
    /// topology cannot tell where they lead.
    pub(super) fn follow(
        &self,
        primary: NextHop,
        first: NextHop,
        labels: &[u32],
        prefix: IpNet,
        metric: Distance,
    ) -> Option<Findings> {
        let (topology, exit) =
            (self.routing.topology(), self.exit(first).filter(|_| self.domain.routes(prefix))?);
        let (mut end, mut legs) = (exit.neighbour, Vec::new());
        for &label in labels {
            let leg = self.leg(end, label)?;
            end = match leg {
                Leg::Edge(edge) => topology.edge(edge).to,
                Leg::Node { to, .. } => to,
            };
            legs.push(leg);
        }
        let destination = self.domain.destinations.get(prefix).filter(|it| it.gap.is_none());
        let origins = destination.map_or(&[][..], |it| &it.origins);
        let distance =
            |from: RouterId| Some(Origin::nearest(origins, |it| self.routing.from(from).distance(it))?.0);
        let is_closer =
            || Some(distance(end)? < distance(self.domain.source).filter(|&here| here == metric)?);
        let edges = edges_along(&self.routing, &legs);
        Some(Findings {
            is_closer: if self.exit(primary).is_some_and(|it| it.neighbour == end) {
                Some(true)
            } else {
                is_closer()
            },
            is_costed_out: exit.costed_out || edges.iter().any(|&(edge, _)| topology.edge(edge).costed_out),
            end: topology.router(end).label().to_owned(),
            ports: if self.has_ports { self.routing.ports_under(edges) } else { Vec::new() },
            onward: if self.has_ports { ports_onward(&self.routing, end, origins) } else { Vec::new() },
        })
    }

    fn exit(&self, hop: NextHop) -> Option<&Exit> {
        let is_named = |Attachment { next_hop, gateways, .. }: &Attachment| {
            next_hop.ifindex == hop.ifindex && (gateways.is_empty() || gateways.contains(&hop.via))
        };
        self.exits.iter().find(|(attachment, _)| is_named(attachment)).map(|(_, exit)| exit)
    }

    /// Where an anycast segment ends is not known.
    fn leg(&self, reader: RouterId, label: u32) -> Option<Leg> {
        let topology = self.routing.topology();
        let is_label = |sid| topology.router(reader).label_for(sid) == Some(label);
        let adjacency = topology.edges_from(reader).find(|&edge| {
            let edge = topology.edge(edge);
            edge.adjacency_sid.is_some_and(is_label) && !topology.router(edge.to).pseudonode
        });
        adjacency.map(Leg::Edge).or_else(|| {
            let has_it =
                |router: &Router| router.prefixes.iter().filter_map(|it| it.sid).any(|it| is_label(it.sid));
            let mut owners = topology.routers().filter(|(_, router)| has_it(router));
            let (to, _) = owners.next().filter(|_| owners.next().is_none())?;
            Some(Leg::Node { from: reader, to })
        })
    }
}
