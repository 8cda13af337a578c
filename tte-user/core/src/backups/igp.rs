//! The table of `from = "igp"`.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::publisher::Publisher;
use super::{
    Attachment, BackupTable, Destinations, Exit, Listing, LocalInterface, NextHop, Options, TablePort,
};
use super::{Tunnels, attach};
use crate::path::Path;
use crate::residual::{self, Offers, Prices};
use crate::topology::{Routing, Topology};
use crate::tunnel::{MAX_LABELS, MAX_SEGMENTS};
use crate::units::{EdgeId, PortId, RouterId};

/// Pricing keeps the paths to every router, which takes memory by the square of their number.
const MAX_PRICED_ROUTERS: usize = 2048;

/// A link whose backups the IGP is to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protected {
    /// The index of its interface.
    pub ifindex: u32,
    pub options: Options,
}

/// What a table depends on besides the topology.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surroundings {
    pub interfaces: Vec<LocalInterface>,
    pub protected: Vec<Protected>,
    /// The ports whose load is no longer kept up, sorted. No backup crosses one.
    pub stale: Vec<PortId>,
}

/// One topology, and the address families that it routes.
pub(super) struct Plane {
    pub routing: Routing,
    pub source: RouterId,
    pub destinations: Destinations,
    /// For each family, whether it is IPv6.
    pub families: &'static [bool],
    /// Whether ports beyond a backup's end are followed.
    pub priced: bool,
    /// By protected interface and its edge.
    pub offers: BTreeMap<(u32, EdgeId), Offers>,
}

/// The paths that each tunnel by residual bandwidth was published as.
pub(super) type Published = FxHashMap<residual::Tunnel, Vec<Path>>;

/// The backups of one router, for as long as the topology keeps its shape.
pub struct IgpBackups {
    planes: Vec<(Plane, Published)>,
    listing: Arc<Listing>,
}

impl IgpBackups {
    /// `ipv6` is the topology of IPv6 if that has its own, with the same routers and ports (RFC 5120).
    pub fn new(topology: &Topology, ipv6: Option<&Topology>, source: RouterId) -> Self {
        let planes = match ipv6 {
            None => vec![Plane::new(topology, source, &[false, true])],
            Some(ipv6) => vec![Plane::new(topology, source, &[false]), Plane::new(ipv6, source, &[true])],
        };
        let prefixes = planes.iter().flat_map(|plane| plane.destinations.iter().map(|(prefix, _)| prefix));
        let routers = ipv6.unwrap_or(topology).routers();
        let mut locators: Vec<_> =
            routers.flat_map(|(_, router)| &router.locators).map(|locator| locator.prefix.trunc()).collect();
        locators.sort_unstable();
        let listing = Arc::new(Listing { prefixes: prefixes.collect(), locators });
        Self { planes: planes.into_iter().map(|plane| (plane, Published::default())).collect(), listing }
    }

    /// Takes over the tunnels with room that are still safe, so that a change elsewhere moves no traffic.
    pub fn inherit(&mut self, old: &Self) {
        for ((plane, _), (old, _)) in
            self.planes.iter_mut().zip(&old.planes).filter(|((new, _), _)| new.priced)
        {
            let offers = old.offers.iter().filter_map(|(&(ifindex, _), offers)| {
                let offers = offers.carried_over(old.routing.topology(), &plane.routing)?;
                Some(((ifindex, offers.protected()), offers))
            });
            plane.offers = offers.collect();
        }
    }

