//! An OSPF network as its operator has configured it. Routers and areas are numbered from 0.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use tte_core::ospf::Preference;

pub const COSTED_OUT: u64 = 0xffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AreaKind {
    Normal,
    Stub,
    Nssa,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    Numbered,
    Unnumbered,
    Broadcast,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub area: usize,
    pub kind: LinkKind,
    /// Each router with its cost.
    pub ends: Vec<(usize, u64)>,
}

/// A network that a router advertises in an area.
#[derive(Clone, Copy, Debug)]
pub struct Stub {
    pub router: usize,
    pub area: usize,
    pub prefix: IpNet,
    pub metric: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct External {
    pub router: usize,
    pub prefix: IpNet,
    pub is_type_2: bool,
    pub metric: u64,
    /// The network of the forwarding address.
    pub forward_to: Option<IpNet>,
    /// The area of an NSSA-LSA.
    pub nssa: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct Network {
    pub routers: usize,
    pub areas: Vec<AreaKind>,
    pub links: Vec<Link>,
    pub stubs: Vec<Stub>,
    pub externals: Vec<External>,
    pub preference: Preference,
}

/// A link, and the neighbour on it.
pub type Hop = (usize, usize);

pub fn router_id(router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 255, 0, router as u8 + 1)
}

pub fn loopback(router: usize) -> IpNet {
    IpAddr::from(router_id(router)).into()
}

pub fn address(link: usize, router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, link as u8, router as u8 + 1)
}

pub fn subnet(link: usize) -> IpNet {
    IpNet::new_assert([10, 0, link as u8, 0].into(), 24)
}

pub fn prefix(number: u8) -> IpNet {
    IpNet::new_assert([172, 16, number, 0].into(), 24)
}

impl Link {
    pub fn cost_of(&self, router: usize) -> Option<u64> {
        self.ends.iter().find(|end| end.0 == router).map(|end| end.1)
    }
}

impl Network {
    /// Point-to-point links as `(area, one end, the other, cost)`, and a loopback on each router.
    pub fn of(links: &[(usize, usize, usize, u64)]) -> Self {
        let link =
            |&(area, a, b, cost)| Link { area, kind: LinkKind::Numbered, ends: vec![(a, cost), (b, cost)] };
        let mut network = Self {
            routers: links.iter().map(|it| it.1.max(it.2) + 1).max().unwrap(),
            areas: vec![AreaKind::Normal; links.iter().map(|it| it.0 + 1).max().unwrap()],
            links: links.iter().map(link).collect(),
            stubs: Vec::new(),
            externals: Vec::new(),
            preference: Preference::NonBackbone,
        };
        network.add_loopbacks();
        network
    }

    pub fn add_loopbacks(&mut self) {
        for router in 0..self.routers {
            let area = *self.areas_of(router).first().unwrap();
            self.stubs.push(Stub { router, area, prefix: loopback(router), metric: 0 });
        }
    }

    pub fn areas_of(&self, router: usize) -> BTreeSet<usize> {
        self.links.iter().filter(|link| link.cost_of(router).is_some()).map(|link| link.area).collect()
    }

    pub fn is_border(&self, router: usize) -> bool {
        let areas = self.areas_of(router);
        areas.len() > 1 && areas.contains(&0)
    }

    pub fn borders_of(&self, area: usize) -> Vec<usize> {
        (0..self.routers).filter(|&it| self.is_border(it) && self.areas_of(it).contains(&area)).collect()
    }

    pub fn hops(&self, router: usize) -> Vec<Hop> {
        let links = self.links.iter().enumerate().filter(|(_, link)| link.cost_of(router).is_some());
        links
            .flat_map(|(at, link)| link.ends.iter().map(move |end| (at, end.0)))
            .filter(|hop| hop.1 != router)
            .collect()
    }

    /// The stubs, and the network of each numbered link at each of its routers.
    pub fn all_stubs(&self) -> Vec<Stub> {
        let links = self.links.iter().enumerate().filter(|(_, link)| link.kind != LinkKind::Unnumbered);
        let subnets = links.flat_map(|(at, link)| {
            link.ends.iter().map(move |&(router, metric)| Stub {
                router,
                area: link.area,
                prefix: subnet(at),
                metric,
            })
        });
        self.stubs.iter().copied().chain(subnets).collect()
    }
}
