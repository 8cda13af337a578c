//! ExaBGP's test messages decode to the values that it gives beside them.

use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use serde_json::{Value, json};
use strum::VariantArray;
use tte_core::config::CodePoints;
use tte_core::rules::{Condition, Field, Rule, Term, Test};
use tte_core::topology::Sid;
use tte_lab::shared_data;
use tte_proto::bgp::Family;
use tte_proto::bgp::flowspec::{self, FlowspecActions};
use tte_proto::bgp::link_state::{Attribute, Nlri, Node, Object, Protocol};
use tte_proto::bgp::packet::{self, Update};

use super::bytes::hex;

const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "push", "ack", "urgent", "ece", "cwr"];
const FRAGMENT: [&str; 4] = ["dont-fragment", "is-fragment", "first-fragment", "last-fragment"];

#[test]
fn every_vector_decodes_to_its_values() -> Result<()> {
    let Some(directory) = shared_data("bgp") else { return Ok(()) };
    let mut counts = [0, 0];
    for entry in fs::read_dir(directory)? {
        let text = fs::read_to_string(entry?.path())?;
        let [_, bytes, values] = text.lines().collect::<Vec<_>>()[..] else {
            panic!("not three lines: {text}")
        };
        let (bytes, values) = (hex(bytes), serde_json::from_str::<Value>(values)?);
        let body = if bytes.starts_with(&[0xff; 16]) { &bytes[19..] } else { &bytes };
        let context = packet::Context {
            families: Family::VARIANTS,
            add_path: &[],
            code_points: CodePoints::default(),
            four_octet_as: true,
            internal: true,
        };
        let update = Update::decode(body, &context).map_err(|error| anyhow!("{error}"))?;
        let expected = &values["neighbor"]["message"]["update"];
        let (attributes, route) = (&expected["attribute"], &only(only(&expected["announce"]))[0]);
        check_path(&update, attributes);
        let [(family, nlri)] = update.reached[..] else { panic!("not one route: {text}") };
        if family == Family::LinkState {
            check_identity(&Nlri::decode(nlri)?.context("it is of no use")?, route);
            check_attribute(&Attribute::decode(update.attributes.link_state)?, &attributes["bgp-ls"]);
        } else {
            check_filter(&flowspec::decode(family, nlri, CodePoints::default())?, route);
            let discards = attributes["extended-community"][0]["string"]
                .as_str()
                .is_some_and(|it| it.starts_with("rate-limit:0"));
            assert_eq!(FlowspecActions::read(&update.attributes)?.actions(&[])?.discard, discards);
        }
        counts[usize::from(family == Family::LinkState)] += 1;
    }
    assert!(counts[0] >= 5 && counts[1] >= 5, "{counts:?}");
    Ok(())
}

fn only(object: &Value) -> &Value {
    object.as_object().and_then(|object| object.values().next()).expect("it has a member")
}

fn check_path(update: &Update<'_>, expected: &Value) {
    let attributes = &update.attributes;
    assert_eq!(update.fault, None);
    assert_eq!(json!(attributes.local_preference), expected["local-preference"]);
    assert_eq!(json!(attributes.originator), expected["originator-id"]);
    assert_eq!(
        json!(Some(&attributes.path.numbers).filter(|it| !it.is_empty())),
        expected["as-path"]["0"]["value"]
    );
}

/// Writes each condition as ExaBGP does, and compares all of them.
fn check_filter(rule: &Rule, expected: &Value) {
    let mut written = json!({ "string": expected["string"] });
    for (field, condition) in &rule.filter.conditions {
        let (key, names): (_, &[&str]) = match field {
            Field::Destination => ("destination-ipv6", &[]),
            Field::Source => ("source-ipv6", &[]),
            Field::Protocol => ("next-header", &[]),
            Field::TcpFlags => ("tcp-flags", &TCP_FLAGS),
            Field::Fragment => ("fragment", &FRAGMENT),
            other => panic!("no vector has {other:?}"),
        };
        written[key] = match (condition, rule.filter.family) {
            (Condition::Pattern(it), Some(family)) => {
                json!([format!("{}/{}/{}", family.address(it.bits()), it.length(), it.offset())])
            }
            (Condition::Pattern(_), None) => Value::Null,
            (Condition::Terms(terms), _) => {
                let group =
                    |group: &[Term]| group.iter().map(|term| word(term, names)).collect::<Vec<_>>().join("&");
                terms.chunk_by(|_, next| next.and).map(group).collect()
            }
        };
    }
    assert_eq!(written, *expected);
}

