//! A ring of FRR with Segment Routing, on which no neighbour is an alternate for the next router's prefix.

use std::time::Instant;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte_core::backups::{Gap, Kind};
use tte_lab::{Link, Namespace, Network, Report, UdpLoad, UdpTraffic, hosts, wait_for};

use crate::harness::{CAPACITY, SURGE, Tte, WATCH, figure, hold, number, settle};
use crate::router::{backups, config, reload, start, until_flow};

const ROUTERS: [u8; 4] = [1, 2, 3, 4];

/// Makes a router divert all that it can, whatever room there is.
const RECKLESS: &str = "[control]\nheadroom = false\nhigh = '4%'\nlow = '2%'\n";

struct Ring {
    network: Network,
    hosts: Vec<Namespace>,
    stubs: Vec<IpNet>,
}

impl Ring {
    fn new() -> Result<Self> {
        let mut network = Network::new(4, &[(1, 2, 10), (2, 3, 10), (3, 4, 10), (1, 4, 10)])?;
        for number in ROUTERS {
            let router = network.router(number);
            router.sysctl("net.mpls.platform_labels", "20000")?;
            for (far, _) in network.neighbours(number) {
                router.sysctl(&format!("net.mpls.conf.to{far}.input"), "1")?;
            }
        }
        let hosts = ROUTERS.iter().map(|&number| network.add_host(number)).collect::<Result<_>>()?;
        let stubs = ROUTERS.iter().map(|&number| network.add_stub(number)).collect::<Result<_>>()?;
        network.start_isis(|config, number| {
            config.router(&format!(
                "segment-routing on\nsegment-routing prefix 10.255.0.{number}/32 index {number}\n\
                 segment-routing prefix 10.99.{number}.0/24 index 1{number} n-flag-clear"
            ))
        })?;
        Ok(Self { network, hosts, stubs })
    }

    fn config(&self, router: u8, keys: &str, sections: &str) -> String {
        config(&self.network, router, &format!("from = 'igp'\n{keys}"), &[sections, Network::FEED].concat())
    }

    /// Sends a share of the capacity through `router` to the one that is `hops` further on.
    fn send(&self, router: u8, hops: u8, share: f64) -> Result<UdpTraffic> {
        let to = (router - 1 + hops) % 4;
        let destinations = hosts(&[self.stubs[usize::from(to)]], 100);
        let load = UdpLoad { destinations, rate: CAPACITY * share, frame_len: 1400 };
        UdpTraffic::start(&self.hosts[usize::from(router) - 1], self.network.router(to + 1), load)
    }
}

#[test]
fn a_tunnel_relieves_a_link_without_an_alternate_and_nothing_loops_when_every_router_diverts() -> Result<()> {
    let ring = Ring::new()?;
    ring.network.shape(1, "to2", CAPACITY)?;
    let no_tunnels = ring.config(1, "alternates = 'loop-free'\ntunnels = 'none'", "");
    let mut all = vec![start(&ring.network, 1, &no_tunnels)?];
    for router in 2..=4 {
        all.push(start(&ring.network, router, &ring.config(router, "", ""))?);
    }
    relieve_one_link(&ring, &all[0])?;
    // Without the shaper, a packet can only be lost by going astray.
    ring.network.router(1).sh("tc qdisc del dev to2 root")?;
    divert_everywhere(&ring, &all)
}

fn relieve_one_link(ring: &Ring, tte: &Tte) -> Result<()> {
    const ROUND_THE_RING: Link = Link { name: "to3", subnet: 0 };
    until_flow(tte, "10.99.2.0/24", Err(Gap::TunnelsOff))?;
    let traffic = ring.send(1, 1, SURGE)?;
    let before = settle(&traffic, "the link to overflow", |report| report.loss() > 0.15)?;

    reload(tte, &ring.config(1, "", ""))?;
    let is_relieved = |report: &Report| report.loss() == 0.0 && report.share_on(ROUND_THE_RING) > 0.3;
    settle(&traffic, "a tunnel to take the excess", is_relieved)?;
    let after = hold(&traffic, "the relief to last", is_relieved)?;
    figure(format!("on a ring without tunnels: {before}; with: {after}"));
    drop(traffic);
    let paths = backups(tte)?.backups;
    let tunnel = paths.iter().find(|path| path.protects == "to2" && path.kind == Kind::TiLfa);
    assert_eq!(
        tunnel.map(|it| (&*it.interface, it.labels.len(), it.end.as_deref())),
        Some(("to4", 2, Some("b")))
    );
    Ok(())
}

/// Traffic for the opposite router crosses the one between as a label, whose tunnel leads back through the first.
fn divert_everywhere(ring: &Ring, all: &[Tte]) -> Result<()> {
    let mut streams = Vec::new();
    for (router, tte) in ROUTERS.into_iter().zip(all) {
        reload(tte, &ring.config(router, "", RECKLESS))?;
    }
    for router in ROUTERS {
        streams.extend([ring.send(router, 1, 0.1)?, ring.send(router, 2, 0.2)?]);
    }
    let until_all_divert = || {
        wait_for("every router to divert prefixes and labels", || {
            all.iter().try_for_each(diverts_prefixes_and_labels)
        })
    };
    until_all_divert()?;
    let start = Instant::now();
    streams[0].measure(WATCH)?;
    for stream in &streams {
        let report = stream.since(start)?;
        assert_eq!((report.loss(), report.duplicates()), (0.0, 0), "{report}");
    }
    until_all_divert()?;
    assert_eq!(ring.network.expired()?, 0);
    Ok(())
}

fn diverts_prefixes_and_labels(tte: &Tte) -> Result<()> {
    let flows = tte.flows()?;
    let diverted = flows.iter().filter(|it| number(&it["diverted_share"]) > 0.5 && it["offered_bps"] != 0);
    let names: Vec<_> = diverted.filter_map(|flow| flow["flow"].as_str()).collect();
    let has = |start| names.iter().any(|name| name.starts_with(start));
    ensure!(has("10.99.") && has("label:"), "{flows:?}");
    Ok(())
}
