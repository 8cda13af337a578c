//! The table of `from = "igp"` and `from = "ospf"`.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::publisher::Publisher;
use super::{
    Attachment, BackupTable, Domain, Entry, Gap, Listing, LocalInterface, NextHop, Options, TablePort,
};
use super::{Traffic, Tunnels};
use crate::control::PortUse;
use crate::path::Path;
use crate::residual::{self, Offers, Prices};
use crate::topology::{Learnt, Routing, Topology};
use crate::tunnel::{MAX_LABELS, MAX_SEGMENTS};
use crate::units::{EdgeId, PortId, RouterId};

/// The search for tunnels with room keeps the paths to every router, which takes memory by the square of their number.
const MAX_SEARCHED_ROUTERS: usize = 2048;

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

impl Surroundings {
    pub fn crosses_stale(&self, ports: &[PortUse]) -> bool {
        ports.iter().any(|used| self.stale.binary_search(&used.port).is_ok())
    }
}

/// What is worked out for one domain.
pub(super) struct Plane {
    pub domain: Domain,
    pub routing: Routing,
    /// Whether any port of another router is known.
    pub knows_ports: bool,
    /// Whether this router has links in another area, for the same family.
    pub has_other_areas: bool,
    /// By protected interface and its edge.
    pub offers: BTreeMap<(u32, EdgeId), Offers>,
}

/// The paths that each tunnel by residual bandwidth was published as.
pub(super) type Published = FxHashMap<residual::Tunnel, Vec<Path>>;

/// The backups of one router, for as long as the topology keeps its shape.
pub struct IgpBackups {
    planes: Vec<(Plane, Published)>,
    ports: Vec<TablePort>,
    listing: Arc<Listing>,
}

impl IgpBackups {
    /// The backups of `source` in a network without areas, and with one topology.
    pub fn new(topology: &Topology, source: RouterId) -> Self {
        Self::in_domains(
            &Domain::whole(&Arc::new(topology.clone()), None, source),
            ports_of(topology, source),
        )
    }

    /// The backups of `source` in a network as a feed has learnt it.
    pub fn of(learnt: &Learnt, source: RouterId) -> Self {
        Self::in_domains(&learnt.domains(source), ports_of(&learnt.topology, source))
    }

    fn in_domains(domains: &[Domain], ports: Vec<TablePort>) -> Self {
        let prefixes = domains.iter().flat_map(|domain| domain.destinations.iter().map(|(prefix, _)| prefix));
        let routers =
            domains.iter().filter(|it| it.families.contains(&true)).flat_map(|it| it.topology.routers());
        let mut locators: Vec<_> =
            routers.flat_map(|(_, router)| &router.locators).map(|locator| locator.prefix.trunc()).collect();
        locators.sort_unstable();
        let listing = Arc::new(Listing { prefixes: prefixes.collect(), locators });
        let planes = domains.iter().map(|domain| (Plane::new(domain, domains), Published::default()));
        Self { planes: planes.collect(), ports, listing }
    }

    /// Takes over the tunnels with room that are still safe, so that a change elsewhere moves no traffic.
    pub fn inherit(&mut self, old: &Self) {
        for (plane, _) in self.planes.iter_mut().filter(|(new, _)| new.seeks_room()) {
            let Some((old, _)) = old.planes.iter().find(|(old, _)| old.domain.is_same_as(&plane.domain))
            else {
                continue;
            };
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
            ports: self.ports.clone(),
            listing: Arc::clone(&self.listing),
            unknown_links: surroundings.protected.iter().map(|link| link.ifindex).collect(),
            ..BackupTable::default()
        };
        for (plane, published) in &mut self.planes {
            let (exits, attachments) = plane.domain.exits(&surroundings.interfaces);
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
        self.enter_gaps(&surroundings.protected, &mut table);
        table
    }

    /// Says why some traffic has no backup, on whichever link the kernel sends it.
    fn enter_gaps(&self, links: &[Protected], table: &mut BackupTable) {
        let domains = || self.planes.iter().map(|(plane, _)| &plane.domain);
        let prefixes = domains().flat_map(|domain| domain.destinations.iter());
        let barred = prefixes.filter_map(|(prefix, it)| Some((Traffic::Listed(prefix), it.gap?)));
        let unrouted =
            [false, true].into_iter().filter(|ipv6| domains().all(|it| !it.families.contains(ipv6)));
        for (traffic, gap) in barred.chain(unrouted.map(|ipv6| (Traffic::Unlisted { ipv6 }, Gap::SourceDown)))
        {
            for link in links {
                table
                    .entries
                    .insert((link.ifindex, traffic), vec![Entry { gateways: Vec::new(), offer: Err(gap) }]);
            }
        }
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
    fn new(domain: &Domain, all: &[Domain]) -> Self {
        let has_links = |it: &Domain| it.topology.edges_from(it.source).next().is_some();
        Self {
            routing: Routing::new(Topology::clone(&domain.topology)),
            knows_ports: domain.topology.ports().any(|(_, port)| port.router != domain.source),
            has_other_areas: all
                .iter()
                .any(|it| it.families == domain.families && it.area != domain.area && has_links(it)),
            offers: BTreeMap::new(),
            domain: domain.clone(),
        }
    }

    fn seeks_room(&self) -> bool {
        self.knows_ports && self.routing.topology().routers().len() <= MAX_SEARCHED_ROUTERS
    }

    fn seek_room_around(&mut self, link: &Protected, edge: EdgeId) {
        if let Some(hops) = self.longest_tunnel(link.options.tunnels).filter(|_| self.seeks_room()) {
            let offers = || Offers::new(&self.routing, edge, Some(hops as u32));
            let offers = self.offers.entry((link.ifindex, edge)).or_insert_with(offers);
            offers.limit_detours(&self.routing, link.options.max_detour);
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