    /// The backups of every flow that the protected links can have.
    pub fn table(&mut self, surroundings: &Surroundings) -> BackupTable {
        let mut table = BackupTable {
            ports: ports_of(self.planes[0].0.routing.topology(), self.planes[0].0.source),
            listing: Arc::clone(&self.listing),
            unknown_links: surroundings.protected.iter().map(|link| link.ifindex).collect(),
            ..BackupTable::default()
        };
        for (plane, published) in &mut self.planes {
            let topology = plane.routing.topology();
            let exits = Exit::all(topology, plane.source);
            let attachments = attach(topology, &exits, &surroundings.interfaces);
            for (exit, attachment) in exits.iter().zip(&attachments) {
                let Some(Attachment { next_hop: NextHop { ifindex, .. }, .. }) = *attachment else {
                    continue;
                };
                if let Some(port) = plane.routing.topology().edge(exit.edge).port {
                    table.ports[port.index()] = TablePort::Local(Some(ifindex));
                }
                table.unknown_links.retain(|&unknown| unknown != ifindex);
                if let Some(link) = surroundings.protected.iter().find(|link| link.ifindex == ifindex) {
                    plane.seek_room_around(link, exit.edge);
                }
            }
            *published = Publisher::new(plane, &attachments, surroundings, &mut table).publish();
        }
        table
    }

    /// Looks for tunnels with room round a link, and keeps those that are `in_use`. Returns whether the
    /// table has changed.
    pub fn reprice(&mut self, ifindex: u32, prices: &Prices, in_use: &[Path]) -> bool {
        let mut changed = false;
        for (Plane { routing, offers, .. }, published) in &mut self.planes {
            let is_in_use = |_, tunnel: &residual::Tunnel| {
                published.get(tunnel).is_some_and(|paths| paths.iter().any(|path| in_use.contains(path)))
            };
            for (_, offers) in offers.iter_mut().filter(|((link, _), _)| *link == ifindex) {
                changed |= !offers.refresh(routing, prices.clone(), is_in_use).is_empty();
            }
        }
        changed
    }
}

impl Plane {
    fn new(topology: &Topology, source: RouterId, families: &'static [bool]) -> Self {
        let knows_ports = topology.ports().any(|(_, port)| port.router != source);
        Self {
            routing: Routing::new(topology.clone()),
            source,
            destinations: Destinations::new(topology),
            families,
            priced: knows_ports && topology.routers().len() <= MAX_PRICED_ROUTERS,
            offers: BTreeMap::new(),
        }
    }

    pub fn routes(&self, prefix: IpNet) -> bool {
        self.families.contains(&prefix.addr().is_ipv6())
    }

    fn seek_room_around(&mut self, link: &Protected, edge: EdgeId) {
        if let Some(hops) = self.longest_tunnel(link.options.tunnels).filter(|_| self.priced) {
            let offers = || Offers::new(&self.routing, edge, Some(hops as u32));
            self.offers.entry((link.ifindex, edge)).or_insert_with(offers);
        }
    }

    /// Counted in links. The first link needs no segment, and SRv6 needs one to end the tunnel.
    fn longest_tunnel(&self, tunnels: Tunnels) -> Option<usize> {
        let edges = || self.routing.topology().edges().map(|(_, edge)| edge);
        if tunnels.allow_mpls() && edges().any(|edge| edge.adjacency_sid.is_some()) {
            return Some(MAX_LABELS + 1);
        }
        (tunnels.allow_srv6() && edges().any(|edge| edge.end_x_sid.is_some())).then_some(MAX_SEGMENTS)
    }
}

/// The ports of a topology, for the table of `source`.
///
/// A port without an identifier is named by its place among those of its router that lead to the same neighbour.
pub fn ports_of(topology: &Topology, source: RouterId) -> Vec<TablePort> {
    let mut far_ends = vec![""; topology.ports().len()];
    for (_, edge) in topology.edges() {
        edge.port.inspect(|port| far_ends[port.index()] = &topology.router(edge.to).id);
    }
    let mut seen = FxHashMap::<(RouterId, &str), u32>::default();
    let ports = topology.ports().map(|(id, port)| {
        let router = &topology.router(port.router).id;
        let name = match port.id {
            _ if port.router == source => return TablePort::Local(None),
            Some(id) => format!("{router} port {id}"),
            None => {
                let count = seen.entry((port.router, far_ends[id.index()])).or_default();
                *count += 1;
                format!("{router} link {count} to {}", far_ends[id.index()])
            }
        };
        TablePort::Remote { name, capacity: port.capacity }
    });
    ports.collect()
}
