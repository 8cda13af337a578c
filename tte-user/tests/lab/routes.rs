//! tte follows the routing table and the policy rules, and changes nothing but the path.

mod choices;
mod followed;

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde_json::Value;
use tte_lab::{Family, Footprint, Link, Signal, UdpLoad, UdpTraffic, wait_for};

use crate::harness::{
    CAPACITY, HOT, Lab, SURGE, Scene, Tte, hold, is_relieved, number, settle, settle_and_hold,
};

#[test]
fn a_blackhole_added_inside_a_diverted_prefix_drops_its_traffic() -> Result<()> {
    for family in Family::ALL {
        let (scene, inner) = divert_and_pick_more_specific(family)?;
        scene.lab.router.ip(&format!("route add blackhole {inner}"))?;
        settle_and_hold(&scene.traffic, "only the blackhole's traffic to be lost", |report| {
            report.to(inner).loss() == 1.0 && is_relieved(&report.except(inner))
        })?;

        scene.lab.router.ip(&format!("route del blackhole {inner}"))?;
        scene.relieved()?;
    }
    Ok(())
}

#[test]
fn a_more_specific_route_takes_its_traffic_out_of_a_diverted_prefix() -> Result<()> {
    for family in Family::ALL {
        let (scene, inner) = divert_and_pick_more_specific(family)?;
        scene.lab.route(&[inner], Link::SECOND_BACKUP)?;
        settle_and_hold(&scene.traffic, "the new route to be followed", |report| {
            report.to(inner).share_on(Link::SECOND_BACKUP) == 1.0 && is_relieved(&report.except(inner))
        })?;
    }
    Ok(())
}

#[test]
fn addresses_of_the_router_inside_a_diverted_prefix_are_delivered_locally() -> Result<()> {
    for family in Family::ALL {
        let (scene, inner) = divert_and_pick_more_specific(family)?;
        let own: Vec<_> = scene.lab.destinations().into_iter().filter(|host| inner.contains(host)).collect();
        scene
            .lab
            .router
            .ip(&own.iter().map(|host| format!("address add {host} dev lo\n")).collect::<String>())?;

        let load = UdpLoad::new([own, vec![Link::PRIMARY.router(family)]].concat(), CAPACITY * 0.05);
        let to_router = UdpTraffic::start(&scene.lab.sender, &scene.lab.router, load)?;
        settle_and_hold(&to_router, "the router to receive its own traffic", |report| report.loss() == 0.0)?;
        settle(&scene.traffic, "none of it to be forwarded", |report| report.to(inner).loss() == 1.0)?;
    }
    Ok(())
}

#[test]
fn a_policy_rule_added_while_diverting_is_obeyed() -> Result<()> {
    for family in Family::ALL {
        let (scene, inner) = divert_and_pick_more_specific(family)?;
        let (router, ip) = (&scene.lab.router, scene.lab.ip_family());
        router.sh(&format!("ip {ip} rule add to {inner} lookup 100"))?;
        // Sent to the protected link itself, it is still not the main table's traffic.
        for link in [Link::SECOND_BACKUP, Link::PRIMARY] {
            router.sh(&format!("ip {ip} route replace default via {} table 100", link.neighbour(family)))?;
            settle_and_hold(&scene.traffic, "the rule to be followed", |report| {
                report.to(inner).share_on(link) == 1.0 && is_relieved(&report.except(inner))
            })?;
        }
        scene.tte.until_xdp(false)?;

        router.sh(&format!("ip {ip} rule del to {inner} lookup 100"))?;
        scene.tte.until_xdp(true)?;
    }
    Ok(())
}

#[test]
fn a_policy_rule_may_name_its_interface_by_an_alternative_name() -> Result<()> {
    let (scene, inner) = divert_and_pick_more_specific(Family::V4)?;
    scene.lab.router.ip(&format!(
        "link property add dev in0 altname enp0s3
         route add default via {} table 100
         rule add iif enp0s3 to {inner} lookup 100",
        Link::PRIMARY.neighbour(Family::V4)
    ))?;
    scene.tte.until_logged("in0: using the tc hook")?;
    settle_and_hold(&scene.traffic, "the rule to be followed", |report| {
        report.to(inner).share_on(Link::PRIMARY) == 1.0 && is_relieved(&report.except(inner))
    })?;
    Ok(())
}

