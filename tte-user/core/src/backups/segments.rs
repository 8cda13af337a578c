//! From a path to the labels or SRv6 segments that steer a packet along it.

use std::net::Ipv6Addr;

use super::{Gap, PayloadType, Tunnels};
use crate::topology::{Distance, Router, Topology};
use crate::tunnel::{FIRST_UNRESERVED_LABEL, MAX_LABELS, MAX_SEGMENTS, Tunnel};
use crate::units::{EdgeId, RouterId};

/// What one segment does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    /// An adjacency segment: this edge and no other.
    Edge(EdgeId),
    /// A node segment: the shortest paths between two routers.
    Node {
        /// The router that reads the segment first.
        from: RouterId,
        /// The router that it names.
        to: RouterId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Plane {
    Mpls,
    Srv6 { ipv6: bool },
}

/// The path from a neighbour to a tunnel's end.
pub(super) struct Stretch<'a> {
    pub topology: &'a Topology,
    /// Not empty.
    pub edges: &'a [EdgeId],
}

/// Each router's distance from and to the one that diverts.
#[derive(Clone, Copy)]
pub(super) struct SourceDistances<'a> {
    pub from_source: &'a [Option<Distance>],
    pub to_source: &'a [Option<Distance>],
}

impl Stretch<'_> {
    /// A tunnel that names every edge, so that no router on the way can divert it.
    pub fn pinned(&self, payload: PayloadType, tunnels: Tunnels) -> Result<(Tunnel, Vec<Leg>), Gap> {
        first_of(payload, tunnels, |plane| {
            let legs = self.edges.iter().map(|&edge| Leg::Edge(edge));
            Ok((self.encode(plane, legs.clone())?, legs.collect()))
        })
    }

    /// A tunnel with few segments. The stretch must be a shortest path, once the protected port is left out.
    pub fn loose(
        &self,
        payload: PayloadType,
        tunnels: Tunnels,
        source_distances: SourceDistances<'_>,
    ) -> Result<(Tunnel, Vec<Leg>), Gap> {
        first_of(payload, tunnels, |plane| {
            let mut legs = Vec::new();
            let mut rest = self.edges;
            while let Some(&edge) = rest.first() {
                let node = self.farthest_node(plane, rest, source_distances);
                let (leg, covered) = node.unwrap_or((Leg::Edge(edge), 1));
                legs.push(leg);
                rest = &rest[covered..];
            }
            Ok((self.encode(plane, legs.iter().copied())?, legs))
        })
    }

    /// The node segment that covers the most of `edges` and cannot lead back through the source: the P-space of
    /// their first router (RFC 7490 section 5.2.1).
    fn farthest_node(
        &self,
        plane: Plane,
        edges: &[EdgeId],
        source_distances: SourceDistances<'_>,
    ) -> Option<(Leg, usize)> {
        let topology = self.topology;
        let from = topology.edge(edges[0]).from;
        let back = source_distances.to_source[from.index()];
        let (mut farthest, mut length) = (None, 0);
        for (at, &edge) in edges.iter().enumerate() {
            let to = topology.edge(edge).to;
            length += Distance::from(topology.cost(edge));
            let router = topology.router(to);
            let by_source = back.zip(source_distances.from_source[to.index()]).map(|(back, on)| back + on);
            let breaks_labels = plane == Plane::Mpls && !router.pseudonode && router.srgb.is_empty();
            if breaks_labels || by_source.is_some_and(|by_source| by_source <= length) {
                break;
            }
            let named = match plane {
                Plane::Mpls => router.node_sid().is_some(),
                Plane::Srv6 { .. } => !router.locators.is_empty(),
            };
            if named {
                farthest = Some((Leg::Node { from, to }, at + 1));
            }
        }
        farthest
    }

    fn encode(&self, plane: Plane, legs: impl ExactSizeIterator<Item = Leg> + Clone) -> Result<Tunnel, Gap> {
        match plane {
            Plane::Mpls => {
                legs.clone().take(MAX_LABELS).try_for_each(|leg| self.label(leg).map(drop))?;
                if legs.len() > MAX_LABELS {
                    return Err(Gap::TooLong);
                }
                legs.map(|leg| self.label(leg)).collect::<Result<_, _>>().map(Tunnel::Mpls)
            }
            Plane::Srv6 { ipv6 } => {
                let segments = self.segments(legs.collect(), ipv6)?;
                match segments.len() {
                    ..=MAX_SEGMENTS => Ok(Tunnel::Srv6 { segments, reduced: false, source: None }),
                    _ => Err(Gap::TooLong),
                }
            }
        }
    }

    /// Each label is in the block of the router that reads it first (RFC 8660 section 2.8).
    fn label(&self, leg: Leg) -> Result<u32, Gap> {
        let (reader, sid) = match leg {
            Leg::Edge(edge) => {
                let edge = self.topology.edge(edge);
                let to_one_router = !self.topology.router(edge.to).pseudonode;
                (edge.from, edge.adjacency_sid.filter(|_| to_one_router))
            }
            Leg::Node { from, to } => (from, self.topology.router(to).node_sid().map(|sid| sid.sid)),
        };
        let label = sid.and_then(|sid| self.topology.router(reader).label_for(sid));
        label.filter(|&label| label >= FIRST_UNRESERVED_LABEL).ok_or(Gap::NoSegments)
    }

    /// The last segment removes the outer header, which a plain End does not (RFC 8986 section 4.16.3).
    fn segments(&self, mut legs: Vec<Leg>, ipv6: bool) -> Result<Vec<Ipv6Addr>, Gap> {
        let topology = self.topology;
        let end = topology.router(topology.edge(self.edges[self.edges.len() - 1]).to);
        let exit = exit_segment(end, ipv6);
        let ends_itself =
            matches!(legs.last(), Some(&Leg::Edge(edge)) if topology.edge(edge).end_x_decapsulates);
        legs.pop_if(|leg| matches!(leg, Leg::Node { .. }) && exit.is_some());
        let segment = |leg| match leg {
            Leg::Edge(edge) => {
                let edge = topology.edge(edge);
                edge.end_x_sid.filter(|_| !topology.router(edge.to).pseudonode)
            }
            Leg::Node { to, .. } => topology.router(to).end_sid(),
        };
        let mut segments: Vec<_> =
            legs.into_iter().map(segment).collect::<Option<_>>().ok_or(Gap::NoSegments)?;
        segments.extend(exit);
        if exit.is_some() || ends_itself { Ok(segments) } else { Err(Gap::NoDecapsulation) }
    }
}

fn exit_segment(router: &Router, ipv6: bool) -> Option<Ipv6Addr> {
    router.locators.iter().find_map(|locator| if ipv6 { locator.ipv6_exit } else { locator.ipv4_exit })
}

/// The tunnel of the first plane that can carry `payload`, or the most hopeful reason why none can.
fn first_of<T>(
    payload: PayloadType,
    tunnels: Tunnels,
    build: impl Fn(Plane) -> Result<T, Gap>,
) -> Result<T, Gap> {
    let srv6 = match payload {
        PayloadType::Ip { ipv6 } => tunnels.allow_srv6().then_some(Plane::Srv6 { ipv6 }),
        PayloadType::Labelled { .. } => None,
        PayloadType::Srv6 => return Err(Gap::Locator),
    };
    let mut gap = Gap::TunnelsOff;
    for plane in tunnels.allow_mpls().then_some(Plane::Mpls).into_iter().chain(srv6) {
        match build(plane) {
            Ok(tunnel) => return Ok(tunnel),
            Err(other) => gap = gap.max(other),
        }
    }
    Err(gap)
}
