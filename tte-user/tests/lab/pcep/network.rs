//! `tte pce` on four routers that run FRR:
//!
//! ```text
//!   +-- b --+      The link from b to d is narrow.
//! a +-------+ d    The PCE runs on d.
//!   +-- c --+      The way by c is the longest.
//! ```

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tte::api::{Lsp, LspState, Topology};
use tte_core::backups::Gap;
use tte_lab::{
    Daemon, Installation, LabelSwitch, Link, Mac, Network, Report, Signal, Tap, UdpLoad, UdpTraffic, hosts,
    veth, wait_for,
};

use super::tshark::{payloads, pcep_types};
use super::{lsps, until_lsp};
use crate::backups::router::{reload, start, until_flow};
use crate::harness::{BINARY, CAPACITY, SURGE, Tte, figure, hold, settle, turn};

const A: u8 = 1;
const B: u8 = 2;
const C: u8 = 3;
const D: u8 = 4;
const CABLES: [(u8, u8, u32); 5] = [(A, D, 10), (A, B, 10), (B, D, 10), (A, C, 15), (C, D, 10)];

const PCE: &str = "[pce]\nlisten = '192.168.0.4'\n[[pce.peer]]\naddress = '192.168.0.1'\npassword = 'secret'\n\
                   router = 'a'\n[[remote-port]]\nrouter = 'b'\nneighbors = ['d']\ncapacity = '2Mbit'\n";

/// Once the PCE knows the segment of every link.
fn network() -> Result<(Network, Tte)> {
    let mut network = Network::new(4, &CABLES)?;
    veth(network.router(A), "admin", network.router(D), "admin")?;
    for router in [A, D] {
        network.router(router).ip(&format!("address add 192.168.0.{router}/24 dev admin"))?;
    }
    network.add_stub(D)?;
    network.start_isis(|config, number| {
        config.router(&format!(
            "mpls-te on\nmpls-te router-address 10.255.0.{number}\nsegment-routing on\n\
             segment-routing prefix 10.255.0.{number}/32 index {number}"
        ))
    })?;
    for (own, far) in CABLES.iter().flat_map(|&(a, b, _)| [(a, b), (b, a)]) {
        network.frr(own).configure(&format!("interface to{far}\nlink-params\nenable"))?;
    }
    let installation = Installation::new(BINARY, &format!("{PCE}{}", Network::FEED))?.for_pce();
    let pce = Tte::from(Daemon::start(installation, network.router(D))?);
    wait_for("the whole topology", || {
        let topology: Topology = serde_json::from_value(pce.ask(&["show", "topology", "--json"])?.json()?)?;
        let complete =
            topology.links.iter().filter(|it| it.adjacency_label.is_some() && !it.addresses.is_empty());
        ensure!(topology.feed.trusted && complete.count() == 2 * CABLES.len(), "{topology:?}");
        Ok(())
    })?;
    Ok((network, pce))
}

/// The label by which FRR on `router` says that it reaches d.
fn label_to_d(network: &Network, router: u8) -> Result<u32> {
    let neighbours = network.frr(router).show("isis neighbor detail")?;
    let label =
        neighbours.split("Interface: to4").nth(1).and_then(|rest| rest.split("Adjacency-SID: ").nth(1));
    Ok(label.and_then(|rest| rest.split_whitespace().next()).context(neighbours.clone())?.parse()?)
}

fn goes_by(lsp: &Lsp, router: u8) -> bool {
    lsp.path.first().is_some_and(|first| first.contains(&format!("10.1.{router}.2")))
}