#[test]
fn the_links_own_subnet_has_no_backup_whoever_installed_its_route() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.ip("route replace 10.2.0.0/24 dev pri proto dhcp\nroute add 10.77.0.0/24 dev pri")?;
    let tte = Tte::start(&lab, &lab.config())?;
    tte.until_backup(true)?;
    let listed = tte.ask(&["show", "backups", "--all", "--json"])?.json()?;
    let gap = |prefix: &str| {
        let mut flows = listed["flows"].as_array().into_iter().flatten();
        flows.find(|flow| flow["flow"] == prefix).map(|flow| flow["gap"].clone())
    };
    assert_eq!(["10.2.0.0/24", "10.77.0.0/24"].map(gap), [Some("connected".into()), Some(Value::Null)]);
    Ok(())
}

#[test]
fn a_multipath_route_is_relieved_on_its_congested_member_alone() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
        let [heavy, light] = [Link::PRIMARY, Link::SECOND_BACKUP].map(|link| link.neighbour(family));
        route_all(&lab, &format!("nexthop via {heavy} weight 2 nexthop via {light} weight 1"))?;
        relieves_the_primary_member(lab)?;
    }
    Ok(())
}

#[test]
fn a_nexthop_group_is_relieved_on_its_congested_member_alone() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    set_nexthop(&lab, 1, Link::PRIMARY)?;
    set_nexthop(&lab, 2, Link::SECOND_BACKUP)?;
    lab.router.ip("nexthop add id 3 group 1,2/2,1")?;
    route_all(&lab, "nhid 3")?;
    relieves_the_primary_member(lab)
}

#[test]
fn routes_follow_their_nexthop_object_when_it_is_replaced() -> Result<()> {
    for family in Family::ALL {
        let lab = Lab::new(family)?;
        lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
        // In this mode the kernel neither expands the object nor announces its routes again.
        lab.router.sysctl("net.ipv4.nexthop_compat_mode", "0")?;
        set_nexthop(&lab, 1, Link::PRIMARY)?;
        route_all(&lab, "nhid 1")?;
        let config = lab.config();
        let scene = lab.divert(&config, HOT)?;

        set_nexthop(&scene.lab, 1, Link::SECOND_BACKUP)?;
        settle_and_hold(&scene.traffic, "all traffic to take the new next hop", |report| {
            report.share_on(Link::SECOND_BACKUP) == 1.0
        })?;
    }
    Ok(())
}

#[test]
fn a_burst_of_route_changes_that_overflows_netlink_is_caught_up_with() -> Result<()> {
    const BURST: u32 = 100_000;
    let lab = Lab::alone(Family::V4)?;
    let config = lab.config();
    let mut scene = lab.divert(&config, HOT)?;
    let (prefix, before) = (scene.diverted_prefix()?, number(&scene.tte.status()?["routes"]));

    scene.tte.signal(Signal::SIGSTOP)?;
    scene.lab.route(&filler_routes(BURST), Link::PRIMARY)?;
    scene.lab.router.ip(&format!("route replace blackhole {prefix}"))?;
    scene.tte.signal(Signal::SIGCONT)?;
    scene.tte.until_logged("overflowed the netlink socket")?;

    scene.tte.until("every route to be mirrored", |status| {
        number(&status["routes"]) == before + f64::from(BURST)
    })?;
    settle_and_hold(&scene.traffic, "the change that was lost to be followed", |report| {
        report.to(prefix).loss() == 1.0 && is_relieved(&report.except(prefix))
    })?;
    Ok(())
}

/// Loading the programs anew takes some 20 MB for a moment, on a kernel that has BTF.
#[test]
fn growing_the_tables_keeps_little_memory() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let tte = Tte::start(&lab, &lab.config())?;
    let before = Footprint::of(tte.id())?;
    lab.route(&filler_routes(20_000), Link::PRIMARY)?;
    tte.until("every route to be mirrored", |status| number(&status["routes"]) > 20_000.0)?;
    wait_for("larger maps, and much the same heap", || {
        let after = Footprint::of(tte.id())?;
        let is_so =
            after.kernel_bytes > before.kernel_bytes && after.own_bytes < before.own_bytes + 10_000_000;
        ensure!(is_so, "{before:?} became {after:?}");
        Ok(())
    })
}

