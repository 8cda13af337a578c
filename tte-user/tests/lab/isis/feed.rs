//! What tte learns from FRR, and when it trusts that.

use anyhow::{Context, Result, ensure};
use tte::api::Topology;
use tte_lab::{Tap, veth, wait_for};
use tte_proto::isis::packet::{Codec, Lsp, LspEntry, Pdu, Tlv};
use tte_proto::isis::{Level, frame};

use super::site::{A, D, SPEAK, dropped, links, pair};

const BOTH_LINKS: [&str; 4] = ["1 4 10", "1 4 20", "4 1 10", "4 1 20"];

fn has_prefix(topology: &Topology, prefix: &str) -> bool {
    topology.routers.iter().flat_map(|router| &router.prefixes).any(|known| known.to_string() == prefix)
}

#[test]
fn tte_follows_the_database_and_distrusts_it_while_the_router_is_gone() -> Result<()> {
    let (mut a, d) = pair(|config, _| config.interface("isis0", "isis hello-multiplier 5"))?;
    let tte = a.tte(SPEAK)?;
    let topology = tte.until_synchronised()?;
    assert_eq!(
        (links(&topology.links), topology.own.as_deref()),
        (BOTH_LINKS.map(String::from).into(), Some(A))
    );
    assert_eq!(topology.routers.iter().map(|router| &router.id).collect::<Vec<_>>(), [A, D]);
    let table = tte.0.ask(&["show", "topology"])?.success()?;
    assert!(table.contains("0000.0000.0004  d "), "{table}");
    let graph = tte.0.ask(&["show", "topology", "--dot"])?.success()?;
    assert!(graph.contains(&format!("\"{A}\" -> \"{D}\" [label=\"20")), "{graph}");

    // More prefixes than one fragment holds, and then too few for the second, which is purged.
    let many =
        |verb: &str| (0..250).map(|n| format!("address {verb} 10.9.0.{n}/32 dev lo\n")).collect::<String>();
    let of_d = |topology: &Topology| topology.routers.get(1).map_or(0, |router| router.prefixes.len());
    d.namespace.ip(&many("add"))?;
    tte.until("every fragment", |topology| of_d(topology) >= 250)?;
    d.namespace.ip(&many("del"))?;
    d.frr.configure("router isis lab\nset-overload-bit")?;
    tte.until("the overload bit", |topology| of_d(topology) < 10 && topology.routers[1].overloaded)?;

    a.frr.kill("isisd")?;
    tte.until("distrust", |topology| !topology.feed.trusted)?;
    tte.until_logged("IS-IS on tte0: the topology is not trusted: there is no adjacency with the router")?;
    assert!(tte.0.status()?["warnings"].to_string().contains("not trusted"));
    a.frr.start_daemon("isisd", &a.namespace)?;
    a.frr.configure(&a.config.to_string())?;
    tte.until_synchronised()?;

    a.namespace.ip("link del tte0")?;
    d.namespace.ip("address add 10.8.0.1/32 dev lo")?;
    tte.until("a new pair", |topology| topology.feed.trusted && has_prefix(topology, "10.8.0.1/32")).map(drop)
}

#[test]
fn a_router_that_is_busy_while_the_veth_pair_is_made_accepts_tte() -> Result<()> {
    let (a, _d) = pair(|config, _| config)?;
    let addresses = || a.namespace.ip("address show dev isis0 scope link");
    let (tte, at_first) = a.frr.while_zebra_is_stopped(|| {
        // zebra reads of links behind these, and of addresses on another thread.
        let route = |n: u32| format!("route add blackhole 11.{}.{}.0/24\n", n / 256, n % 256);
        a.namespace.ip(&(0..1000).map(route).collect::<String>())?;
        let tte = a.tte(SPEAK)?;
        let has_address = |shown: &String| shown.contains("fe80::") && !shown.contains("tentative");
        Ok((tte, wait_for("an address", || Some(addresses()?).filter(has_address).context("there is none"))?))
    })?;
    tte.until_synchronised()?;
    assert_eq!(addresses()?, at_first);
    Ok(())
}