#[test]
fn tte_relieves_a_link_over_a_path_that_the_pce_moves_and_outlives_the_pce() -> Result<()> {
    let _turn = turn(false);
    let (network, mut pce) = network()?;
    let taps = [Tap::open(network.router(A), "admin")?, Tap::open(network.router(D), "admin")?];
    let switch = |router| {
        let next = Mac::of(network.router(D), &format!("to{router}"))?;
        LabelSwitch::start(network.router(router), "to1", label_to_d(&network, router)?, "to4", next)
    };
    let (_switches, host) = ([switch(B)?, switch(C)?], network.add_host(A)?);
    network.shape(A, "to4", CAPACITY)?;
    let config = |more: &str| {
        let link = |far| format!("[[link]]\ninterface = 'to{far}'\ncapacity = '10Mbit'\n");
        let backup = "[[backup]]\nprotects = 'to4'\nfrom = 'pce'\nname = 'to-d'\nendpoint = '10.255.0.4'\n";
        format!(
            "[pcep]\npeer = '192.168.0.4'\npassword = 'secret'\n{}{backup}{more}",
            [B, C, D].map(link).concat()
        )
    };
    let tte = start(&network, A, &config(""))?;
    until_lsp(&tte, "a path by b", |lsp| lsp.state == LspState::Up && goes_by(lsp, B))?;

    let load = UdpLoad {
        destinations: hosts(&["10.99.4.0/24".parse()?], 200),
        rate: CAPACITY * SURGE,
        frame_len: 1200,
    };
    let traffic = UdpTraffic::start(&host, network.router(D), load)?;
    let by =
        |name| move |report: &Report| report.loss() == 0.0 && report.share_on(Link { name, subnet: 0 }) > 0.2;
    settle(&traffic, "relief by b", by("to2"))?;

    let start = Instant::now();
    let attributes = "auto-bandwidth = { sample-interval = '1s', adjustment-interval = '2s' }";
    pce.installation
        .configure(&format!("{PCE}[[pce.lsp]]\nname = 'to-d'\n{attributes}\n{}", Network::FEED))?;
    pce.ask(&["reload"])?.success()?;
    until_lsp(&pce, "the bandwidth to be reported, and the path to move", |lsp| {
        (3_000_000..10_000_000).contains(&lsp.bandwidth_bps) && lsp.state == LspState::Up && goes_by(lsp, C)
    })?;
    settle(&traffic, "relief by c", by("to3"))?;
    pce.end(Signal::SIGKILL)?;
    tte.until_logged("the session is over")?;
    hold(&traffic, "relief without the PCE", by("to3"))?;
    pce.restart(network.router(D))?;
    until_lsp(&pce, "the path to be kept", |lsp| lsp.delegated && goes_by(lsp, C) && lsp.problem.is_none())?;
    let all = traffic.since(start)?;
    figure(format!("from the PCE's move of a path to its return after kill -9: {all}"));
    assert_eq!(all.loss(), 0.0);
    let frames = [taps[0].arrivals()?, taps[1].arrivals()?].concat();
    assert_eq!(pcep_types(&payloads(&frames))?, [1, 2, 10, 11].into());

    // With a topology of its own, tte knows that the port of c is on the path, and which prefixes d is no closer to.
    reload(&tte, &config(Network::FEED))?;
    network.router(A).ip("route add 10.255.0.2/32 via 10.1.4.2 metric 1")?;
    until_flow(&tte, "10.255.0.2/32", Err(Gap::NotDownstream))?;
    let path = &until_flow(&tte, "10.99.4.0/24", Ok(&["to-d"]))?.backups[0];
    assert_eq!((path.end.as_deref(), path.ports.len()), (Some("d"), 2));
    Ok(())
}

#[test]
fn pathd_gets_a_path_reports_it_and_takes_an_update() -> Result<()> {
    let _turn = turn(false);
    let (network, pce) = network()?;
    let tap = Tap::open(network.router(A), "admin")?;
    let _pathd = network.frr(A).start_pathd(
        network.router(A),
        "segment-routing\n traffic-eng\n  policy color 1 endpoint 10.255.0.4\n   name to-d\n\
         candidate-path preference 100 name dynamic dynamic\n exit\n exit\n\
         pcep\n pce tte\n address ip 192.168.0.4\n source-address ip 192.168.0.1\n tcp-md5-auth secret\n exit\n\
         pcc\n peer tte\n exit\n exit\n exit\nexit\n",
    )?;
    let outcome = || {
        until_lsp(&pce, "the direct path", |lsp| lsp.delegated && lsp.path.len() == 1 && goes_by(lsp, D))?;
        network.set_metric((A, D, 100))?;
        until_lsp(&pce, "the path by b", |lsp| {
            lsp.path.len() == 2 && goes_by(lsp, B) && lsp.problem.is_none()
        })
    };
    let lsp = outcome().with_context(|| network.frr(A).log())?;
    assert!(lsp.path[1].starts_with(&label_to_d(&network, B)?.to_string()) && lsps(&pce)?.lsps.len() == 1);
    assert!(network.frr(A).show("sr-te policy detail")?.contains("(created by PCE)"));
    assert_eq!(pcep_types(&payloads(&tap.arrivals()?))?, [1, 2, 4, 11].into());
    Ok(())
}

#[test]
fn a_policy_of_pathd_that_is_refused_does_not_cost_the_others_their_paths() -> Result<()> {
    let _turn = turn(false);
    let (network, pce) = network()?;
    let policy = |(color, lines)| {
        format!(
            "policy color {color} endpoint 10.255.0.4\nname p{color}\ncandidate-path preference 100 name c dynamic\n{lines}exit\nexit\n"
        )
    };
    let policies = [(1, "affinity exclude-any 0x1\n"), (2, ""), (3, "")].map(policy).concat();
    let config = format!(
        "segment-routing\ntraffic-eng\n{policies}pcep\npce tte\naddress ip 192.168.0.4\nsource-address ip 192.168.0.1\n\
         tcp-md5-auth secret\nexit\npcc\npeer tte\nexit\nexit\nexit\nexit\n"
    );
    let _pathd = network.frr(A).start_pathd(network.router(A), &config)?;
    wait_for("the other two paths", || {
        let all = lsps(&pce)?.lsps;
        ensure!(all.iter().filter(|lsp| goes_by(lsp, D)).count() == 2, "{all:?}");
        Ok(())
    })
    .with_context(|| network.frr(A).log())?;
    assert!(pce.log().contains("is refused: tte knows no affinities"), "{}", pce.log());
    Ok(())
}
