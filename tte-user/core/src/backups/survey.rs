//! Where a path that something else has computed ends, and whether that is closer.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::{Attachment, Destinations, Exit, LocalInterface, NextHop, Origin, attach};
use crate::topology::{Distance, Spf, Topology};
use crate::units::RouterId;

/// One area or level, as this router sees it.
pub struct Survey {
    topology: Arc<Topology>,
    source: RouterId,
    destinations: Destinations,
    neighbours: Vec<(Attachment, RouterId)>,
    /// Where a label leads, by the router that reads it.
    adjacencies: FxHashMap<(RouterId, u32), RouterId>,
    from: Vec<OnceCell<Spf>>,
}

impl Survey {
    /// The view from `source`, which has `interfaces`.
    pub fn new(topology: &Arc<Topology>, source: RouterId, interfaces: &[LocalInterface]) -> Self {
        let exits = Exit::all(topology, source);
        let attachments = attach(topology, &exits, interfaces).into_iter().zip(&exits);
        let adjacencies = topology.edges().filter_map(|(_, edge)| {
            Some(((edge.from, topology.router(edge.from).label_for(edge.adjacency_sid?)?), edge.to))
        });
        Self {
            source,
            destinations: Destinations::new(topology),
            neighbours: attachments
                .filter_map(|(attachment, exit)| Some((attachment?, exit.neighbour)))
                .collect(),
            adjacencies: adjacencies.collect(),
            from: vec![OnceCell::new(); topology.routers().len()],
            topology: Arc::clone(topology),
        }
    }

    /// Notes adjacency segments that the topology lacks: who reads each label, and its neighbour's address.
    pub fn add_adjacencies<'a>(&mut self, adjacencies: impl Iterator<Item = (&'a str, u32, IpAddr)>) {
        let edges = self.topology.edges().map(|(_, edge)| edge);
        let owners: FxHashMap<_, _> =
            edges.flat_map(|edge| edge.local_addresses.iter().map(|&address| (address, edge.from))).collect();
        self.adjacencies.extend(adjacencies.filter_map(|(reader, label, address)| {
            Some(((self.topology.find(reader)?, label), *owners.get(&address)?))
        }));
    }

    /// Whether a backup ends at the primary's next hop, or closer to `prefix` than this router. `None` if the
    /// topology cannot tell, or does not come to the route's `metric` and so is not what the route follows.
    pub(super) fn is_closer(
        &self,
        primary: NextHop,
        backup: NextHop,
        labels: &[u32],
        prefix: IpNet,
        metric: Distance,
    ) -> Option<bool> {
        let end = self.end(backup, labels)?;
        if self.end(primary, &[]) == Some(end) {
            return Some(true);
        }
        let origins = &self.destinations.get(prefix)?.origins;
        let distance = |router: RouterId| {
            let spf = self.from[router.index()].get_or_init(|| Spf::from(&self.topology, router));
            Origin::nearest(origins, |origin| spf.distance(origin)).map(|(distance, _)| distance)
        };
        let here = distance(self.source).filter(|&here| here == metric)?;
        Some(distance(end)? < here)
    }

    pub(super) fn name_of_end(&self, backup: NextHop, labels: &[u32]) -> Option<String> {
        Some(self.topology.router(self.end(backup, labels)?).label().to_owned())
    }

    fn end(&self, first: NextHop, labels: &[u32]) -> Option<RouterId> {
        let (_, neighbour) = self.neighbours.iter().find(|(Attachment { next_hop, gateways, .. }, _)| {
            next_hop.ifindex == first.ifindex && (gateways.is_empty() || gateways.contains(&first.via))
        })?;
        labels.iter().try_fold(*neighbour, |reader, &label| self.follow(reader, label))
    }

    /// Where an anycast segment ends is not known.
    fn follow(&self, reader: RouterId, label: u32) -> Option<RouterId> {
        let adjacent = self.adjacencies.get(&(reader, label)).copied();
        adjacent.filter(|&to| !self.topology.router(to).pseudonode).or_else(|| {
            let is_label = |sid| self.topology.router(reader).label_for(sid) == Some(label);
            let (_, destination) = self.destinations.iter().find(|(_, it)| it.sid.is_some_and(is_label))?;
            if let [only] = destination.origins[..] { Some(only.router) } else { None }
        })
    }
}
