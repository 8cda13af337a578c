//! From a path to the segments that steer a packet along it.

use std::net::IpAddr;

use tte_core::backups::Leg;
use tte_core::units::EdgeId;

use super::Plane;
use crate::pcep::packet::{Nai, Route, Segment, SegmentId, SetupType};

impl Plane {
    /// At most `depth` segments for `path`, which carries packets of the family of `endpoint`. Adjacency segments
    /// are preferred, since no router on the way can divert those.
    pub fn encode(&self, path: &[EdgeId], setup: SetupType, endpoint: IpAddr, depth: usize) -> Option<Route> {
        let route = |legs: Vec<Leg>| {
            let segments = legs.into_iter().map(|leg| self.segment(leg, setup));
            let mut segments: Vec<_> = segments.collect::<Option<_>>()?;
            if setup == SetupType::SRV6 {
                self.add_exit(&mut segments, *path.last()?, endpoint)?;
            }
            (segments.len() <= depth).then_some(Route { setup, segments })
        };
        route(path.iter().copied().map(Leg::Edge).collect()).or_else(|| route(self.fewest_legs(path, setup)))
    }

    fn fewest_legs(&self, mut path: &[EdgeId], setup: SetupType) -> Vec<Leg> {
        let (topology, mut legs) = (self.topology(), Vec::new());
        while let Some(&first) = path.first() {
            let from = topology.edge(first).from;
            let node = |count: usize| {
                let to = topology.edge(path[count - 1]).to;
                let leg = Leg::Node { from, to };
                self.segment(leg, setup)?;
                let is_only_way = |&edge: &EdgeId| {
                    self.routing.to(to).parents(topology, topology.edge(edge).from).eq([edge])
                };
                path[..count].iter().all(is_only_way).then_some((leg, count))
            };
            let fewest = if self.segment(Leg::Edge(first), setup).is_some() { 2 } else { 1 };
            let (leg, count) = (fewest..=path.len()).rev().find_map(node).unwrap_or((Leg::Edge(first), 1));
            legs.push(leg);
            path = &path[count..];
        }
        legs
    }

    /// The segment that does `leg`. A label is the one that its first reader knows (RFC 8660 section 2.8).
    pub fn segment(&self, leg: Leg, setup: SetupType) -> Option<Segment> {
        let (topology, ipv6) = (self.topology(), setup == SetupType::SRV6);
        let address = |all: &[IpAddr]| all.iter().copied().find(|address| address.is_ipv6() == ipv6);
        let (reader, sid, srv6_sid, nai) = match leg {
            Leg::Edge(edge) => {
                let edge = Some(topology.edge(edge)).filter(|edge| !topology.router(edge.to).pseudonode)?;
                let ends = address(&edge.local_addresses).zip(address(&edge.remote_addresses));
                let nai = ends.map(|(local, remote)| Nai::Adjacency { local, remote });
                (edge.from, edge.adjacency_sid, edge.end_x_sid, nai)
            }
            Leg::Node { from, to } => {
                let router = topology.router(to);
                (
                    from,
                    router.node_sid().map(|it| it.sid),
                    router.end_sid(),
                    address(&router.addresses).map(Nai::Node),
                )
            }
        };
        let id = match ipv6 {
            true => SegmentId::Srv6(srv6_sid?),
            false => SegmentId::Label(topology.router(reader).label_for(sid?)?),
        };
        Some(Segment::new(Some(id), nai))
    }

    /// The last segment removes the outer header, which a plain End does not (RFC 8986 section 4.16.3).
    fn add_exit(&self, segments: &mut Vec<Segment>, last: EdgeId, endpoint: IpAddr) -> Option<()> {
        let tail = self.topology().router(self.topology().edge(last).to);
        let exit = tail
            .locators
            .iter()
            .find_map(|it| if endpoint.is_ipv6() { it.ipv6_exit } else { it.ipv4_exit })?;
        segments.pop_if(|segment| segment.id == tail.end_sid().map(SegmentId::Srv6));
        segments.push(Segment::new(Some(SegmentId::Srv6(exit)), None));
        Some(())
    }
}