#[test]
fn a_full_table_gets_a_warning_and_misroutes_nothing() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    let config = lab.config().dataplane("max-routes = 200");
    let scene = lab.divert(&config, HOT)?;
    let inner = more_specific(scene.diverted_prefix()?)?;

    let is_full = |status: &Value| status["warnings"].to_string().contains("max-routes");
    scene.lab.route(&filler_routes(300), Link::PRIMARY)?;
    scene.tte.until("a warning with the remedy", is_full)?;
    scene.tte.until_logged("max-routes")?;
    scene.lab.route(&[inner], Link::SECOND_BACKUP)?;
    settle_and_hold(&scene.traffic, "the route that did not fit to be obeyed", |report| {
        report.to(inner).share_on(Link::SECOND_BACKUP) == 1.0 && report.loss() == 0.0
    })?;

    scene.tte.configure(&scene.lab.config().dataplane("max-routes = 1000"))?;
    scene.tte.ask(&["reload"])?.success()?;
    scene.tte.until("the warning to go", |status| !is_full(status))?;
    settle(&scene.traffic, "relief", |report| is_relieved(&report.except(inner))).map(drop)
}

#[test]
fn routes_added_after_the_start_are_protected() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    lab.route(&lab.prefixes, Link::SECOND_BACKUP)?;
    let config = lab.config();
    let scene = lab.start(&config, HOT)?;
    hold(&scene.traffic, "an unprotected link to be left alone", |report| {
        report.share_on(Link::SECOND_BACKUP) == 1.0
    })?;

    scene.lab.route(&scene.lab.prefixes, Link::PRIMARY)?;
    scene.relieved().map(drop)
}

/// A lab with a third link that is diverting, and part of a diverted prefix that has all of its traffic.
fn divert_and_pick_more_specific(family: Family) -> Result<(Scene, IpNet)> {
    let lab = Lab::new(family)?;
    lab.add_link(Link::SECOND_BACKUP, CAPACITY)?;
    let config = lab.config();
    let scene = lab.divert(&config, SURGE)?;
    let inner = more_specific(scene.diverted_prefix()?)?;
    Ok((scene, inner))
}

/// The first 32 addresses.
fn more_specific(prefix: IpNet) -> Result<IpNet> {
    prefix.subnets(prefix.max_prefix_len() - 5)?.next().context("the prefix is too long")
}

/// Host routes that carry no traffic.
fn filler_routes(count: u32) -> Vec<IpNet> {
    let first = Ipv4Addr::new(10, 128, 0, 0).to_bits();
    (first..first + count).map(|address| IpNet::V4(Ipv4Addr::from_bits(address).into())).collect()
}

fn set_nexthop(lab: &Lab, id: u32, link: Link) -> Result<()> {
    lab.router
        .ip(&format!("nexthop replace id {id} via {} dev {}", link.neighbour(lab.family), link.name))
        .map(drop)
}

fn route_all(lab: &Lab, target: &str) -> Result<()> {
    let routes = lab.prefixes.iter().map(|prefix| format!("route replace {prefix} {target}\n"));
    lab.router.ip(&routes.collect::<String>()).map(drop)
}

/// For routes that send two thirds to the primary, and one third to the second backup's link.
fn relieves_the_primary_member(lab: Lab) -> Result<()> {
    let config = lab.config().link(Link::SECOND_BACKUP);
    let scene = lab.start(&config, HOT * 0.75)?;
    let routed = settle(&scene.traffic, "the kernel's own split", |report| report.loss() == 0.0)?;

    scene.traffic.set_rate(CAPACITY * SURGE * 1.5);
    let relieved = settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    assert!(
        relieved.connections_on(Link::SECOND_BACKUP).is_superset(&routed.connections_on(Link::SECOND_BACKUP))
    );
    assert!(relieved.connections_on(Link::SECOND_BACKUP).is_disjoint(&routed.connections_on(Link::PRIMARY)));
    assert_eq!(scene.tte.counter("xdp-redirected")?, 0, "only the kernel knows which member a packet takes");
    Ok(())
}
