//! tte's alternates beside those of FRR's fast reroute.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tte_lab::{Cable, Frr, Network, wait_for};

use super::router::{config, exits, reload, start};
use crate::harness::{Tte, figure, turn};

const CABLES: [(u8, u8); 8] = [(1, 2), (1, 3), (1, 4), (2, 3), (2, 5), (3, 4), (3, 5), (4, 5)];
/// The metrics of the cables in each topology. One of 900 carries nothing.
const TOPOLOGIES: [[u32; 8]; 4] = [
    [10, 10, 10, 10, 10, 10, 15, 20],
    [10, 900, 11, 900, 10, 12, 13, 900],
    [5, 40, 22, 7, 30, 9, 4, 16],
    [30, 4, 12, 11, 3, 25, 27, 6],
];

type Exits = BTreeMap<String, BTreeSet<String>>;

/// The interfaces of the `backupNexthops` of each route. FRR computes none for a multipath route.
fn frr_exits(frr: &Frr) -> Result<Exits> {
    let mut all = Exits::new();
    for table in ["ip route isis", "ipv6 route isis"] {
        for (prefix, routes) in frr.show_json(table)?.as_object().context("no table")? {
            let list = |key: &str| routes[0][key].as_array().cloned().unwrap_or_default();
            if routes[0]["selected"] == true && list("nexthops").len() == 1 {
                let interface = |hop: &Value| hop["interfaceName"].as_str().map(String::from);
                all.insert(prefix.clone(), list("backupNexthops").iter().filter_map(interface).collect());
            }
        }
    }
    Ok(all)
}

/// Waits until router 1 and its tte both have `cables`, and agree.
fn agreed(network: &Network, tte: &Tte, cables: &[Cable]) -> Result<Exits> {
    wait_for("tte and FRR to agree", || {
        let links = tte.ask(&["show", "topology", "--json"])?.json()?["links"].take();
        let metrics = links.as_array().context("no links")?.iter().filter_map(|link| link["metric"].as_u64());
        ensure!(
            metrics.sum::<u64>() == cables.iter().map(|cable| 2 * u64::from(cable.2)).sum::<u64>(),
            "{links}"
        );
        let (theirs, mut ours) = (frr_exits(network.frr(1))?, exits(tte)?);
        ours.retain(|prefix, _| theirs.contains_key(prefix));
        ensure!(theirs.len() >= 8 && ours == theirs, "tte has {ours:?}\nFRR has {theirs:?}");
        Ok(theirs)
    })
}

fn until_exits(tte: &Tte, holds: impl Fn(&Exits) -> bool) -> Result<Exits> {
    wait_for("the backups", || {
        let exits = exits(tte)?;
        ensure!(holds(&exits), "{exits:?}");
        Ok(exits)
    })
}

fn count(exits: &Exits) -> usize {
    exits.values().map(BTreeSet::len).sum()
}

#[test]
fn loop_free_alternates_are_those_of_frr_and_the_default_rule_keeps_the_same_from_either_source() -> Result<()>
{
    let _turn = turn(false);
    let all = TOPOLOGIES.map(|metrics| -> Vec<Cable> {
        CABLES.iter().zip(metrics).map(|(&(a, b), metric)| (a, b, metric)).collect()
    });
    let mut network = Network::new(5, &all[0])?;
    network.start_isis(|config, number| match number {
        1 => ["to2", "to3", "to4"]
            .iter()
            .fold(config, |config, link| config.interface(link, "isis fast-reroute lfa")),
        _ => config,
    })?;
    let with = |backup: &str| config(&network, 1, backup, Network::FEED);
    let tte = start(&network, 1, &with("from = 'igp'\nalternates = 'loop-free'"))?;
    let mut loose = Exits::new();
    for cables in &all {
        cables.iter().try_for_each(|&cable| network.set_metric(cable))?;
        loose = agreed(&network, &tte, cables)?;
        figure(format!("tte and FRR agree on {} alternates of {} prefixes", count(&loose), loose.len()));
        assert!(count(&loose) > 0);
    }

    let of_frr = |exits: &Exits| -> Exits {
        exits.clone().into_iter().filter(|(prefix, _)| loose.contains_key(prefix)).collect()
    };
    reload(&tte, &with("from = 'igp'"))?;
    let strict = of_frr(&until_exits(&tte, |exits| (1..count(&loose)).contains(&count(&of_frr(exits))))?);
    reload(&tte, &with("from = 'frr'\nalternates = 'loop-free'"))?;
    until_exits(&tte, |exits| of_frr(exits) == loose)?;
    reload(&tte, &with("from = 'frr'"))?;
    until_exits(&tte, |exits| of_frr(exits) == strict)?;

    reload(&tte, &config(&network, 1, "from = 'frr'", ""))?;
    until_exits(&tte, |exits| count(&of_frr(exits)) == 0)?;
    let table = tte.ask(&["show", "backups", "--uncovered"])?.success()?;
    assert!(table.contains("no topology shows that FRR's backup is safe"), "{table}");
    Ok(())
}
