//! A topology from BGP-LS, and the backups that come of it.

use std::net::TcpStream;

use anyhow::{Result, ensure};
use tte::api::Topology;
use tte_lab::{Daemon, Family, Installation, Link, Namespace, wait_for};
use tte_proto::pcep::packet::{Endpoints, Message, Record, Reference, SetupType};

use super::bytes::*;
use super::script::Script;
use super::{speaking, until_neighbor};
use crate::harness::{BINARY, Config, Lab, SURGE, Tte, WATCH, is_relieved, settle, turn};
use crate::pcep;

const OSPF: Igp = Igp::BACKBONE;
const NEIGHBOR: &str = "[[bgp.neighbor]]\naddress = '127.0.0.1'\nfamilies = ['link-state']";

/// Both directions of a link of 10 Mbit/s, in the subnet 10.`subnet`.0.0/24.
fn link(from: u8, to: u8, subnet: u8, metric: u16, load_mbps: f32) -> Vec<u8> {
    let (near, far) = ([10, subnet, 0, 1], [10, subnet, 0, 2]);
    let halves = [OSPF.link(from, to, near, far), OSPF.link(to, from, far, near)];
    record(&halves.concat(), &[link_metric(metric), bandwidths(10.0, load_mbps)])
}

/// The router is 1. Its primary leads to 2, which has the prefixes, and its backup to 3, which is next to 2.
pub fn triangle(lab: &Lab) -> Vec<Vec<u8>> {
    let prefixes: Vec<_> = lab.prefixes.iter().flat_map(|it| OSPF.prefix(2, &it.to_string(), 1)).collect();
    vec![
        record(&OSPF.node(2), &[tlv(1026, b"far")]),
        link(1, 2, Link::PRIMARY.subnet, 10, 0.0),
        link(1, 3, Link::BACKUP.subnet, 10, 0.0),
        link(3, 2, 5, 5, 1.0),
        record(&prefixes, &[prefix_metric(1)]),
        withdraw(LINK_STATE, &[]),
    ]
}

fn until_topology(tte: &Tte, what: &str, holds: impl Fn(&Topology) -> bool) -> Result<Topology> {
    wait_for(what, || {
        let topology = serde_json::from_value(tte.ask(&["show", "topology", "--json"])?.json()?)?;
        ensure!(holds(&topology), "{topology:?}");
        Ok(topology)
    })
}

#[test]
fn an_ospf_network_gives_backups_that_follow_its_loads_and_its_session() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = Config::default().link(Link::PRIMARY).link(Link::BACKUP).quick();
    let config = speaking(config.in_last_backup("[[backup]]\nprotects = 'pri'\nfrom = 'igp'"), NEIGHBOR);
    let (script, scene) = (Script::listen(&lab.router)?, lab.start(&config, SURGE)?);
    let mut session = script.accept(&[LINK_STATE])?;
    session.send(&triangle(&scene.lab))?;
    let topology = until_topology(&scene.tte, "the triangle", |it| it.feed.trusted && it.links.len() == 6)?;
    assert_eq!(
        (topology.own.as_deref(), topology.routers[1].name.as_deref()),
        (Some("10.255.0.1"), Some("far"))
    );
    let remote = topology.links.iter().find(|link| link.metric == 5).expect("it was sent");
    assert_eq!((remote.max_bps, remote.utilized_bps), (Some(10_000_000), Some(1_000_000)));
    // A move is damped until the other router's load shows it.
    wait_for("the backup to relieve the primary", || {
        let report = scene.traffic.measure(WATCH)?;
        let diverted_mbps = report.sent().0 * report.share_on(Link::BACKUP) / 1e6;
        session.send(&[link(3, 2, 5, 5, 1.0 + diverted_mbps as f32)])?;
        ensure!(is_relieved(&report), "{report}");
        Ok(())
    })?;

    let on_backup =
        |what, is_used: bool| settle(&scene.traffic, what, |it| (it.share_on(Link::BACKUP) > 0.0) == is_used);
    // Far beyond what tte expects its own withdrawal to take off that link, which is three times the traffic.
    session.send(&[link(3, 2, 5, 5, 100.0)])?;
    on_backup("traffic to leave a full link of another router", false)?;
    session.send(&[link(3, 2, 5, 5, 0.0)])?;
    on_backup("traffic to return to it", true)?;
    drop(session);
    until_topology(&scene.tte, "the network to be forgotten", |it| {
        !it.feed.trusted && it.routers.is_empty()
    })?;
    on_backup("the backup to go with the session", false).map(drop)
}

#[test]
fn the_pce_computes_a_path_in_an_ospf_network() -> Result<()> {
    let (_turn, host) = (turn(false), Namespace::new("host")?);
    let head = "[[pce.peer]]\naddress = '127.0.0.1'\n[bgp]\nasn = 65001\nrouter-id = '10.255.0.7'";
    let (script, file) = (Script::listen(&host)?, Installation::new(BINARY, &format!("{head}\n{NEIGHBOR}"))?);
    let pce = Tte::from(Daemon::start(file.for_pce(), &host)?);
    let node = |router| record(&OSPF.node(router), &[tlv(1028, &[10, 255, 0, router])]);
    let half = |from, to| {
        let segment = tlv(1099, &hex("60 000000 003a98"));
        record(&OSPF.link(from, to, [10, 2, 0, from], [10, 2, 0, to]), &[link_metric(1), segment])
    };
    let mut session = script.accept(&[LINK_STATE])?;
    session.send(&[node(1), node(2), half(1, 2), half(2, 1), withdraw(LINK_STATE, &[])])?;
    until_topology(&pce, "both routers", |it| it.feed.trusted && it.links.len() == 2)?;
    until_neighbor(&pce, "its records", |it| it.records == 4)?;

    let mut router = pcep::script::Script::open(host.enter(|| TcpStream::connect("127.0.0.1:4189"))?)?;
    let endpoints = Some(Endpoints { source: [10, 255, 0, 1].into(), destination: [10, 255, 0, 2].into() });
    let request = Some(Reference::new(1, SetupType::SR_MPLS));
    router.send(&Message::Request(vec![Record { request, endpoints, ..Record::default() }]))?;
    let hop = pcep::script::adjacency([10, 2, 0, 1].into(), [10, 2, 0, 2].into());
    let Message::Reply(replies) = router.next()? else { panic!("not a reply") };
    assert_eq!(replies[0].ero, Some(pcep::script::labels(hop, &[15_000])));

    pce.installation.configure(&format!("{head}\n[[bgp.neighbor]]\naddress = '127.0.0.1'"))?;
    let refusal = pce.ask(&["reload"])?;
    ensure!(refusal.code == Some(2) && refusal.stderr.contains("takes only the topology"), "{refusal}");
    Ok(())
}
