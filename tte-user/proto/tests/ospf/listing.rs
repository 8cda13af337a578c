//! From the daemons' text to the topology.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::backups::{IgpBackups, Surroundings};
use tte_core::ospf::{self, Body, LsaKind, Version};
use tte_core::topology::{Edge, Learnt, Sid};
use tte_core::units::{Rate, Time};
use tte_proto::ospf::AdjacencyLabels;

use crate::{OSPF6D_10, OSPFD_8, OSPFD_10, mirror_of, router};

fn learn(listings: &[(Version, &str)], labels: &str) -> Option<Learnt> {
    let mirrors: Vec<_> = listings
        .iter()
        .map(|&(version, text)| mirror_of(version, text, &AdjacencyLabels::read(labels)))
        .collect();
    let databases: Vec<_> = mirrors.iter().map(|it| it.database()).collect::<Option<_>>()?;
    let (learnt, own) = ospf::learn(&databases, &[], Time::ZERO);
    IgpBackups::of(&learnt, own).table(&Surroundings::default());
    Some(learnt)
}

fn edge(learnt: &Learnt, from: u8, to: u8) -> &Edge {
    let [from, to] = [from, to].map(|number| learnt.topology.find(&router(number).to_string()).unwrap());
    learnt.topology.edges().find(|(_, edge)| (edge.from, edge.to) == (from, to)).unwrap().1
}

/// The prefixes of each area, with the routers that they lead to.
fn routes(learnt: &Learnt) -> Vec<String> {
    let of_area = learnt.areas.iter().flat_map(|area| {
        area.destinations.iter().map(|(prefix, destination)| {
            let origins: Vec<_> =
                destination.origins.iter().map(|it| &*area.topology.router(it.router).id).collect();
            format!("{} {prefix} {}", area.area.unwrap(), origins.join(", "))
        })
    });
    of_area.collect()
}

#[test]
fn both_releases_give_the_same_routes_capacities_and_segments() {
    let labels = r#"{"srNodes": [{"routerID": "10.255.0.2", "extendedLink": [{"prefix": "10.2.3.1/32", "sid": 15002}]}]}"#;
    for listings in [OSPFD_8, OSPFD_10] {
        let learnt = learn(&[(Version::V2, listings), (Version::V3, OSPF6D_10)], labels).unwrap();
        let routes = routes(&learnt);
        for expected in [
            "0.0.0.0 10.1.2.0/24 10.1.2.2 of 10.255.0.2",
            "0.0.0.0 10.2.3.0/30 10.255.0.2, 10.255.0.3",
            "0.0.0.0 172.16.2.0/24 10.255.0.2",
            "0.0.0.1 172.16.4.0/24 10.255.0.4",
            "0.0.0.0 fd00:12::/64 10.1.2.2 of 10.255.0.2",
            "0.0.0.0 fd02::/48 10.255.0.2",
            "0.0.0.1 fd04::/48 10.255.0.4",
        ] {
            assert!(routes.iter().any(|it| it == expected), "{expected} is not in {routes:#?}");
        }
        let (numbered, unnumbered) = (edge(&learnt, 2, 3), edge(&learnt, 1, 3));
        let port = learnt.topology.port(numbered.port.unwrap());
        assert_eq!((port.capacity, port.load), (Rate::from_mbps(10_000), Some(Rate::from_bps(9_876_560))));
        assert!(matches!(numbered.adjacency_sid, Some(Sid::Label(15_000..15_004))), "{numbered:?}");
        assert_eq!((unnumbered.local_id, unnumbered.port.is_some()), (Some(3), true));
        let second = learnt.topology.router(numbered.from);
        let sid = second.node_sid().unwrap();
        assert_eq!((second.label_for(sid.sid), sid.explicit_null), (Some(16_002), true));
    }
}

#[test]
fn a_forwarding_address_of_ospfv3_is_read() {
    let listings =
        OSPF6D_10.replace("Prefix: fd02::/48\n", "Prefix: fd02::/48\n     Forwarding-Address: fd00:ff::3\n");
    assert!(
        routes(&learn(&[(Version::V3, &listings)], "").unwrap())
            .contains(&"0.0.0.0 fd02::/48 10.255.0.3".into())
    );
}

#[test]
fn an_odd_lsa_or_link_costs_only_itself() {
    let whole = mirror_of(Version::V2, OSPFD_10, &AdjacencyLabels::default());
    let odd = OSPFD_10
        .replace("Network Mask: 255.255.255.252", "Network Mask: 255.0.255.0")
        .replace("Metric Type: 1", "Metric Type: x");
    let odd = mirror_of(Version::V2, &odd, &AdjacencyLabels::default());
    let [whole, odd] = [&whole, &odd].map(|it| it.database().unwrap());
    assert_eq!(odd.lsas.len(), whole.lsas.len() - 1);
    let links =
        |(_, body): (_, &Body)| if let Body::Router(lsa) = body { lsa.links.clone() } else { Vec::new() };
    assert!(odd.of_kind(LsaKind::Router).map(links).eq(whole.of_kind(LsaKind::Router).map(links)));
}

#[test]
fn listings_with_lines_lost_or_moved_never_panic() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut read = 0;
    for (version, listings) in [(Version::V2, OSPFD_10), (Version::V3, OSPF6D_10)].repeat(100) {
        let mut lines: Vec<_> = listings.lines().collect();
        for _ in 0..rng.random_range(1..20) {
            let (from, to) = (rng.random_range(0..lines.len()), rng.random_range(0..lines.len()));
            lines[to] = lines[from];
        }
        read += usize::from(learn(&[(version, &lines.join("\n"))], "").is_some());
    }
    assert!(read > 100, "{read}");
}

#[test]
fn an_external_default_of_ospfv3_is_read_without_its_length() {
    let listings = OSPF6D_10.replace("Prefix: fd02::/48\n", "Prefix: ::\n");
    let routes = routes(&learn(&[(Version::V3, &listings)], "").unwrap());
    assert!(routes.iter().any(|it| it.starts_with("0.0.0.0 ::/0 ")), "{routes:?}");
}

#[test]
fn a_router_lsa_with_metrics_for_other_topologies_is_not_believed() {
    let count = |listings: &str| {
        let mirror = mirror_of(Version::V2, listings, &AdjacencyLabels::default());
        mirror.database().unwrap().of_kind(LsaKind::Router).count()
    };
    assert_eq!(count(&OSPFD_10.replacen("Length: 72", "Length: 76", 1)), count(OSPFD_10) - 1);
}