#[test]
fn lans_topologies_segments_and_bandwidths_are_read_as_frr_sends_them() -> Result<()> {
    let (a, d) = pair(|config, number| {
        let router = format!(
            "topology ipv6-unicast\nmpls-te on\nmpls-te router-address 10.255.0.{number}\nsegment-routing on\n\
             segment-routing prefix 10.255.0.{number}/32 index {number}"
        );
        config.router(&router).interface("lan", "isis metric 30")
    })?;
    veth(&a.namespace, "lan", &d.namespace, "lan")?;
    for (site, number) in [(&a, 1), (&d, 4)] {
        // zebra ignores an address that it hears of before the interface.
        wait_for("zebra to know the LAN", || {
            site.frr.show("interface lan")?.contains("lan is up").then_some(()).context("it does not")
        })?;
        site.namespace
            .ip(&format!("address add 10.0.3.{number}/24 dev lan\naddress add fe80::{number}/64 dev lan"))?;
    }
    d.frr.configure("interface sub1\nlink-params\nenable\nmax-bw 2.5e9\nuse-bw 1.25e8")?;
    let declared = "[[remote-port]]\nrouter = 'a'\ncapacity = '7Gbit'\nneighbors = ['d']\n\
                    [[remote-port]]\nrouter = 'z'\ncapacity = '1Gbit'\nlink-ids = [1]";
    let tte = a.tte(&format!("{SPEAK}advertise = 'none'\n{declared}"))?;
    let topology = tte.until("all of it", |topology| {
        let has_bandwidths = |link: &tte::api::TopologyLink| {
            (link.from.as_str(), link.max_bps, link.utilized_bps)
                == (D, Some(20_000_000_000), Some(1_000_000_000))
        };
        let labels: Vec<_> = topology.routers.iter().map(|router| router.node_label).collect();
        (links(&topology.links).len(), links(&topology.ipv6_links).len(), topology.lans.len()) == (8, 8, 1)
            && labels == [Some(16_001), Some(16_004)]
            && topology.links.iter().any(has_bandwidths)
            && has_prefix(topology, "fc00::4/128")
            && topology.feed.trusted
    })?;
    let declared = topology.links.iter().filter(|link| link.port_index == Some(0));
    assert_eq!(declared.map(|link| link.max_bps).collect::<Vec<_>>(), [Some(7_000_000_000); 2]);
    tte.until_logged("the remote-port of \"z\" carries no known link")
}

#[test]
fn level_one_with_narrow_metrics_is_learnt() -> Result<()> {
    let (a, _d) = pair(|config, _| config.router("is-type level-1\nmetric-style narrow"))?;
    let topology = a.tte(SPEAK)?.until_synchronised()?;
    assert_eq!(links(&topology.links), BOTH_LINKS);
    Ok(())
}

#[test]
fn only_the_right_keys_make_an_adjacency() -> Result<()> {
    let (a, _d) = pair(|config, _| {
        config
            .router("domain-password md5 inner authenticate snp validate")
            .interface("isis0", "isis password clear outer")
    })?;
    let keys = |hello: &str, domain: &str| {
        format!(
            "{SPEAK}[[igp.key]]\nalgorithm = 'cleartext'\nsecret = '{hello}'\nfor = ['hello']\n\
             [[igp.key]]\nalgorithm = 'hmac-md5'\nsecret = '{domain}'\nfor = ['domain']"
        )
    };
    let tte = a.tte(&keys("wrong", "wrong"))?;
    let refused = tte.until("a refused hello", |topology| dropped(topology, "unauthenticated") > 0)?;
    assert_eq!((refused.feed.trusted, refused.feed.sent), (false, 0));
    tte.until_logged("its authentication matches no key; check [[igp.key]]")?;
    tte.reload(&keys("outer", "wrong"))?;
    let joined = tte.until("an adjacency", |topology| {
        topology.feed.reason.as_deref() == Some("the database is not synchronised")
    })?;
    let later = dropped(&joined, "unauthenticated");
    assert!(
        tte.until("refused LSPs", |topology| dropped(topology, "unauthenticated") > later)?
            .routers
            .is_empty()
    );
    tte.reload(&keys("outer", "inner"))?;
    tte.until_synchronised()?;
    wait_for("FRR to accept tte's LSP", || {
        ensure!(a.frr.show("isis hostname")?.contains("tte-0000.0000.0001"), "{}", a.frr.log());
        Ok(())
    })
}

