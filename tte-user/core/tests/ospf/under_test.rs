//! tte on one router of a simulation: the database that it would read, and the table that it makes of it.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tte_core::backups::*;
use tte_core::control::BackupSet;
use tte_core::ospf::{
    self, Body, Database, FarEnd, Interface, LinkAttributes, LsaKey, LsaKind, Neighbor, Opaque, RouterLsa,
};
use tte_core::topology::Learnt;
use tte_core::units::{PathId, PortId, Rate, Time};

use crate::model::{self, Hop, LinkKind, address, router_id, subnet};
use crate::simulation::{Goal, Simulation};

/// A router, and the link that it sends on.
pub type Port = (usize, usize);

pub struct Tte {
    pub table: BackupTable,
    learnt: Learnt,
}

fn ifindex(link: usize) -> u32 {
    link as u32 + 1
}

/// From 5 to 100 Mbit/s.
pub fn capacity((router, link): Port) -> Rate {
    Rate::from_mbps([100, 5, 100, 20, 100][(router + 3 * link) % 5])
}

impl Tte {
    pub fn on(it: &Simulation, router: usize) -> Self {
        Self::with(it, router, &database(it, router))
    }

    pub fn with(it: &Simulation, router: usize, database: &Database) -> Self {
        let links = it.network.links.iter().enumerate().filter(|(_, link)| link.cost_of(router).is_some());
        let interface = |(at, link): (usize, &model::Link)| LocalInterface {
            ifindex: ifindex(at),
            port: ifindex(at),
            addresses: Vec::from_iter(
                (link.kind != LinkKind::Unnumbered)
                    .then(|| IpNet::new_assert(address(at, router).into(), 24)),
            ),
            stations: Vec::new(),
        };
        let interfaces: Vec<_> = links.map(interface).collect();
        let protected = interfaces
            .iter()
            .map(|it| Protected { ifindex: it.ifindex, options: Options::default() })
            .collect();
        let (learnt, own) = ospf::learn(&[database], &[], Time::ZERO);
        Self {
            table: IgpBackups::of(&learnt, own).table(&Surroundings {
                interfaces,
                protected,
                stale: Vec::new(),
            }),
            learnt,
        }
    }

    pub fn set(&self, prefix: IpNet, (link, next): Hop) -> Result<&BackupSet, Gap> {
        self.table
            .find(ifindex(link), Some(address(link, next).into()), Traffic::Listed(prefix))
            .map(|set| &**set)
    }

    pub fn hop(&self, path: PathId) -> Hop {
        let IpAddr::V4(via) = self.table.paths[path.index()].path.via else { unreachable!() };
        (via.octets()[2].into(), usize::from(via.octets()[3]) - 1)
    }

    pub fn backups(&self, prefix: IpNet, primary: Hop) -> Result<Vec<Hop>, Gap> {
        Ok(self.set(prefix, primary)?.backups.iter().map(|it| self.hop(it.path)).collect())
    }

    /// The ports that tte knows, in the order of their identifiers.
    pub fn ports(&self) -> Vec<Port> {
        let topology = &self.learnt.topology;
        let port = |id: PortId| {
            let (_, edge) = topology.edges().find(|(_, edge)| edge.port == Some(id)).unwrap();
            let IpAddr::V4(router) = topology.router(edge.from).addresses[0] else { unreachable!() };
            let link = match edge.local_addresses[..] {
                [IpAddr::V4(own)] => own.octets()[2].into(),
                _ => edge.local_id.unwrap() as usize - 1,
            };
            (usize::from(router.octets()[3]) - 1, link)
        };
        topology.ports().map(|(id, _)| port(id)).collect()
    }
}

