//! Five routers with segments of both kinds.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use tte_core::topology::*;
use tte_core::units::{Rate, RouterId};

/// Two routers, the metric, and the capacity in Mbit/s. The link 1-4 is the one to protect.
pub const CABLES: [(u8, u8, u32, u64); 6] = [
    (1, 4, 10, 100),
    (1, 2, 10, 1000),
    (2, 4, 10, 100),
    (1, 3, 15, 1000),
    (3, 5, 10, 1000),
    (5, 4, 10, 1000),
];

fn sid(router: u8, function: u8) -> Ipv6Addr {
    [0xfc00, router.into(), 0, 0, 0, 0, 0, function.into()].into()
}

/// Router N has 10.255.0.N and the label 16000 + N, and reaches router M by the label 100 N + M.
pub fn topology(cables: &[(u8, u8, u32, u64)], numbered: bool) -> Topology {
    let mut topology = Topology::default();
    let address = |a, b, host| IpAddr::from([10, a, b, host]);
    for number in 1..=5 {
        let node =
            PrefixSid { sid: Sid::Index(number.into()), node: true, no_php: false, explicit_null: false };
        let own = cables.iter().filter(|it| it.0 == number || it.1 == number);
        let subnets = own.map(|&(a, b, metric, _)| Reach {
            prefix: IpNet::new_assert(address(a, b, 0), 30),
            metric,
            sid: None,
        });
        let host = Reach { prefix: address(255, 0, number).into(), metric: 0, sid: Some(node) };
        let (prefix, exit) = (ipnet::Ipv6Net::new_assert(sid(number, 0), 32), Some(sid(number, 0xdd)));
        topology.add_router(Router {
            addresses: vec![address(255, 0, number)],
            prefixes: subnets.chain([host]).collect(),
            srgb: vec![LabelRange { first: 16_000, size: 100 }],
            locators: vec![Locator {
                prefix,
                metric: 0,
                end_sids: vec![sid(number, 0xee)],
                ipv4_exit: exit,
                ipv6_exit: exit,
            }],
            ..Router::new(number.to_string())
        });
    }
    for &(a, b, metric, mbps) in cables {
        for (from, to, near, far) in [(a, b, 1, 2), (b, a, 2, 1)] {
            let port = Port { router: id(from), id: None, capacity: Rate::from_mbps(mbps), load: None };
            let edge = Edge {
                port: Some(topology.add_port(port)),
                local_addresses: numbered.then(|| address(a, b, near)).into_iter().collect(),
                remote_addresses: numbered.then(|| address(a, b, far)).into_iter().collect(),
                adjacency_sid: Some(Sid::Label(100 * u32::from(from) + u32::from(to))),
                end_x_sid: Some(sid(from, to)),
                ..Edge::new(id(from), id(to), metric)
            };
            topology.add_edge(edge);
        }
    }
    topology
}

pub fn id(number: u8) -> RouterId {
    RouterId(u32::from(number) - 1)
}
