//! Capacities, loads and segments, from ospfd's listing of opaque LSAs.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use serde::Deserialize;
use tte_core::ospf::{Interface, LinkAttributes, Opaque};
use tte_core::topology::{LabelRange, PrefixSid, Sid};

use super::text::Text;
use super::{Query, Scope};
use crate::wire;

/// RFC 7684 section 2.1.
const NODE: u32 = 0x40;
/// RFC 8665 section 5.
const NO_PHP: u32 = 0x40;
const EXPLICIT_NULL: u32 = 0x10;
/// The segment stands for several adjacencies (RFC 8665 section 6.1).
const GROUP: u32 = 0x10;
/// What FRR 8 prints in place of an adjacency segment that is a label.
const UNPRINTED: &str = "Wrong Adjacency SID TLV size";

/// The adjacency labels in ospfd's database for Segment Routing, by router and interface address.
#[derive(Clone, Debug, Default)]
pub struct AdjacencyLabels(BTreeMap<(Ipv4Addr, IpAddr), u32>);

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SegmentDatabase {
    sr_nodes: Vec<Node>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Node {
    #[serde(rename = "routerID")]
    router: Ipv4Addr,
    #[serde(default)]
    extended_link: Vec<Adjacency>,
}

#[derive(Deserialize)]
struct Adjacency {
    prefix: IpNet,
    sid: u32,
}

impl AdjacencyLabels {
    /// The command that gives the labels which the `listing` for `query` lacks, if it lacks any.
    pub fn command(query: &Query, listing: &str) -> Option<String> {
        listing.contains(UNPRINTED).then(|| match query.scope {
            Scope::Router(router) => {
                format!("show ip ospf database segment-routing adv-router {router} json")
            }
            _ => "show ip ospf database segment-routing json".to_owned(),
        })
    }

    /// There are none unless this router runs Segment Routing, and the answer is then not JSON.
    pub fn read(answer: &str) -> Self {
        let nodes = serde_json::from_str::<SegmentDatabase>(answer).unwrap_or_default().sr_nodes;
        let links = nodes.iter().flat_map(|node| node.extended_link.iter().map(|link| (node.router, link)));
        // Each link has a label and then a backup label, and 0 for one that it lacks.
        let links: Vec<_> = links.filter(|(_, link)| link.sid != 0).collect();
        Self(links.into_iter().rev().map(|(router, link)| ((router, link.prefix.addr()), link.sid)).collect())
    }
}

pub(super) fn read(router: Ipv4Addr, lsa: Text<'_>, labels: &AdjacencyLabels) -> Opaque {
    let range = |text: Text<'_>| {
        Some(LabelRange { size: text.value("Range Size =")?, first: text.value("SID Label =")? })
    };
    let extended = lsa.sections("Extended Link TLV:").filter_map(|link| extended_link(router, link, labels));
    Opaque {
        srgb: lsa.sections("Global Range TLV:").filter_map(range).collect(),
        prefix_sids: lsa.sections("Extended Prefix TLV:").filter_map(prefix_sid).collect(),
        links: lsa.sections(" Link: ").filter_map(te_link).chain(extended).collect(),
    }
}

fn te_link(link: Text<'_>) -> Option<LinkAttributes> {
    let rate = |label| wire::bandwidth(link.value(label)?);
    let address = link.after("Local Interface IP Address").and_then(|addresses| addresses.value("#0:"));
    let capacity = rate("Maximum Bandwidth:");
    Some(LinkAttributes {
        link_id: link.value("Link-ID:")?,
        interface: address
            .map(Interface::of_link_data)
            .or(link.after("Link Local").and_then(|id| id.value("ID:")).map(Interface::Index)),
        te_metric: link.value("Traffic Engineering Metric:"),
        capacity,
        load: rate("Utilized Bandwidth:").or_else(|| Some(capacity? - rate("Available Bandwidth:")?)),
        adjacency_sid: None,
    })
}

fn extended_link(router: Ipv4Addr, link: Text<'_>, labels: &AdjacencyLabels) -> Option<LinkAttributes> {
    let data: Ipv4Addr = link.value("Link data:")?;
    let mut own = link
        .sections("  Adj-SID Sub-TLV:")
        .filter(|it| it.hex("Flags:").is_some_and(|flags| flags & GROUP == 0));
    let listed = || labels.0.get(&(router, data.into())).copied().map(Sid::Label);
    Some(LinkAttributes {
        link_id: link.value("Link ID:")?,
        interface: Some(Interface::of_link_data(data)),
        adjacency_sid: own.find_map(sid).or_else(listed),
        te_metric: None,
        capacity: None,
        load: None,
    })
}

fn prefix_sid(prefix: Text<'_>) -> Option<(IpNet, PrefixSid)> {
    let segment = prefix.sections("Prefix SID Sub-TLV:").find(|it| it.value("Algorithm:") == Some(0))?;
    let flags = segment.hex("Flags:")?;
    let (node, no_php, explicit_null) =
        (prefix.hex("Flags:")? & NODE != 0, flags & NO_PHP != 0, flags & EXPLICIT_NULL != 0);
    Some((prefix.value("Address:")?, PrefixSid { sid: sid(segment)?, node, no_php, explicit_null }))
}

fn sid(segment: Text<'_>) -> Option<Sid> {
    let own = Text(segment.0.split("Sub-TLV").next()?);
    own.value("Index:").map(Sid::Index).or(own.value("Label:").map(Sid::Label))
}
