//! A square, in which the alternate's own link to the destination is narrow, or the link to the alternate is costed out.

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use tte_core::backups::Gap;
use tte_lab::{FrrRelease, Link, Network, Rate, Report, UdpLoad, UdpTraffic, hosts, wait_for};

use super::router::{config, reload, start, until_flow};
use crate::harness::{CAPACITY, Tte, hold, settle_and_hold, turn, with_each_frr};

/// A tenth of the link, and less than tte would like to move.
const NARROW: Rate = Rate::mbit(1.0);
const BY_ALTERNATE: Link = Link { name: "to3", subnet: 0 };
const DECLARED: &str = "[[remote-port]]\nrouter = 'c'\ncapacity = '1Mbit'\nneighbors = ['d']\n";

/// Router 1 reaches router 4 by 2, and 3 is its alternate.
fn square(release: FrrRelease) -> Result<(Network, IpNet)> {
    let mut network = Network::new(4, &[(1, 2, 10), (1, 3, 20), (2, 4, 10), (3, 4, 10)])?;
    network.release = release;
    network.shape(3, "to4", NARROW)?;
    let stub = network.add_stub_interface(4)?;
    Ok((network, stub))
}

/// The block of the manual's `page` that sets `link-params`, for the narrow link.
fn link_params(page: &str) -> Result<String> {
    let typed =
        page.split("```text\n").find(|it| it.contains(" link-params")).and_then(|it| it.split("```").next());
    Ok(typed.context("the manual has no link-params")?.replace("eth1", "to4").replace("1.25e8", "125000"))
}

/// Without tte, a link at 94% loses nothing. So it must lose nothing with tte, which uses most of the narrow link.
fn assert_not_overfilled(network: &Network, stub: IpNet) -> Result<()> {
    let host = network.add_host(1)?;
    let traffic =
        UdpTraffic::start(&host, network.router(4), UdpLoad::new(hosts(&[stub], 200), CAPACITY * 0.94))?;
    let share = |report: &Report| report.share_on(BY_ALTERNATE) * report.sent().0 / NARROW.0;
    let is_right = |report: &Report| report.loss() == 0.0 && (0.5..1.0).contains(&share(report));
    settle_and_hold(&traffic, "the narrow link to be used and not overfilled", is_right)?;
    hold(&traffic, "the same later", is_right)?;
    network.router(1).ip("link del in0").map(drop)
}

fn until_capacity_is_known(tte: &Tte) -> Result<()> {
    wait_for("the narrow link's capacity", || {
        let topology = tte.ask(&["show", "topology", "--json"])?.json()?;
        ensure!(
            topology["links"].as_array().is_some_and(|all| all.iter().any(|it| it["max_bps"] == 1_000_000)),
            "{topology}"
        );
        Ok(())
    })
}

#[test]
fn a_declared_port_beyond_the_alternate_is_not_overfilled_by_either_source() -> Result<()> {
    let _turn = turn(false);
    let (mut network, stub) = square(FrrRelease::Installed)?;
    network.start_isis(|config, number| match number {
        1 => config.interface("to2", "isis fast-reroute lfa"),
        4 => config.interface("stub", "isis passive"),
        _ => config,
    })?;
    for source in ["from = 'igp'", "from = 'frr'"] {
        let tte = start(&network, 1, &config(&network, 1, source, &[Network::FEED, DECLARED].concat()))?;
        until_flow(&tte, "10.99.4.0/24", Ok(&["to3 via 10.1.3.2"]))?;
        assert_not_overfilled(&network, stub).context(source)?;
    }
    Ok(())
}

#[test]
fn a_capacity_that_ospf_advertises_as_the_manual_says_is_not_overfilled() -> Result<()> {
    let _turn = turn(false);
    let typed = link_params(include_str!("../../../../docs/ospf.md"))?.replace("10.255.0.1", "10.255.0.3");
    with_each_frr(|release| {
        let (mut network, stub) = square(release)?;
        network.start_ospf(|config, number| match number {
            3 => config.lines(&typed),
            4 => config.link("stub", 1).ospfv2("capability opaque"),
            _ => config.ospfv2("capability opaque"),
        })?;
        let tte = start(&network, 1, &config(&network, 1, "from = 'ospf'", ""))?;
        until_capacity_is_known(&tte)?;
        assert_not_overfilled(&network, stub)
    })
}

#[test]
fn is_is_advertises_a_capacity_as_the_manual_says_and_a_link_that_is_costed_out_is_no_backup() -> Result<()> {
    let _turn = turn(false);
    let typed = link_params(include_str!("../../../../docs/isis.md"))?
        .replace("10.255.0.1", "10.255.0.3")
        .replace("core", "lab");
    with_each_frr(|release| {
        let (mut network, _) = square(release)?;
        network.start_isis(|config, number| match number {
            1 => config.interface("to2", "isis fast-reroute lfa"),
            _ => config,
        })?;
        network.frr(3).configure(&typed)?;
        let with = |source: &str| {
            config(&network, 1, &format!("from = '{source}'\nhold-down = '0s'"), Network::FEED)
        };
        let tte = start(&network, 1, &with("igp"))?;
        until_capacity_is_known(&tte)?;

        network.frr(3).configure("interface to1\nlink-params\nmax-bw 1.25e11")?;
        tte.until_logged("to3: c advertises 1 Tbit/s for this link of 10 Gbit/s")?;

        for (router, far) in [(1, 3), (3, 1)] {
            until_flow(&tte, "10.255.0.4/32", Ok(&["to3 via 10.1.3.2"]))?;
            network.frr(router).configure(&format!("interface to{far}\nisis metric 16777214"))?;
            until_flow(&tte, "10.255.0.4/32", Err(Gap::CostedOut))?;
            // FRR itself drops an alternate only if the link is costed out at its own end.
            if router == 3 {
                reload(&tte, &with("frr"))?;
                until_flow(&tte, "10.255.0.4/32", Err(Gap::CostedOut))?;
                reload(&tte, &with("igp"))?;
            }
            network.set_metric((1, 3, 20))?;
        }
        Ok(())
    })
}
