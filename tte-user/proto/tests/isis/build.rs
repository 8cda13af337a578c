//! Short ways to write PDUs. Routers are numbered.

use std::time::Duration;

use strum::VariantArray;
use tte_core::config::{Algorithm, Key, KeyUse, Secret};
use tte_core::units::{Rate, Time};
use tte_proto::isis::packet::{Codec, LinkAttributes, Lsp, LspEntry, Neighbor, Pdu, PortLoad, Prefix, Tlv};
use tte_proto::isis::{Level, NodeId, SystemId};

pub fn system(number: u8) -> SystemId {
    SystemId([0, 0, 0, 0, 0, number])
}

pub fn node(number: u8) -> NodeId {
    NodeId::router(system(number))
}

pub fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

/// The first copy of fragment zero, at level 2.
pub fn lsp(node: NodeId, tlvs: Vec<Tlv>) -> Lsp {
    let entry = LspEntry { lifetime: 1200, id: node.fragment(0), sequence: 1, checksum: 0 };
    Lsp { level: Level::Two, entry, overload: false, attached: false, level_two_router: true, tlvs }
}

pub fn with_entry(mut lsp: Lsp, change: impl FnOnce(&mut LspEntry)) -> Lsp {
    change(&mut lsp.entry);
    lsp
}

pub fn bytes(lsp: Lsp) -> Vec<u8> {
    Codec::default().encode(&Pdu::Lsp(lsp)).unwrap()
}

pub fn neighbor(id: NodeId, metric: u32) -> Neighbor {
    Neighbor { id, metric, ..Neighbor::default() }
}

pub fn link(id: NodeId, metric: u32) -> Tlv {
    described_link(id, metric, LinkAttributes::default())
}

pub fn described_link(id: NodeId, metric: u32, attributes: LinkAttributes) -> Tlv {
    Tlv::Neighbors { topology: 0, entries: vec![Neighbor { id, metric, attributes }] }
}

pub fn prefix(text: &str) -> Prefix {
    Prefix { prefix: text.parse().unwrap(), metric: 10, ..Prefix::default() }
}

pub fn prefixes(text: &str) -> Tlv {
    Tlv::Ipv4Prefixes { topology: 0, entries: vec![prefix(text)] }
}

/// The draft's port d: 20 of 50 Gbit/s.
pub const PORT_D: PortLoad = PortLoad {
    max_bandwidth: Some(Rate::from_mbps(50_000)),
    utilized_bandwidth: Some(Rate::from_mbps(20_000)),
};

pub fn keyed(algorithm: Algorithm, secret: &str) -> Codec {
    let key = Key { algorithm, secret: Secret::new(secret), id: 7, uses: KeyUse::VARIANTS.into() };
    Codec { keys: vec![key], ..Codec::default() }
}
