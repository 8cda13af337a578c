//! From what each router advertises to a [`Topology`], whichever protocol carried it.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::sharing::{self, SharedPort};
use super::{Edge, Locator, Port, Reach, Router, Topology};
use crate::backups::Domain;
use crate::config::RemotePort;
use crate::units::{PortId, Rate, RouterId, Time};

/// All that one router advertises. Its place in the list is its [`RouterId`].
#[derive(Clone, Debug, Default)]
pub struct Advertised {
    pub router: Router,
    pub links: Vec<AdvertisedLink>,
    /// The physical ports beneath them.
    pub ports: Vec<SharedPort>,
    /// What differs in the topology for IPv6, if the router takes part in one (RFC 5120).
    pub ipv6: Option<AdvertisedIpv6>,
}

/// What a router advertises in a topology for IPv6 alone.
#[derive(Clone, Debug, Default)]
pub struct AdvertisedIpv6 {
    /// Whether it refuses transit traffic there.
    pub overloaded: bool,
    pub prefixes: Vec<Reach>,
    pub locators: Vec<Locator>,
    pub links: Vec<AdvertisedLink>,
}

/// One direction of a link, with the bandwidths that are advertised for the link itself.
#[derive(Clone, Debug, Default)]
pub struct AdvertisedLink {
    /// The link, without a port.
    pub edge: Edge,
    /// The identifier of its physical port, if the link itself names that.
    pub port_id: Option<u32>,
    pub capacity: Option<Rate>,
    /// Its utilised bandwidth.
    pub load: Option<Rate>,
    /// When the load was advertised.
    pub heard: Time,
}

/// The network as a feed knows it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Learnt {
    /// What IPv4 is routed by, and IPv6 too unless `ipv6` is set.
    pub topology: Arc<Topology>,
    /// A separate topology for IPv6. Its routers and ports have the same identifiers; its edges do not.
    pub ipv6: Option<Arc<Topology>>,
    /// This router's OSPF areas, each with the routes that follow it. If there are any, the topologies above hold all
    /// areas together, and no route follows their shortest paths.
    pub areas: Vec<Domain>,
    /// More about each port, by [`PortId`].
    pub ports: Vec<PortDetail>,
    /// Links that routing does not use, as their far end does not advertise them or their metric forbids it.
    pub unused: Vec<UnusedLink>,
    /// The declared ports that carry no known link, by their place in the configuration.
    pub unmatched: Vec<usize>,
}

/// What a feed knows of a port beyond [`Port`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortDetail {
    pub origin: PortOrigin,
    /// The link local identifiers of its sub-interfaces, sorted.
    pub members: Vec<u32>,
    /// When its load was advertised. `None` for a declared load.
    pub heard: Option<Time>,
    /// Whether its load is advertised again even if it has not changed, as by tte, and so goes stale.
    pub periodic: bool,
    /// The speaker that measured the load is no longer attached to its router.
    pub abandoned: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PortOrigin {
    /// A link with bandwidths of its own is taken to be a port.
    #[default]
    Link,
    Advertised,
    Declared,
}

/// A link that is advertised, and not used for routing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnusedLink {
    /// The router that advertises it.
    pub from: RouterId,
    /// The identifier of the far end, which may be unknown otherwise.
    pub to: String,
    pub metric: u32,
}

impl Learnt {
    /// Checks each link both ways, and finds its port. The routers' identifiers must differ.
    ///
    /// IPv6 has a topology of its own if the router `own` takes part in one (RFC 5120), or without `own` if any does.
    pub fn assemble(mut all: Vec<Advertised>, own: Option<RouterId>, declared: &[RemotePort]) -> Self {
        let unmatched = sharing::declare(&mut all, declared);
        let mut assembly = Assembly::default();
        for advertised in &mut all {
            let ipv6 = advertised.ipv6.as_mut().map_or(&mut [][..], |ipv6| &mut ipv6.links);
            assembly.place(&mut advertised.links, ipv6, &advertised.ports);
        }
        let Assembly { ports, details, .. } = assembly;
        let deciding = own.map_or(&all[..], |own| &all[own.index()..=own.index()]);
        let has_ipv6 = deciding.iter().any(|it| it.ipv6.is_some() && !it.router.pseudonode);
        let ipv6 = has_ipv6.then(|| Arc::new(connect(all.iter_mut().map(take_ipv6), &ports).0));
        let (topology, unused) =
            connect(all.into_iter().map(|Advertised { router, links, .. }| (router, links)), &ports);
        Self { topology: Arc::new(topology), ipv6, areas: Vec::new(), ports: details, unused, unmatched }
    }

    /// Whether nothing but loads differs, so that every identifier means the same in both.
    pub fn has_structure_of(&self, other: &Self) -> bool {
        self.topology.has_structure_of(&other.topology)
            && match (&self.ipv6, &other.ipv6) {
                (Some(own), Some(theirs)) => own.has_structure_of(theirs),
                (own, theirs) => own.is_none() && theirs.is_none(),
            }
            && self.areas.len() == other.areas.len()
            && self.areas.iter().zip(&other.areas).all(|(own, theirs)| own.has_structure_of(theirs))
    }