pub fn database(it: &Simulation, own: usize) -> Database {
    let network = &it.network;
    let neighbor = |(link, next): Hop| Neighbor {
        router: router_id(next),
        next_hop: NextHop { ifindex: ifindex(link), via: address(link, next).into() },
    };
    let mut database = Database {
        version: ospf::Version::V2,
        router_id: router_id(own),
        preference: network.preference,
        neighbors: network.hops(own).into_iter().map(neighbor).collect(),
        lsas: [].into(),
    };
    let mut add = |kind, area: Option<usize>, id: Ipv4Addr, router: usize, body| {
        let area = area.map(|area| Ipv4Addr::from_bits(area as u32));
        database.lsas.insert(LsaKey { kind, id, router: router_id(router), area }, body);
    };
    let id_of = |prefix: IpNet| if let IpNet::V4(prefix) = prefix { prefix.addr() } else { unreachable!() };
    for area in network.areas_of(own) {
        for router in (0..network.routers).filter(|&it| network.areas_of(it).contains(&area)) {
            let (lsa, opaque) = router_lsas(it, router, area);
            add(LsaKind::Router, Some(area), router_id(router), router, Body::Router(Box::new(lsa)));
            add(LsaKind::Opaque, Some(area), [1, 0, 0, 1].into(), router, Body::Opaque(Box::new(opaque)));
        }
        for (at, link) in network
            .links
            .iter()
            .enumerate()
            .filter(|(_, it)| it.area == area && it.kind == LinkKind::Broadcast)
        {
            let body = Body::Network {
                prefix: Some(subnet(at)),
                attached: link.ends.iter().map(|end| router_id(end.0)).collect(),
            };
            add(LsaKind::Network, Some(area), address(at, link.ends[0].0), link.ends[0].0, body);
        }
        for (&(_, goal, border), &metric) in it.summaries.iter().filter(|(key, _)| key.0 == area) {
            let metric = metric as u32;
            match goal {
                Goal::Prefix(prefix) => {
                    add(LsaKind::Summary, Some(area), id_of(prefix), border, Body::Summary { prefix, metric })
                }
                Goal::Asbr(asbr) => {
                    let asbr = router_id(asbr);
                    add(LsaKind::AsbrSummary, Some(area), asbr, border, Body::AsbrSummary { asbr, metric });
                }
            }
        }
    }
    for (at, lsa) in it.externals.iter().enumerate().filter(|(_, lsa)| it.sees(own, lsa)) {
        let &model::External { prefix, is_type_2, nssa, .. } = lsa;
        let forwarding_address = lsa.forward_to.map(|network| network.broadcast());
        let body = ospf::External {
            prefix,
            is_type_2,
            metric: lsa.metric as u32,
            forwarding_address,
            propagates: true,
        };
        let kind = if nssa.is_some() { LsaKind::Nssa } else { LsaKind::External };
        add(kind, nssa, Ipv4Addr::from_bits(at as u32), lsa.router, Body::External(body));
    }
    database
}

fn router_lsas(it: &Simulation, router: usize, area: usize) -> (RouterLsa, Opaque) {
    let (network, mut opaque) = (&it.network, Opaque::default());
    let mut lsa = RouterLsa {
        is_border: network.is_border(router),
        is_boundary: it.is_boundary(router),
        is_in_stub_area: network.areas[area] != model::AreaKind::Normal,
        ..RouterLsa::default()
    };
    let stubs = network.stubs.iter().filter(|it| (it.router, it.area) == (router, area));
    lsa.stubs.extend(stubs.map(|it| (it.prefix, it.metric as u32)));
    for (at, link) in network.links.iter().enumerate().filter(|(_, link)| link.area == area) {
        let Some(metric) = link.cost_of(router) else { continue };
        let (far, designated) =
            (router_id(link.ends.iter().find(|end| end.0 != router).unwrap().0), address(at, link.ends[0].0));
        let (link_id, to) = match link.kind {
            LinkKind::Broadcast => (designated, FarEnd::Network { id: designated, designated: None }),
            _ => (far, FarEnd::Router { id: far, interface: None }),
        };
        let interface = match link.kind {
            LinkKind::Unnumbered => Interface::Index(ifindex(at)),
            _ => Interface::Address(address(at, router)),
        };
        lsa.links.push(ospf::Link { to, metric: metric as u16, interface });
        lsa.stubs.extend((link.kind == LinkKind::Numbered).then_some((subnet(at), metric as u32)));
        let (interface, capacity) = (Some(interface), Some(capacity((router, at))));
        opaque.links.push(LinkAttributes {
            link_id,
            interface,
            te_metric: None,
            capacity,
            load: None,
            adjacency_sid: None,
        });
    }
    (lsa, opaque)
}
