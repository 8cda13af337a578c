//! The networks of the recipes that learn their backups.

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use tte::api::Backups;
use tte_lab::{LabelSwitch, Link, Mac, Network, Report, UdpLoad, UdpTraffic, hosts, wait_for};

use super::page::Recipe;
use crate::backups::router::until_ospfd_has_a_backup;
use crate::harness::{CAPACITY, GLANCE, SURGE, settle, with_each_frr};

/// Router 1 has router 3 on eth1, and router 2 on eth2.
fn network(routers: u8, cables: &[(u8, u8, u32)]) -> Result<Network> {
    let network = Network::new(routers, cables)?;
    network.router(1).ip("link property add dev to3 altname eth1\nlink property add dev to2 altname eth2")?;
    network.shape(1, "to3", CAPACITY)?;
    Ok(network)
}

fn surge(stub: IpNet) -> UdpLoad {
    UdpLoad::new(hosts(&[stub], 200), CAPACITY * SURGE)
}

/// `name` is the receiver's interface on which diverted traffic arrives.
fn is_relieved(report: &Report, name: &'static str) -> bool {
    report.loss() == 0.0 && report.share_on(Link { name, subnet: 0 }) > 0.1
}

pub fn isis(recipe: &Recipe) -> Result<()> {
    let mut network = network(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
    let stub = network.add_stub(3)?;
    network.start_isis(|config, _| config)?;
    let host = network.add_host(1)?;
    let _tte = recipe.start(network.router(1), "")?;
    settle(&UdpTraffic::start(&host, network.router(3), surge(stub))?, "relief", |report| {
        is_relieved(report, "to2")
    })
    .map(drop)
}

pub fn ospf(recipe: &Recipe) -> Result<()> {
    with_each_frr(|release| {
        let mut network = network(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
        let stub = network.add_stub_interface(3)?;
        network.release = release;
        network.start_ospf(|config, number| if number == 3 { config.link("stub", 1) } else { config })?;
        let host = network.add_host(1)?;
        let _tte = recipe.start(
            network.router(1),
            &format!("[frr]\ndirectory = {:?}\n", network.frr(1).vty_directory()),
        )?;
        settle(&UdpTraffic::start(&host, network.router(3), surge(stub))?, "relief", |report| {
            is_relieved(report, "to2")
        })
        .map(drop)
    })
}

/// In this ring the backup to router 5 is the node segment of router 4. In a triangle, ospfd would push this router's own
/// adjacency label, which leads wherever the neighbour happens to have the same number.
pub fn ti_lfa(recipe: &Recipe) -> Result<()> {
    let mut network = network(5, &[(1, 2, 10), (1, 3, 10), (2, 4, 10), (3, 5, 10), (4, 5, 10)])?;
    let stub = network.add_stub_interface(5)?;
    let frr = recipe.code("text");
    network.start_ospf(|config, number| {
        let config = if number == 5 { config.link("stub", 1) } else { config };
        config.ospfv2(
            &frr.replace("10.255.0.1", &format!("10.255.0.{number}"))
                .replace("index 1", &format!("index {number}")),
        )
    })?;
    until_ospfd_has_a_backup(&network, &stub.to_string(), 3)?;
    let host = network.add_host(1)?;
    let sockets = format!("[frr]\ndirectory = {:?}\n", network.frr(1).vty_directory());
    let tte = recipe.start(network.router(1), &sockets)?;
    let traffic = UdpTraffic::start(&host, network.router(5), surge(stub))?;

    // Some kernels do not forward MPLS, so the lab pops the label. FRR may change it while OSPF converges.
    let next = Mac::of(network.router(4), "to2")?;
    wait_for("relief", || {
        let all: Backups = serde_json::from_value(tte.ask(&["show", "backups", "--json"])?.json()?)?;
        let in_use = all.backups.iter().find(|path| path.carried_bps > 0);
        let label = *in_use.and_then(|path| path.labels.first()).context("no tunnel is in use")?;
        let _switch = LabelSwitch::start(network.router(2), "to1", label, "to4", next)?;
        let report = traffic.measure(GLANCE)?;
        ensure!(is_relieved(&report, "to4"), "{report}");
        Ok(())
    })
}
