//! `from = "ospf"`, beside both releases of FRR.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tte_core::backups::Gap;
use tte_lab::{FrrRelease, Network, OspfConfig, Outcome, wait_for};

use super::router::{backups, config, reload, start, until_flow};
use crate::harness::{BINARY, Tte, figure, turn, with_each_frr};

const FROM_OSPF: &str = "from = 'ospf'\nhold-down = '0s'";

/// Router 1 joins the backbone (1 to 4) and an NSSA (1, 5 and 6), and router 4 joins a stub area with router 7. The link from
/// 1 to 3 is unnumbered, and those from 1 to 5 and from 2 to 4 are broadcast networks.
fn three_areas(release: FrrRelease) -> Result<Network> {
    let cables =
        [(1, 2, 10), (1, 3, 20), (2, 4, 10), (3, 4, 5), (1, 5, 10), (1, 6, 30), (5, 6, 10), (4, 7, 10)];
    let mut network = Network::new(7, &cables)?;
    network.release = release;
    for (own, far) in [(1, 3), (3, 1)] {
        network.router(own).ip(&format!("address flush dev to{far} scope global"))?;
        network.router(own).ip(&format!("address add 10.255.0.{own}/32 dev to{far}"))?;
    }
    // Routers 2 and 3 both have the network 23, and router 7 only sees a default.
    for (router, number) in [(2, 23), (3, 23), (4, 4), (6, 6)] {
        network.router(router).ip(&format!(
            "route add blackhole 172.16.{number}.0/24\nroute add blackhole fd00:{number}::/48"
        ))?;
    }
    network.start_ospf(|config: OspfConfig, number| match number {
        1 => config.area(1, &["to5", "to6"]).broadcast("to5").routers("area 1 nssa"),
        2 => config.broadcast("to4").routers("redistribute kernel"),
        3 => config.routers("redistribute kernel"),
        4 => config
            .broadcast("to2")
            .area(2, &["to7"])
            .routers("area 2 stub\nredistribute kernel metric-type 1"),
        5 => config.area(1, &["lo", "to1", "to6"]).broadcast("to1").routers("area 1 nssa"),
        6 => config.area(1, &["lo", "to1", "to5"]).routers("area 1 nssa\nredistribute kernel"),
        _ => config.area(2, &["lo", "to4"]).routers("area 2 stub"),
    })?;
    Ok(network)
}

/// Waits until each of `flows` leaves by `link`, and has its one backup by `backup` or lacks any for this reason.
fn until_all(tte: &Tte, flows: &[&str], link: &str, backup: Result<&str, Gap>) -> Result<()> {
    wait_for(&format!("{flows:?} to have {backup:?}"), || {
        let all = backups(tte)?;
        for flow in flows {
            let found = all
                .flows
                .iter()
                .find(|it| it.flow == *flow && it.link == link)
                .context(format!("{flow}: {all:?}"))?;
            let by: Vec<_> = found.backups.iter().filter_map(|name| name.split(' ').next()).collect();
            ensure!(by == Vec::from_iter(backup.ok()) && found.gap == backup.err(), "{found:?}");
        }
        Ok(())
    })
}

#[test]
fn every_kind_of_route_has_its_backup_and_follows_each_change() -> Result<()> {
    let _turn = turn(false);
    with_each_frr(|release| {
        let mut network = three_areas(release)?;
        let tte = start(&network, 1, &config(&network, 1, FROM_OSPF, ""))?;
        let ipv4 = ["10.255.0.4/32", "10.255.0.7/32", "172.16.4.0/24", "172.16.23.0/24"];
        let ipv6 = ["fd00:ff::4/128", "fd00:ff::7/128", "fd00:4::/48", "fd00:23::/48"];
        let both = [ipv4, ipv6].concat();
        until_all(&tte, &both, "to2", Ok("to3"))?;
        until_all(
            &tte,
            &["10.255.0.6/32", "172.16.6.0/24", "fd00:ff::6/128", "fd00:6::/48"],
            "to5",
            Ok("to6"),
        )?;
        until_all(&tte, &["10.255.0.2/32", "fd00:ff::2/128"], "to2", Err(Gap::NotDownstream))?;
        let topology = tte.ask(&["show", "topology", "--json"])?.json()?;
        ensure!(
            topology["feed"]["protocol"] == "ospf" && topology["routers"].as_array().map(Vec::len) == Some(6),
            "{topology}"
        );

        // None of these changes a route of router 1.
        let cost = |cost| format!("interface to1\nip ospf cost {cost}\nipv6 ospf6 cost {cost}");
        network.frr(3).configure(&cost(65535))?;
        let changed = Instant::now();
        until_all(&tte, &both, "to2", Err(Gap::CostedOut))?;
        figure(format!("a link that is costed out in OSPF is out of use after {:?}", changed.elapsed()));
        network.frr(3).configure(&cost(20))?;
        until_all(&tte, &both, "to2", Ok("to3"))?;
        network.frr(3).configure("router ospf\nmax-metric router-lsa administrative")?;
        until_all(&tte, &ipv4[..3], "to2", Err(Gap::CostedOut))?;
        network.frr(3).configure("router ospf\nno max-metric router-lsa administrative")?;
        network.router(3).ip("route del blackhole 172.16.23.0/24\nroute del blackhole fd00:23::/48")?;
        until_all(&tte, &[ipv4[3], ipv6[3]], "to2", Err(Gap::NotDownstream))?;

        network.router(4).ip("route add blackhole 172.16.44.0/24\nroute add blackhole fd00:44::/48")?;
        until_all(&tte, &["172.16.44.0/24", "fd00:44::/48"], "to2", Ok("to3"))?;
        network
            .router(1)
            .ip("route add 172.16.44.0/24 via 10.1.6.2 metric 1\nroute add 172.20.0.0/16 via 10.1.2.2")?;
        until_all(&tte, &["172.16.44.0/24"], "to6", Err(Gap::Disagrees))?;
        until_all(&tte, &["172.20.0.0/16"], "to2", Err(Gap::NotInIgp))?;

        network.frr_mut(1).kill("ospf6d")?;
        tte.until_logged("ospf6d")?;
        until_all(&tte, &ipv4[..3], "to2", Ok("to3"))?;
        reload(&tte, &config(&network, 1, FROM_OSPF, "").replace("tte-frr-", "absent-"))?;
        until_all(&tte, &ipv4[..3], "to2", Err(Gap::SourceDown))?;
        tte.until_logged("start FRR, or set directory in [frr]")
    })
}