fn word(term: &Term, names: &[&str]) -> String {
    let Test::Bits { not, all } = term.test else {
        return if (term.test, term.value) == (Test::EQUAL, 6) { "=tcp".into() } else { format!("{term:?}") };
    };
    let bits: Vec<_> = names
        .iter()
        .enumerate()
        .filter(|(bit, _)| term.value >> bit & 1 == 1)
        .map(|(_, name)| *name)
        .collect();
    format!("{}{}{}", if not { "!" } else { "" }, if all { "=" } else { "" }, bits.join("+"))
}

fn check_identity(nlri: &Nlri, expected: &Value) {
    let protocol = if expected["protocol-id"] == 2 { Protocol::IsisLevel2 } else { Protocol::Ospfv2 };
    assert_eq!((nlri.protocol, json!(nlri.instance)), (protocol, expected["l3-routing-topology"].clone()));
    let addresses = |key: &str| serde_json::from_value::<Vec<IpAddr>>(expected[key].clone()).unwrap();
    match &nlri.object {
        Object::Link(link) => {
            check_node(&nlri.node, &expected["local-node-descriptors"]);
            check_node(&link.remote, &expected["remote-node-descriptors"]);
            assert_eq!(link.local_addresses, addresses("interface-addresses"));
            assert_eq!(link.remote_addresses, addresses("neighbor-addresses"));
        }
        Object::Prefix(prefix) => {
            check_node(&nlri.node, &expected["node-descriptors"]);
            assert_eq!(json!(prefix.prefix), expected["ip-reach-prefix"]);
        }
        other => panic!("no vector has {other:?}"),
    }
}

fn check_node(node: &Node, descriptors: &Value) {
    let find = |key: &str| {
        descriptors.as_array().into_iter().flatten().find_map(|it| it.get(key)).unwrap_or(&Value::Null)
    };
    let id: Vec<_> =
        ["router-id", "designated-router-id"].iter().filter_map(|key| find(key).as_str()).collect();
    // ExaBGP writes a system ID without its dots.
    assert_eq!(if node.area.is_some() { node.id.clone() } else { node.id.replace('.', "") }, id.join("-"));
    assert_eq!([&json!(node.asn), &json!(node.area)], [find("autonomous-system"), find("ospf-area-id")]);
    assert_eq!(node.pseudonode, id.len() == 2);
}

fn check_attribute(attribute: &Attribute, expected: &Value) {
    assert_eq!(
        attribute.metric.map(u64::from),
        expected["igp-metric"].as_u64().or(expected["prefix-metric"].as_u64())
    );
    assert_eq!(
        attribute.max_bandwidth.map(|rate| rate.as_f64() / 8.0),
        expected["maximum-link-bandwidth"].as_f64()
    );
    let ids = attribute.link_ids.map(|(local, remote)| json!({ "local-id": local, "remote-id": remote }));
    assert_eq!(json!(ids), expected["link-local-remote-identifiers"]);
    assert_eq!(
        attribute.prefix_flags,
        expected.get("sr-prefix-attribute-flags").map(|flags| bits(flags, "XRN"))
    );
    let adjacency =
        |it: &Value| (bits(&it["flags"], "FBVLSP"), Sid::Label(it["sids"][0].as_u64().unwrap() as u32));
    let expected: Vec<_> = expected["sr-adjs"].as_array().into_iter().flatten().map(adjacency).collect();
    assert_eq!(attribute.sids.iter().map(|it| (it.flags, it.sid)).collect::<Vec<_>>(), expected);
}

/// The octet whose flags have these `names`, from the most significant.
fn bits(flags: &Value, names: &str) -> u8 {
    names.chars().zip((0..8).rev()).map(|(name, bit)| u8::from(flags[name.to_string()] == 1) << bit).sum()
}
