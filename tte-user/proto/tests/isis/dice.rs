//! Random PDUs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::topology::{LabelRange, Sid};
use tte_core::units::Rate;
use tte_proto::isis::packet::*;
use tte_proto::isis::{Level, NodeId};

use super::build::{node, system};

/// Makes values that fit their fields, about a handful of routers.
pub struct Dice(pub ChaCha8Rng);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub fn some<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.0.random::<bool>().then(|| make(self))
    }

    pub fn list<T>(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.0.random_range(0..=most)).map(|_| make(self)).collect()
    }

    pub fn bits(&mut self, bits: u32) -> u32 {
        self.0.random::<u32>() >> (32 - bits)
    }

    fn flag(&mut self) -> bool {
        self.0.random()
    }

    pub fn node(&mut self) -> NodeId {
        NodeId { pseudonode: u8::from(self.bits(3) == 0), ..node(self.bits(2) as u8) }
    }

    /// Of five digits, which a float holds.
    fn rate(&mut self) -> Option<Rate> {
        self.some(|dice| Rate::from_bps(8 * u64::from(dice.bits(16)) * 10u64.pow(dice.bits(3))))
    }

    fn address(&mut self, ipv6: bool) -> IpAddr {
        if ipv6 {
            Ipv6Addr::from_bits(self.0.random()).into()
        } else {
            Ipv4Addr::from_bits(self.0.random()).into()
        }
    }

    fn network(&mut self, ipv6: bool) -> IpNet {
        IpNet::new(self.address(ipv6), self.0.random_range(0..=if ipv6 { 128 } else { 32 })).unwrap().trunc()
    }

    fn sid(&mut self) -> Sid {
        if self.flag() { Sid::Label(self.bits(20)) } else { Sid::Index(self.bits(32)) }
    }

    fn end(&mut self) -> EndSid {
        EndSid { sid: Ipv6Addr::from_bits(self.0.random()), behavior: self.bits(5) as u16 }
    }

    fn load(&mut self) -> PortLoad {
        PortLoad { max_bandwidth: self.rate(), utilized_bandwidth: self.rate() }
    }

    fn prefix(&mut self, ipv6: bool) -> Prefix {
        let sids = self.list(2, |dice| PrefixSid {
            sid: dice.sid(),
            algorithm: dice.bits(1) as u8,
            readvertised: dice.flag(),
            node: dice.flag(),
            no_php: dice.flag(),
            explicit_null: dice.flag(),
        });
        Prefix {
            prefix: self.network(ipv6),
            metric: self.bits(32),
            down: self.flag(),
            external: ipv6 && self.flag(),
            sids,
        }
    }

    fn neighbor(&mut self) -> Neighbor {
        let (ipv6, on_lan) = (self.flag(), self.some(|dice| dice.node().system));
        let attributes = LinkAttributes {
            ids: self.some(|dice| LinkIds { local: dice.bits(2), remote: dice.bits(32) }),
            local_addresses: self.list(2, |dice| dice.address(ipv6)),
            remote_addresses: self.list(1, |dice| dice.address(ipv6)),
            te_metric: self.some(|dice| dice.bits(24)),
            max_bandwidth: self.rate(),
            residual_bandwidth: self.rate(),
            available_bandwidth: self.rate(),
            utilized_bandwidth: self.rate(),
            adjacency_sids: self.list(2, |d| AdjacencySid {
                sid: d.sid(),
                neighbor: on_lan,
                ipv6,
                set: d.flag(),
            }),
            end_x_sids: self.list(1, |d| EndXSid {
                end: d.end(),
                neighbor: on_lan,
                algorithm: d.bits(1) as u8,
            }),
            port: self.some(|dice| PortInformation { port: dice.bits(2), load: dice.load() }),
        };
        Neighbor { id: self.node(), metric: self.bits(24), attributes }
    }

    fn entry(&mut self) -> LspEntry {
        let id = self.node().fragment(u8::from(self.bits(2) == 0));
        LspEntry { lifetime: 1 + self.bits(15) as u16, id, sequence: self.bits(32), checksum: 0 }
    }

    pub fn tlv(&mut self) -> Tlv {
        let topology = 2 * self.bits(1) as u16;
        match self.0.random_range(0..17) {
            0 => Tlv::Areas(self.list(3, |dice| dice.list(13, |dice| dice.0.random()))),
            1 => Tlv::NarrowNeighbors(self.list(4, |dice| super::build::neighbor(dice.node(), dice.bits(6)))),
            2 => Tlv::LspEntries(self.list(15, Self::entry)),
            3..6 => Tlv::Neighbors { topology, entries: self.list(1, Self::neighbor) },
            6 => Tlv::NeighborAttributes { topology, entries: self.list(1, Self::neighbor) },
            7 => Tlv::Alias(self.node().system),
            8 => {
                let locator = |dice: &mut Self| Locator {
                    prefix: dice.network(true),
                    metric: dice.bits(32),
                    down: dice.flag(),
                    algorithm: dice.bits(1) as u8,
                    sids: dice.list(2, Self::end),
                };
                Tlv::Locators { topology, entries: self.list(2, locator) }
            }
            9 => {
                let external = self.flag();
                let narrow =
                    |d: &mut Self| Prefix { metric: d.bits(6), external, sids: vec![], ..d.prefix(false) };
                Tlv::NarrowPrefixes { external, entries: self.list(4, narrow) }
            }
            10 => Tlv::Ipv4Prefixes { topology, entries: self.list(4, |dice| dice.prefix(false)) },
            11 => Tlv::Ipv6Prefixes { topology, entries: self.list(4, |dice| dice.prefix(true)) },
            12 => Tlv::Hostname(self.list(255, |dice| dice.0.random())),
            13 => Tlv::Topologies(vec![MultiTopology { id: topology, overload: self.flag() }]),
            14 => Tlv::Capability(Capability {
                router_id: self.bits(32).into(),
                leaked: self.flag(),
                global_block: self.list(2, |dice| LabelRange { first: dice.bits(20), size: dice.bits(24) }),
            }),
            15 => Tlv::Port(PortRelationship {
                neighbor: self.node(),
                port: LinkIds { local: self.bits(2), remote: self.bits(32) },
                members: self.list(PortRelationship::MAX_MEMBERS, |dice| dice.bits(3)),
                load: self.load(),
            }),
            _ => Tlv::Unknown { code: 250, value: self.list(255, |dice| dice.0.random()) },
        }
    }

    pub fn lsp(&mut self, tlvs: Vec<Tlv>) -> Pdu {
        let (level, entry) = (if self.flag() { Level::One } else { Level::Two }, self.entry());
        Pdu::Lsp(Lsp {
            level,
            entry,
            overload: self.flag(),
            attached: self.flag(),
            level_two_router: self.flag(),
            tlvs,
        })
    }

    pub fn pdu(&mut self) -> Pdu {
        let (level, tlvs) = (if self.flag() { Level::One } else { Level::Two }, self.list(6, Self::tlv));
        match self.bits(2) {
            0 => {
                let lan =
                    self.some(|dice| Circuit::Lan { level, priority: dice.bits(7) as u8, lan: dice.node() });
                let circuit = lan.unwrap_or(Circuit::PointToPoint { local_id: 1 });
                let holding_time = self.0.random();
                Pdu::Hello(Hello { circuit, levels: level.into(), source: system(1), holding_time, tlvs })
            }
            1 => {
                let range = self.some(|dice| dice.entry().id..=node(9).fragment(0));
                Pdu::Snp(Snp { level, source: self.node(), range, tlvs })
            }
            _ => self.lsp(tlvs),
        }
    }
}
