//! A topology from BGP-LS, and the backups that come of it.

use anyhow::{Result, ensure};
use tte::api::Topology;
use tte_lab::{Family, Link, wait_for};

use super::bytes::*;
use super::script::Script;
use super::speaking;
use crate::harness::{Config, Lab, SURGE, Tte, settle};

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
    scene.relieved()?;

    let on_backup =
        |what, is_used: bool| settle(&scene.traffic, what, |it| (it.share_on(Link::BACKUP) > 0.0) == is_used);
    session.send(&[link(3, 2, 5, 5, 30.0)])?;
    on_backup("traffic to leave a full link of another router", false)?;
    session.send(&[link(3, 2, 5, 5, 0.0)])?;
    on_backup("traffic to return to it", true)?;
    drop(session);
    until_topology(&scene.tte, "the network to be forgotten", |it| {
        !it.feed.trusted && it.routers.is_empty()
    })?;
    on_backup("the backup to go with the session", false).map(drop)
}
