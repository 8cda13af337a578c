//! Several BGP neighbours behind one port.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use tte::api::Backups;
use tte_core::control::Verdict;
use tte_lab::{BulkLoad, BulkTcp, CongestionControl, Family, Link, wait_within};

use super::bytes::{IPV4_UNICAST, SENDS_PATHS, nlri, unicast};
use super::script::Script;
use super::speaking;
use crate::harness::{CAPACITY, Config, Lab, Tte};

/// Allows for a few trials of each path.
const PATIENCE: Duration = Duration::from_secs(90);

#[test]
fn a_preferred_neighbour_that_swallows_traffic_fails_alone_and_the_next_on_its_port_relieves() -> Result<()> {
    let (lab, dead, sound) =
        (Lab::new(Family::V4)?, IpAddr::from([10, 3, 0, 3]), Link::BACKUP.neighbour(Family::V4));
    lab.router.ip(&format!("neighbour add {dead} lladdr 02:00:00:00:00:99 dev bak nud permanent"))?;
    let script = Script::listen(&lab.router)?;
    let config = Config::default().link(Link::PRIMARY).link(Link::BACKUP);
    let config = config.in_last_backup("[[backup]]\nprotects = 'pri'\nfrom = 'bgp'");
    let tte = Tte::start(
        &lab,
        &speaking(config, "[[bgp.neighbor]]\naddress = '127.0.0.1'\nfamilies = ['ipv4-unicast']"),
    )?;
    let mut session = script.accept_with(&[IPV4_UNICAST], SENDS_PATHS)?;
    let announce = |id, next_hop, as_path: &[u32]| {
        let routes: Vec<u8> = lab.prefixes.iter().flat_map(|&prefix| nlri(prefix, Some(id))).collect();
        unicast(IPV4_UNICAST, next_hop, as_path, &routes, &[])
    };
    session.send(&[announce(1, dead, &[64503]), announce(2, sound, &[64502, 64520])])?;

    let destinations = lab.destinations()[..16].into();
    let load = BulkLoad { destinations, congestion_control: CongestionControl::Cubic, demand: None };
    let streams = BulkTcp::start(&lab.sender, &lab.receiver, &load)?;
    wait_within(PATIENCE, "the dead neighbour to fail, and the other to carry traffic", || {
        let all: Backups = serde_json::from_value(tte.ask(&["show", "backups", "--json"])?.json()?)?;
        let path = |via| all.backups.iter().find(|path| path.via == Some(via));
        let has_failed = path(dead).is_some_and(|path| path.evidence.verdict == Verdict::Failed);
        let relieves =
            path(sound).is_some_and(|path| path.evidence.delivered_bps as f64 > (CAPACITY * 0.7).0);
        ensure!(has_failed && relieves, "{:?}", all.backups);
        Ok(())
    })?;
    assert_eq!(streams.broken(), 0);
    Ok(())
}
