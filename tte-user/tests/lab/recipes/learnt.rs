//! The networks of the recipes that learn their backups.

use anyhow::{Context, Result, bail, ensure};
use tte::api::Backups;
use tte_lab::{LabelSwitch, Link, Mac, Network, Report, UdpLoad, UdpTraffic, hosts, veth, wait_for};

use super::page::Recipe;
use crate::harness::{CAPACITY, GLANCE, SURGE, settle};

const STUB: &str = "10.99.3.0/24";

/// Router 1 reaches router 3 directly by eth1, and by way of router 2, which is closer, by eth2.
fn triangle() -> Result<Network> {
    let network = Network::new(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
    network.router(1).ip("link property add dev to3 altname eth1\nlink property add dev to2 altname eth2")?;
    network.shape(1, "to3", CAPACITY)?;
    Ok(network)
}

fn surge() -> Result<UdpLoad> {
    Ok(UdpLoad::new(hosts(&[STUB.parse()?], 200), CAPACITY * SURGE))
}

fn is_relieved(report: &Report) -> bool {
    report.loss() == 0.0 && report.share_on(Link { name: "to2", subnet: 0 }) > 0.1
}

pub fn isis(recipe: &Recipe) -> Result<()> {
    let mut network = triangle()?;
    network.add_stub(3)?;
    network.start_isis(|config, _| config)?;
    let host = network.add_host(1)?;
    let _tte = recipe.start(network.router(1), "")?;
    settle(&UdpTraffic::start(&host, network.router(3), surge()?)?, "relief", is_relieved).map(drop)
}

pub fn ospf(recipe: &Recipe) -> Result<()> {
    let mut network = triangle()?;
    // OSPF advertises an address of `lo` as a host route, so the stub network needs an interface.
    veth(network.router(3), "stub", network.router(3), "stub-end")?;
    network.router(3).ip(&format!("address add 10.99.3.254/24 dev stub\nroute add local {STUB} dev lo"))?;
    let frr = recipe.code("text");
    network.start_ospf(|number| {
        frr.replace("10.255.0.1", &format!("10.255.0.{number}"))
            .replace("index 1", &format!("index {number}"))
    })?;
    until_frr_has_a_backup(&network)?;
    let host = network.add_host(1)?;
    let sockets = format!("[frr]\ndirectory = {:?}\n", network.frr(1).vty_directory());
    let tte = recipe.start(network.router(1), &sockets)?;
    let traffic = UdpTraffic::start(&host, network.router(3), surge()?)?;

    // Some kernels do not forward MPLS, so the lab pops the label. FRR may change it while OSPF converges.
    let next = Mac::of(network.router(3), "to2")?;
    wait_for("relief", || {
        let all: Backups = serde_json::from_value(tte.ask(&["show", "backups", "--json"])?.json()?)?;
        let in_use = all.backups.iter().find(|path| path.carried_bps > 0);
        let label = *in_use.and_then(|path| path.labels.first()).context("no tunnel is in use")?;
        let _switch = LabelSwitch::start(network.router(2), "to1", label, "to3", next)?;
        let report = traffic.measure(GLANCE)?;
        ensure!(is_relieved(&report), "{report}");
        Ok(())
    })
}

/// ospfd computes backups only when it runs SPF, and segments that arrive after the last run do not start another. So a
/// cost that no route of router 1 depends on is changed until the backup is there.
fn until_frr_has_a_backup(network: &Network) -> Result<()> {
    let mut costs = [16, 15].into_iter().cycle();
    wait_for("FRR's backup", || {
        let route = network.frr(1).show(&format!("ip route {STUB} json"))?;
        if !(route.contains("backupNexthops") && route.contains("labels")) {
            network
                .frr(3)
                .configure(&format!("interface to1\nip ospf cost {}", costs.next().unwrap_or(15)))?;
            bail!("it has none: {route}");
        }
        Ok(())
    })
}
