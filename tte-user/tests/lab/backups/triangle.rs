//! Promise 3, live: two routers that are each other's alternate, and both congested.

use std::time::Instant;

use anyhow::{Result, ensure};
use tte_core::backups::Gap;
use tte_lab::{IsisConfig, Link, Network, UdpLoad, UdpTraffic, hosts, wait_for};

use super::router::{config, reload, start, until_flow};
use crate::harness::{CAPACITY, Tte, hold, settle, turn};

const BY_2: Link = Link { name: "to2", subnet: 0 };
const BY_1: Link = Link { name: "to1", subnet: 0 };

#[test]
fn only_the_farther_router_diverts_and_it_stops_when_that_is_no_longer_safe_or_known() -> Result<()> {
    let _turn = turn(false);
    let mut network = Network::new(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 10)])?;
    let (stub, senders) = (network.add_stub(3)?, [network.add_host(1)?, network.add_host(2)?]);
    network.start_isis(|config, _| config.interface("isis0", "isis hello-multiplier 5"))?;
    // With headroom, a router would see that the other's link is as full as its own, and divert nothing.
    let sections = format!("[control]\nheadroom = false\n{}", Network::FEED);
    let with = |router, keys: &str| config(&network, router, &format!("from = 'igp'\n{keys}"), &sections);
    let [one, two, _three] = [1, 2, 3].map(|router| start(&network, router, &with(router, "")));
    let (one, two, _three, flow) = (one?, two?, _three?, stub.to_string());
    until_flow(&one, &flow, Ok(&["to2 via 10.1.2.2"]))?;
    until_flow(&two, &flow, Err(Gap::NotDownstream))?;

    let send = |host| {
        let load = UdpLoad { destinations: hosts(&[stub], 200), rate: CAPACITY * 0.95, frame_len: 1200 };
        UdpTraffic::start(host, network.router(3), load)
    };
    let (from_one, from_two) = (send(&senders[0])?, send(&senders[1])?);
    let is_diverted = |report: &tte_lab::Report| report.loss() == 0.0 && report.share_on(BY_2) > 0.1;
    settle(&from_one, "router 1 to divert", is_diverted)?;
    one.until_counted("xdp-redirected")?;
    two.until_link(Link { name: "to3", subnet: 0 }, "congestion", |link| link["state"] == "congested")?;
    hold(&from_two, "router 2 to keep its traffic", |report| report.share_on(BY_2) == 1.0)?;
    assert_eq!(network.expired()?, 0);

    // Router 1's route stays as it is, but router 2 is no longer closer.
    network.set_metric((2, 3, 20))?;
    until_flow(&one, &flow, Err(Gap::NotDownstream))?;
    settle(&from_two, "router 2 to divert instead", |report| report.share_on(BY_1) > 0.1)?;
    hold(&from_one, "its packets to arrive", |report| report.loss() == 0.0)?;

    network.frr(2).configure("interface isis0\nisis passive")?;
    let distrusted = until_flow(&two, &flow, Err(Gap::SourceDown))?;
    assert!(
        distrusted.warnings[0].contains("no paths, because the topology is not trusted"),
        "{distrusted:?}"
    );
    settle(&from_two, "its traffic to go home", |report| report.share_on(BY_2) == 1.0)?;
    network.frr(2).configure("interface isis0\nno isis passive")?;

    let before = network.expired()?;
    reload(&one, &with(1, "alternates = 'loop-free'"))?;
    reload(&two, &with(2, "alternates = 'loop-free'"))?;
    until_returned(&[&one, &two])?;
    share_the_link(&network)?;
    hold(&from_one, "no packet to bounce", |_| network.expired().is_ok_and(|now| now == before))?;
    until_returned(&[&one, &two])
}

#[test]
fn a_neighbour_that_has_become_closer_gets_no_traffic_until_it_has_converged() -> Result<()> {
    let _turn = turn(false);
    // At 40, router 2 reaches router 3 through router 1.
    let mut network = Network::new(3, &[(1, 2, 10), (1, 3, 15), (2, 3, 40)])?;
    let (stub, host) = (network.add_stub(3)?, network.add_host(1)?);
    network.start_isis(|config, _| config)?;
    share_the_link(&network)?;
    let sections = format!("[control]\ninterval = '50ms'\n{}", Network::FEED);
    let with = |keys: &str| config(&network, 1, &format!("from = 'igp'\n{keys}"), &sections);
    let (tte, flow) = (start(&network, 1, &with("hold-down = '8s'"))?, stub.to_string());
    let load = UdpLoad { destinations: hosts(&[stub], 200), rate: CAPACITY * 0.95, frame_len: 1200 };
    let traffic = UdpTraffic::start(&host, network.router(3), load)?;
    let until_routed_back = || {
        wait_for("router 2 to route through router 1", || {
            let route = network.router(2).ip(&format!("route show {stub}"))?;
            ensure!(route.contains("dev to1"), "it has {route:?}");
            Ok(())
        })?;
        settle(&traffic, "all traffic to be home", |report| report.share_on(BY_1) == 1.0)
    };
    // Router 2 computes its routes 3 s after it hears of a change.
    let slow =
        "spf-delay-ietf init-delay 3000 short-delay 3000 long-delay 3000 holddown 3000 time-to-learn 3000";
    until_routed_back()?;
    network.frr(2).configure(&format!("router isis {}\n{slow}", IsisConfig::PROCESS))?;

    let (changed, before) = (Instant::now(), network.expired()?);
    network.set_metric((2, 3, 10))?;
    until_flow(&tte, &flow, Err(Gap::HeldDown))?;
    settle(&traffic, "router 1 to divert", |report| report.share_on(BY_2) > 0.1)?;
    assert_eq!((network.expired()? - before, traffic.since(changed)?.loss()), (0, 0.0));
    assert_eq!(tte.counter("u-turn")?, 0);

    reload(&tte, &with("hold-down = '0s'"))?;
    network.set_metric((2, 3, 40))?;
    until_routed_back()?;
    network.set_metric((2, 3, 10))?;
    until_returned(&[&tte])
}

/// Puts a third station between routers 1 and 2, so that the interface does not tell who has sent a packet.
fn share_the_link(network: &Network) -> Result<()> {
    for (router, link) in [(1, BY_2), (2, BY_1)] {
        network
            .router(router)
            .ip(&format!("neighbour add 192.0.2.9 lladdr 2:0:0:0:0:9 dev {}", link.name))?;
    }
    Ok(())
}

/// Waits until a router keeps a packet that its neighbour has sent back, which the defaults never bring about.
fn until_returned(routers: &[&Tte]) -> Result<()> {
    let u_turns = || routers.iter().map(|tte| tte.counter("u-turn")).sum::<Result<u64>>();
    let before = u_turns()?;
    wait_for("a packet to come back", || {
        ensure!(u_turns()? > before, "none has");
        Ok(())
    })
}
