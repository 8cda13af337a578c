//! Where a PCE puts an LSP: on the shortest path whose ports have room for it.

use crate::topology::{Direction, Distance, Spf, Topology};
use crate::units::{EdgeId, PortId, Rate, RouterId, Share};

/// A path is left only for one that is better by this factor, so that noise in the loads moves nothing.
const MARGIN: f64 = 0.9;

#[derive(Clone, Copy, Debug)]
pub struct Demand<'a> {
    pub head: RouterId,
    pub tail: RouterId,
    pub rate: Rate,
    /// The edges that it must keep off.
    pub avoided: &'a [EdgeId],
}

/// One demand, checked against the spare capacity of every port.
pub struct Placement<'a> {
    topology: &'a Topology,
    demand: Demand<'a>,
    /// By edge: how full its port would be. A port of unknown capacity is empty.
    fills: Vec<Share>,
}

impl<'a> Placement<'a> {
    /// `others` tells what a port carries besides the demand.
    pub fn new(topology: &'a Topology, demand: Demand<'a>, others: impl Fn(PortId) -> Rate) -> Self {
        let fill = |port| Share::of(others(port) + demand.rate, topology.port(port).capacity);
        let fills = topology.edges().map(|(_, edge)| edge.port.map_or(Share::ZERO, fill)).collect();
        Self { topology, demand, fills }
    }

    /// The shortest path that fills no port beyond `high`, or else the one whose fullest port is the emptiest.
    pub fn best(&self, high: Share) -> Option<Vec<EdgeId>> {
        self.shortest(high).or_else(|| {
            let mut limits: Vec<_> = self.fills.iter().copied().filter(|&fill| fill > high).collect();
            limits.sort_unstable();
            limits.dedup();
            self.shortest(*limits.get(limits.partition_point(|&limit| self.shortest(limit).is_none()))?)
        })
    }

    /// The path that is worth leaving `current` for, if there is one.
    pub fn better_than(&self, current: &[EdgeId], high: Share) -> Option<Vec<EdgeId>> {
        let less = |share: Share| Share::new(share.as_f64() * MARGIN);
        match self.peak(current) {
            peak if peak <= high => {
                self.shortest(less(high)).filter(|it| self.length(it) < self.length(current))
            }
            peak => self.best(high).filter(|path| self.peak(path) <= high.max(less(peak))),
        }
    }

    /// How full the fullest port of a path would be.
    pub fn peak(&self, path: &[EdgeId]) -> Share {
        path.iter().map(|edge| self.fills[edge.index()]).max().unwrap_or(Share::ZERO)
    }

    fn length(&self, path: &[EdgeId]) -> Distance {
        path.iter().map(|&edge| Distance::from(self.topology.cost(edge))).sum()
    }

    fn shortest(&self, limit: Share) -> Option<Vec<EdgeId>> {
        let (topology, Demand { head, tail, avoided, .. }) = (self.topology, self.demand);
        let full = topology.edges().filter(|(id, edge)| edge.costed_out || self.fills[id.index()] > limit);
        let full = full.map(|(id, _)| id);
        let spf =
            Spf::avoiding(topology, tail, Direction::To, &full.chain(avoided.to_vec()).collect::<Vec<_>>());
        let next = |router| spf.parents(topology, router).min_by_key(|edge| self.fills[edge.index()]);
        let first = spf.distance(head).and_then(|_| next(head))?;
        Some(std::iter::successors(Some(first), |&edge| next(topology.edge(edge).to)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Router;

    const HIGH: Share = Share::from_percent(80);

    /// Three parallel links of 100, 200 and 300 Mbit/s, the narrowest the shortest.
    fn choice(mbps: u64, avoided: &[EdgeId], current: Option<u32>) -> Option<u32> {
        let mut topology = Topology::default();
        let [head, tail] = ["a", "b"].map(|id| topology.add_router(Router::new(id)));
        for size in 1..=3 {
            topology.connect(head, tail, size, Rate::from_mbps(100 * u64::from(size)));
        }
        let demand = Demand { head, tail, rate: Rate::from_mbps(mbps), avoided };
        let placement = Placement::new(&topology, demand, |_| Rate::from_mbps(10));
        let path =
            current.map_or_else(|| placement.best(HIGH), |at| placement.better_than(&[EdgeId(at)], HIGH));
        path.map(|path| path[0].0)
    }

    #[test]
    fn the_shortest_path_with_room_is_taken_or_else_the_emptiest() {
        assert_eq!([70, 71, 151, 900].map(|mbps| choice(mbps, &[], None)), [0, 1, 2, 2].map(Some));
        assert_eq!(choice(900, &[EdgeId(2)], None), Some(1));
        assert_eq!(choice(1, &[0, 1, 2].map(EdgeId), None), None);
    }

    #[test]
    fn a_path_is_left_only_when_it_is_full_or_a_shorter_one_has_room_to_spare() {
        assert_eq!([70, 71].map(|mbps| choice(mbps, &[], Some(0))), [None, Some(1)]);
        assert_eq!([70, 63, 62].map(|mbps| choice(mbps, &[], Some(1))), [None, None, Some(0)]);
        assert_eq!(choice(900, &[], Some(2)), None);
    }
}
