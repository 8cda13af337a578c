//! The LSAs of a made-up network, as they are sent (RFC 2328 appendix A.4).

use std::net::Ipv4Addr;

pub const HEADER_BYTES: usize = 20;
/// The E option.
pub const OPTIONS: u8 = 2;
const FIRST_SEQUENCE: u32 = 0x8000_0001;

/// A point-to-point link: the neighbour, the interface's address or index, and the cost.
pub type Link = (Ipv4Addr, Ipv4Addr, u16);

/// The router-LSA of a boundary router with `links` and a loopback.
pub fn router(id: Ipv4Addr, version: u32, links: &[Link]) -> Vec<u8> {
    let mut body = [[2, 0], (links.len() as u16 + 1).to_be_bytes()].concat();
    let entries =
        links.iter().map(|&(to, data, cost)| (to, data, 1, cost)).chain([(id, Ipv4Addr::BROADCAST, 3, 0)]);
    for (to, data, kind, cost) in entries {
        body.extend([&to.octets()[..], &data.octets(), &[kind, 0], &cost.to_be_bytes()].concat());
    }
    lsa(1, id, id, version, &body)
}

/// An AS-external-LSA of type 1 for a /24.
pub fn external(network: Ipv4Addr, router: Ipv4Addr, version: u32, metric: u32) -> Vec<u8> {
    lsa(5, network, router, version, &[[255, 255, 255, 0], metric.to_be_bytes(), [0; 4], [0; 4]].concat())
}

fn lsa(kind: u8, id: Ipv4Addr, router: Ipv4Addr, version: u32, body: &[u8]) -> Vec<u8> {
    let (sequence, length) =
        ((FIRST_SEQUENCE + version).to_be_bytes(), ((HEADER_BYTES + body.len()) as u16).to_be_bytes());
    let mut lsa =
        [&[0, 1, OPTIONS, kind][..], &id.octets(), &router.octets(), &sequence, &[0, 0], &length, body]
            .concat();
    // Fletcher's checksum covers all but the age (RFC 905 annex B).
    let (sum, weighted) = lsa[2..]
        .iter()
        .fold((0, 0), |(a, b), &byte| ((a + i64::from(byte)) % 255, (a + b + i64::from(byte)) % 255));
    let first = ((lsa.len() as i64 - 17) * sum - weighted - 1).rem_euclid(255) + 1;
    (lsa[16], lsa[17]) = (first as u8, ((-sum - first - 1).rem_euclid(255) + 1) as u8);
    lsa
}
