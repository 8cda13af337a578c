//! A BGP session, the rules of FlowSpec, and the topology of BGP-LS.

use strum::VariantArray;
use tte_core::bgp::{PathRib, PathUpdate, in_order_of_preference};
use tte_core::config::{CodePoints, ConfiguredRule};
use tte_core::rules::{Rule, UnixTime, ranking};
use tte_proto::bgp::flowspec::{Announcement, encode};
use tte_proto::bgp::link_state::View;
use tte_proto::bgp::{Family, State};

use super::isis::survey;
use crate::builders::bgp::bytes::*;
use crate::builders::bgp::rig::{ASN, FAMILIES, ITS_ID, Rig, last_notification};
use crate::{Target, parts};

pub const SESSION: Target = Target { name: "bgp", run: session, seeds: sessions };
pub const PATHS: Target = Target { name: "bgp-paths", run: paths, seeds: path_updates };
pub const FLOWSPEC: Target = Target { name: "flowspec", run: flowspec, seeds: rules };
pub const LINK_STATE: Target = Target { name: "bgp-ls", run: link_state, seeds: records };

const HEADER_BYTES: usize = 18;

/// Each part is the type and the body of a message. The whole is also tried as a stream.
fn session(input: &[u8]) -> bool {
    Rig::trusting().hear(input);
    let mut rig = Rig::connected(|it| (it.validate, it.max_rules, it.max_routes) = (true, 3, 5));
    for (&kind, body) in parts::split(input).iter().filter_map(|part| part.split_first()) {
        last_notification(&rig.hear(&message(kind, body)).wait(1).said());
    }
    let is_up = rig.peer.state() == State::Established;
    assert!(is_up || rig.verdicts().is_empty(), "rules outlive their session");
    use_rules(&rig.rules());
    is_up
}

fn sessions() -> Vec<Vec<u8>> {
    let path = "40010100 40020a 0202 0000fdea 0000fdeb 400304 c0000202 40050400000064 800904 0a000007";
    let messages = [
        announce(IPV4_UNICAST, &prefix("10.9.0.0/16"), ""),
        announce(IPV6_UNICAST, &prefix("fd00::/16"), ""),
        message(2, &[sized16(&prefix("10.8.0.0/16")), sized16(&hex(path)), prefix("10.9.1.0/24")].concat()),
        withdraw(IPV4_FLOWSPEC, &rule_for("10.9.0.0/16", &[])),
        record(&Igp::BACKBONE.node(1), &[tlv(1026, b"one")]),
        message(5, &hex("0001 00 85")),
        message(3, &hex("0602 03 627965")),
    ];
    let rule = announce(IPV4_FLOWSPEC, &rule_for("10.9.0.0/16", &[]), DISCARD);
    let script = |last| [open(ASN, 30, ITS_ID, &FAMILIES), keepalive(), rule.clone(), last];
    messages.map(|last| parts::join(script(last).iter().map(|it| &it[HEADER_BYTES..]))).into()
}

/// Each part is the body of an UPDATE, in a session with ADD-PATH.
fn paths(input: &[u8]) -> bool {
    let (mut rig, mut rib, mut routes) = (Rig::taking_paths(SENDS_PATHS), PathRib::default(), Vec::new());
    parts::split(input).iter().for_each(|body| _ = rig.hear(&message(2, body)));
    let updates = rig.peer.take_paths();
    assert_eq!(updates.last() == Some(&PathUpdate::Closed), rig.peer.state() != State::Established);
    for update in updates {
        match update {
            PathUpdate::Announced(attributes, reached) => {
                rib.announce(attributes, &reached);
                routes.extend(reached);
            }
            PathUpdate::Withdrawn(withdrawn) => withdrawn.into_iter().for_each(|route| rib.withdraw(route)),
            PathUpdate::Opened { .. } | PathUpdate::Closed => {}
        }
    }
    for &route in &routes {
        assert_eq!(route.0, route.0.trunc(), "no flow would match it");
        in_order_of_preference(rib.paths_of(route.0));
        rib.withdraw(route);
    }
    assert!(rib.is_empty() && rib.next_hops().next().is_none(), "a path outlives its withdrawal");
    !routes.is_empty()
}

fn path_updates() -> Vec<Vec<u8>> {
    let more = hex("800404 00000005  c00804 ffff0000  c0200c 0000fde9 00000001 00000002  800904 0a000007");
    let seed = |(family, prefix, next_hop): (AfiSafi, &str, &str)| {
        let [first, second] = [1, 2].map(|id| nlri(prefix.parse().unwrap(), Some(id)));
        let announcement = unicast(
            family,
            next_hop.parse().unwrap(),
            &[64500, 64501],
            &[&first[..], &second].concat(),
            &more,
        );
        parts::join([announcement, withdraw(family, &first)].iter().map(|it| &it[HEADER_BYTES + 1..]))
    };
    let all = [
        (IPV4_UNICAST, "10.9.0.0/16", "192.0.2.1"),
        (IPV4_UNICAST, "10.9.0.0/17", "fe80::1"),
        (IPV6_UNICAST, "fd00::/16", "2001:db8::1"),
    ];
    all.map(seed).into()
}