    /// What the routes of the router `own` follow.
    pub fn domains(&self, own: RouterId) -> Vec<Domain> {
        if self.areas.is_empty() {
            Domain::whole(&self.topology, self.ipv6.as_ref(), own)
        } else {
            self.areas.clone()
        }
    }
}

#[derive(Default)]
struct Assembly {
    next_router: usize,
    ports: Vec<Port>,
    details: Vec<PortDetail>,
}

impl Assembly {
    fn add(&mut self, port: Port, detail: PortDetail) -> PortId {
        self.ports.push(port);
        self.details.push(detail);
        PortId::from_index(self.ports.len() - 1)
    }

    /// Gives the links of the next router their ports.
    fn place(&mut self, links: &mut [AdvertisedLink], ipv6: &mut [AdvertisedLink], shared: &[SharedPort]) {
        let router = RouterId::from_index(self.next_router);
        self.next_router += 1;
        let first = self.ports.len();
        for links in [&mut *links, &mut *ipv6] {
            for (at, port) in sharing::carriers(links, shared).into_iter().enumerate() {
                links[at].edge.port = port.map(|port| PortId::from_index(first + port));
            }
        }
        for (id, port) in (first..).map(PortId::from_index).zip(shared) {
            let port =
                port.completed_by(links.iter().chain(&*ipv6).filter(|link| link.edge.port == Some(id)));
            self.add(Port { router, id: port.id, capacity: port.capacity, load: port.load }, port.detail());
        }
        links.iter_mut().for_each(|link| self.fall_back_on_link(link));
        for link in ipv6 {
            let twin = sharing::twin(&link.edge, links.iter().map(|link| &link.edge));
            link.edge.port = link.edge.port.or(twin.and_then(|twin| twin.port));
            self.fall_back_on_link(link);
        }
    }

    fn fall_back_on_link(&mut self, link: &mut AdvertisedLink) {
        if let (None, Some(capacity)) = (link.edge.port, link.capacity) {
            let detail = PortDetail { heard: link.load.map(|_| link.heard), ..PortDetail::default() };
            link.edge.port =
                Some(self.add(Port { router: link.edge.from, id: None, capacity, load: link.load }, detail));
        }
    }
}

fn take_ipv6(advertised: &mut Advertised) -> (Router, Vec<AdvertisedLink>) {
    let AdvertisedIpv6 { overloaded, prefixes, locators, links } = advertised.ipv6.take().unwrap_or_default();
    (Router { overloaded, prefixes, locators, ..advertised.router.clone() }, links)
}

fn connect(
    all: impl Iterator<Item = (Router, Vec<AdvertisedLink>)>,
    ports: &[Port],
) -> (Topology, Vec<UnusedLink>) {
    let mut topology = Topology::default();
    let mut edges = Vec::new();
    for (router, links) in all {
        topology.add_router(router);
        edges.extend(links.into_iter().map(|link| link.edge));
    }
    ports.iter().for_each(|&port| _ = topology.add_port(port));
    let mut between = FxHashMap::<_, Vec<&Edge>>::default();
    edges.iter().for_each(|edge| between.entry((edge.from, edge.to, edge.area)).or_default().push(edge));
    let mut unused = Vec::new();
    for edge in &edges {
        if let Some(back) = between.get(&(edge.to, edge.from, edge.area)) {
            let parallel = &between[&(edge.from, edge.to, edge.area)];
            let costed_out = edge.costed_out || is_way_back_costed_out(edge, parallel, back);
            topology.add_edge(Edge { costed_out, ..edge.clone() });
        } else {
            let to = topology.router(edge.to).id.clone();
            unused.push(UnusedLink { from: edge.from, to, metric: edge.metric });
        }
    }
    (topology, unused)
}

/// Whether the other direction of `edge` may be costed out or unusable. `parallel` are all the edges with its ends, and
/// `back` those the other way. Where the two directions of parallel links cannot be paired, each is under suspicion.
fn is_way_back_costed_out(edge: &Edge, parallel: &[&Edge], back: &[&Edge]) -> bool {
    let (paired, others): (Vec<&Edge>, Vec<&Edge>) = back.iter().partition(|it| edge.is_paired_with(it));
    if !paired.is_empty() {
        return paired.iter().any(|it| it.costed_out);
    }
    let unpaired: Vec<_> =
        others.iter().filter(|it| !parallel.iter().any(|own| own.is_paired_with(it))).collect();
    // A link that is costed out at both ends accounts for one of them.
    let accounted =
        parallel.iter().filter(|it| it.costed_out && !back.iter().any(|back| it.is_paired_with(back)));
    unpaired.is_empty() || unpaired.iter().filter(|it| it.costed_out).count() > accounted.count()
}