#[test]
fn a_listener_learns_the_network_and_sends_nothing() -> Result<()> {
    let (a, d) = pair(|config, _| config)?;
    let tte = a.tte("interface = 'sub1'\nlisten-only = true")?;
    // A listener cannot ask, so it learns an LSP only when that is flooded.
    a.namespace.ip("link set sub2 down")?;
    tte.until("the adjacency", |topology| topology.feed.received > 0)?;
    a.frr.configure("interface sub1\nisis metric 11")?;
    d.frr.configure("interface sub1\nisis metric 12")?;
    let topology = tte.until("both new metrics", |topology| {
        let links = links(&topology.links);
        topology.feed.trusted && ["1 4 11", "4 1 12"].iter().all(|link| links.contains(&link.to_string()))
    })?;
    assert_eq!((topology.own.as_deref(), topology.feed.sent), (Some(A), 0));
    Ok(())
}

#[test]
fn bad_pdus_are_counted_and_never_reach_the_database() -> Result<()> {
    let (a, _d) = pair(|config, _| config)?;
    let tte = a.tte(SPEAK)?;
    tte.until_synchronised()?;
    let lsp = |id: u8, sequence: u32| {
        let entry = LspEntry { lifetime: 1200, id: [0, 0, 0, 0, 0, id, 0, 0].into(), sequence, checksum: 0 };
        let tlvs = vec![Tlv::Hostname("bad".into())];
        let lsp =
            Lsp { level: Level::Two, entry, overload: false, attached: false, level_two_router: true, tlvs };
        Codec::default().encode(&Pdu::Lsp(lsp))
    };
    let (whole, old) = (lsp(9, 1)?, lsp(4, 1)?);
    let damaged = [&whole[..whole.len() - 1], b"!"].concat();
    let tap = Tap::open(&a.namespace, "isis0")?;
    for pdu in [&whole[..whole.len() - 1], &damaged, &old] {
        tap.send(&frame::ethernet([2, 0, 0, 0, 0, 1], pdu))?;
    }
    let topology = tte.until("three counters", |topology| {
        ["malformed", "bad-checksum", "out-of-date"].iter().all(|reason| dropped(topology, reason) > 0)
    })?;
    let names: Vec<_> = topology.routers.iter().map(|router| router.name.as_deref()).collect();
    assert_eq!(names, [Some("a"), Some("d")]);

    tte.reload(&format!("{SPEAK}max-lsps = 1"))?;
    let full = tte.until("a full database", |topology| {
        topology.feed.reason.as_deref() == Some("the database is full")
    })?;
    assert_eq!(full.feed.records, 1);
    tte.until_logged("raise max-lsps in [igp]")?;
    for (igp, cause) in [
        ("interface = 'absent'", "interface: there is no interface absent; create it"),
        ("interface = 'tte1'\nveth-peer = 'port'", "veth-peer: only one of tte1 and port exists"),
    ] {
        let refusal = tte.reload(igp).unwrap_err().to_string();
        assert!(refusal.contains(&format!("tte.toml:6: {cause}")), "{refusal}");
    }
    assert_eq!(tte.topology()?.feed.source, "tte0");
    Ok(())
}