#[test]
fn opaque_lsas_give_segments_for_tunnels() -> Result<()> {
    let _turn = turn(false);
    let page = include_str!("../../../../docs/ospf.md");
    let typed = page
        .split("```text\n")
        .find(|it| it.contains("segment-routing on"))
        .and_then(|it| it.split("```").next());
    let typed = typed.context("the manual has no such configuration")?;
    with_each_frr(|release| {
        let mut network = Network::new(4, &[(1, 2, 10), (2, 3, 10), (3, 4, 10), (1, 4, 10)])?;
        network.release = release;
        network.router(2).ip("address add 10.99.0.2/32 dev lo")?;
        network.start_ospf(|config, number| {
            config.lines(
                &typed
                    .replace("10.255.0.1", &format!("10.255.0.{number}"))
                    .replace("index 1", &format!("index {number}")),
            )
        })?;
        let tte = start(&network, 1, &config(&network, 1, FROM_OSPF, ""))?;
        // Only router 2 itself is closer, and the tunnel names both links from router 4 on.
        wait_for("a tunnel of adjacency segments", || {
            let labels = |router: u8, address: &str| -> Result<Vec<u64>> {
                let database =
                    network.frr(router).show_json("ip ospf database segment-routing self-originate")?;
                let links = database["srNodes"][0]["extendedLink"].as_array().context("no links")?;
                Ok(links
                    .iter()
                    .filter(|it| it["prefix"] == address)
                    .filter_map(|it| it["sid"].as_u64())
                    .collect())
            };
            let (first, second, all) = (labels(4, "10.3.4.2/32")?, labels(3, "10.2.3.2/32")?, backups(&tte)?);
            let flow = all.flows.iter().find(|it| it.flow == "10.99.0.2/32").context("no flow")?;
            let path =
                all.backups.iter().find(|it| flow.backups.contains(&it.name)).context(format!("{flow:?}"))?;
            let is_right =
                matches!(path.labels[..], [a, b] if first.contains(&a.into()) && second.contains(&b.into()));
            ensure!(is_right && path.interface == "to4", "{path:?}, not {first:?} {second:?}");
            Ok(())
        })
    })
}

#[test]
fn init_proposes_the_source_where_ospf_has_a_neighbour() -> Result<()> {
    let _turn = turn(false);
    let mut network = Network::new(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
    network.start_ospf(|config, _| config)?;
    let init = || {
        let mut command = network.router(1).command("unshare");
        let script = r#"mount --bind "$0" /run/frr && "$1" init"#;
        command.args(["--mount", "sh", "-c", script]).arg(network.frr(1).vty_directory()).arg(BINARY);
        Outcome::of(command)?.success()
    };
    let proposed = wait_for("both neighbours", || {
        let proposed = init()?;
        ensure!(proposed.matches("\nfrom = \"ospf\"").count() == 2, "{proposed}");
        Ok(proposed)
    })?;
    let tte =
        start(&network, 1, &format!("{proposed}[frr]\ndirectory = {:?}\n", network.frr(1).vty_directory()))?;
    until_flow(&tte, "10.255.0.3/32", Ok(&["to2 via 10.1.2.2"])).map(drop)
}