fn use_rules(rules: &[Rule]) {
    const NOW: UnixTime = UnixTime(1_900_000_000);
    ranking(rules);
    for rule in rules {
        let _ = format!("{} {}", rule.filter, rule.actions);
        assert!(rule.next_change(NOW).is_none_or(|change| change > NOW), "the daemon would spin");
        let _ = Announcement::of(rule, Family::VARIANTS, &[], CodePoints::default());
    }
}

/// The parts are the components of a rule, and its extended communities. They are tried in each family.
fn flowspec(input: &[u8]) -> bool {
    let (parts, mut is_taken) = (parts::split(input), false);
    let (components, length) = (parts[0], parts[0].len() as u16);
    let communities = parts.get(1).map_or(Vec::new(), |all| attribute(0xc0, 16, all));
    let version_1 = [&(0xf000 | length).to_be_bytes()[..], components].concat();
    // Version 2 has the order, an identifier and a type before them.
    let (head, rest) = components.split_at_checked(10).unwrap_or_default();
    let version_2 = sized16(&[head, &sized16(rest.get(2..).unwrap_or_default())].concat());
    for family in [IPV4_FLOWSPEC, IPV6_FLOWSPEC, IPV4_FLOWSPEC_V2, (2, 241), (6, 241)] {
        let nlri = if family.1 == IPV4_FLOWSPEC.1 { &version_1 } else { &version_2 };
        let mut rig = Rig::connected(|_| {});
        rig.hear(&open(ASN, 30, ITS_ID, &[family])).hear(&keepalive());
        let rules = rig.hear(&update(&[reach(family, nlri), hex(INTERNAL), communities.clone()])).rules();
        use_rules(&rules);
        is_taken |= !rules.is_empty();
    }
    is_taken
}

fn rules() -> Vec<Vec<u8>> {
    let seed = |(family, keys): (Family, &str)| {
        let rule = &ConfiguredRule::parse_all(format!("[[rule]]\n{keys}").as_bytes(), "f").unwrap()[0];
        let rule = rule.during(UnixTime(1_900_000_000)..UnixTime(1_900_600_000));
        let nlri = encode(family, &rule, CodePoints::default()).unwrap();
        let length_bytes = if rule.order.is_some() { 2 } else { 1 };
        parts::join([
            nlri[length_bytes..].to_vec(),
            hex("8006 0000 47f42400  8009 0000 0000000a  8007 0000 00000001"),
        ])
    };
    let &[v4, v6, v4_v2, v6_v2, l2] = Family::VARIANTS.first_chunk().unwrap();
    let all = [
        (v4, "destination = '10.9.0.0/16'\nprotocol = 'tcp'\nport = '80, 8000-8080'\ntcp-flags = 'syn !ack'"),
        (v4, "source = '10.0.0.0/8'\nfragment = 'first'\nwhen = 'weekdays 18:00-23:00'"),
        (v6, "destination = 'fd00::/16'\nflow-label = 7\nicmp-type = 128\nlength = '>400'"),
        (v4_v2, "order = 1\nsource = '10.0.0.0/8'\ndscp = 'ef'\nwhen = 'weekends'"),
        (v6_v2, "order = 2\nsource = 'fd00::/16'\nsource-port = 53"),
        (l2, "order = 3\nvlan = 9\nsource-mac = '02:00:00:00:00:01'\ndestination = '10.9.0.0/16'"),
    ];
    all.map(seed).into()
}

/// The parts are, by turns, the NLRI of a record and the TLVs of its attribute.
fn link_state(input: &[u8]) -> bool {
    let (mut rig, parts) = (Rig::trusting(), parts::split(input));
    for [nlri, tlvs] in parts.as_chunks().0 {
        rig.hear(&record(nlri, &[tlvs.to_vec()]));
    }
    let (learnt, _) = View::default().learn(rig.peer.rib().records());
    survey(&learnt);
    learnt.topology.edges().len() > 0
}

fn records() -> Vec<Vec<u8>> {
    let network = |igp: Igp| {
        let node =
            [tlv(1026, b"one"), tlv(263, &[0, 2]), tlv(1034, &hex("8000 001f40 0489 0003 003e80"))].concat();
        let link =
            [link_metric(1), bandwidths(9.0, 1.0), tlv(1106, &[0; 22]), tlv(1099, &hex("30000000 003a98"))];
        let prefix = [prefix_metric(1), tlv(1158, &[0; 8]), tlv(1162, &[0; 8])].concat();
        let records = [
            [igp.node(1), node],
            [igp.node(2), tlv(1024, &[0])],
            [igp.link(1, 2, [1; 4], [2; 4]), link.concat()],
            [igp.link(2, 1, [2; 4], [1; 4]), link_metric(2)],
            [igp.prefix(1, "fd00::/16", 4), prefix.clone()],
            [igp.prefix(2, "10.9.0.0/16", 1), prefix],
        ];
        parts::join(records.as_flattened())
    };
    vec![network(Igp::BACKBONE), network(Igp::LEVEL_2)]
}
