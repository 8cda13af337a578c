//! tte on a router of a [`Network`].

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tte::api::Backups;
use tte_core::backups::Gap;
use tte_lab::{Daemon, Installation, Network, wait_for};

use crate::harness::{BINARY, CAPACITY, Tte};

/// Has the router protect each of its links with the keys of `backup`. Further `sections` follow.
pub fn config(network: &Network, router: u8, backup: &str, sections: &str) -> String {
    let mut config = String::new();
    for (far, _) in network.neighbours(router) {
        let _ = writeln!(config, "[[link]]\ninterface = 'to{far}'\ncapacity = '{}bit'", CAPACITY.0);
        let _ = writeln!(config, "[[backup]]\nprotects = 'to{far}'\n{backup}");
    }
    format!("{config}[frr]\ndirectory = {:?}\n{sections}", network.frr(router).vty_directory())
}

pub fn start(network: &Network, router: u8, config: &str) -> Result<Tte> {
    Daemon::start(Installation::new(BINARY, config)?, network.router(router)).map(Tte::from)
}

pub fn reload(tte: &Tte, config: &str) -> Result<()> {
    tte.installation.configure(config)?;
    tte.ask(&["reload"])?.success().map(drop)
}

pub fn backups(tte: &Tte) -> Result<Backups> {
    Ok(serde_json::from_value(tte.ask(&["show", "backups", "--json"])?.json()?)?)
}

/// Waits until a flow has these backups, or lacks any for this reason.
pub fn until_flow(tte: &Tte, flow: &str, expected: Result<&[&str], Gap>) -> Result<Backups> {
    wait_for(&format!("{flow} to have {expected:?}"), || {
        let all = backups(tte)?;
        let mut flows = all.flows.iter().filter(|it| it.flow == flow);
        let (names, gap) = (expected.unwrap_or_default(), expected.err());
        ensure!(flows.any(|it| it.backups == names && it.gap == gap), "{all:?}");
        Ok(all)
    })
}

/// The interfaces that each flow's backups leave by.
pub fn exits(tte: &Tte) -> Result<BTreeMap<String, BTreeSet<String>>> {
    let interface = |name: &String| name.split(' ').next().map(String::from);
    let flows = backups(tte)?.flows.into_iter();
    Ok(flows.map(|flow| (flow.flow, flow.backups.iter().filter_map(interface).collect())).collect())
}

/// Waits until router 1 has a backup for `prefix` with the label 16004.
///
/// ospfd computes backups only when it runs SPF, and segments that arrive after the last run do not start another. So the
/// cost from the neighbour `far` back, which no route of router 1 depends on, is changed until the backup is there.
pub fn until_ospfd_has_a_backup(network: &Network, prefix: &str, far: u8) -> Result<()> {
    let (mut costs, mut changed) = ([11, 10].into_iter().cycle(), Instant::now());
    wait_for("FRR's backup", || {
        let route = network.frr(1).show(&format!("ip route {prefix} json"))?;
        if !(route.contains("backupNexthops") && route.contains("16004")) {
            // An LSA that changes without pause keeps the adjacencies from becoming full.
            if route.contains(prefix) && changed.elapsed() > Duration::from_secs(1) {
                network
                    .frr(far)
                    .configure(&format!("interface to1\nip ospf cost {}", costs.next().unwrap_or(10)))?;
                changed = Instant::now();
            }
            bail!("it has none: {route}");
        }
        Ok(())
    })
}
