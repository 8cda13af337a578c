//! From segments to the links that a packet would cross.

use tte_core::backups::Leg;
use tte_core::topology::{Edge, Router};
use tte_core::units::{EdgeId, RouterId};

use super::Plane;
use crate::pcep::packet::{Nai, Route, Segment, SegmentId};

/// Where a route leads, as far as its segments are known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// One for each of its first segments.
    pub legs: Vec<Leg>,
    /// Every edge that those may cross.
    pub edges: Vec<EdgeId>,
    /// Where it ends, if all are known.
    pub end: Option<RouterId>,
}

impl Plane {
    /// Follows `route` from `head`.
    pub fn trace(&self, head: RouterId, route: &Route) -> Trace {
        let (topology, mut trace, mut at) = (self.topology(), Trace::default(), head);
        for segment in &route.segments {
            let Some(leg) = self.leg(at, segment) else { return trace };
            // An End.X is routed to its router first.
            let (by, edge, next) = match leg {
                Leg::Edge(edge) => (topology.edge(edge).from, Some(edge), topology.edge(edge).to),
                Leg::Node { to, .. } => (to, None, to),
            };
            if by != at {
                let spf = self.routing.to(by);
                if spf.distance(at).is_none() {
                    return trace;
                }
                trace.edges.extend(spf.edges(topology, at));
            }
            trace.edges.extend(edge);
            trace.legs.push(leg);
            at = next;
        }
        Trace { end: Some(at), ..trace }
    }

    /// What a packet does is up to the SID. The NAI counts only where there is none.
    fn leg(&self, at: RouterId, segment: &Segment) -> Option<Leg> {
        let (topology, reader) = (self.topology(), self.topology().router(at));
        let node = |to: Option<RouterId>| Some(Leg::Node { from: at, to: to? });
        let indexed = |index: u32| node(self.by_index.get(&index).copied().flatten());
        let adjacency = |is_meant: &dyn Fn(&Edge) -> bool| {
            topology.edges_from(at).find(|&edge| is_meant(topology.edge(edge))).map(Leg::Edge)
        };
        let leg = match (segment.id, segment.nai) {
            (Some(SegmentId::Label(label)), _) => {
                adjacency(&|edge| edge.adjacency_sid.and_then(|sid| reader.label_for(sid)) == Some(label))
                    .or_else(|| indexed(index_of(reader, label)?))
            }
            (Some(SegmentId::Index(index)), _) => indexed(index),
            (Some(SegmentId::Srv6(sid)), _) => {
                self.by_end_x.get(&sid).copied().map(Leg::Edge).or_else(|| node(self.router_at(sid.into())))
            }
            (None, Some(Nai::Node(address))) => node(self.router_at(address)),
            (None, Some(Nai::Adjacency { remote, .. })) => {
                adjacency(&|it| it.remote_addresses.contains(&remote))
            }
            (None, Some(Nai::Unnumbered { local, .. })) => adjacency(&|edge| edge.local_id == Some(local.id)),
            (None, None) => None,
        };
        // Which router of a broadcast network an adjacency leads to is not kept.
        leg.filter(
            |leg| !matches!(*leg, Leg::Edge(edge) if topology.router(topology.edge(edge).to).pseudonode),
        )
    }
}

/// The place of a label in a router's global block.
fn index_of(router: &Router, label: u32) -> Option<u32> {
    let mut before = 0_u32;
    for range in &router.srgb {
        match label.checked_sub(range.first).filter(|&offset| offset < range.size) {
            Some(offset) => return before.checked_add(offset),
            None => before = before.checked_add(range.size)?,
        }
    }
    None
}
