//! Unanswered TCP that is no fault of a path. All of it stays inside the lab.

use std::net::IpAddr;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use etherparse::PacketBuilder;
use ipnet::IpNet;
use tte_lab::{
    BulkLoad, BulkTcp, CongestionControl, Family, Link, Mac, RequestLoad, Requests, Tap, Ticker, hosts,
    wait_for,
};

use super::site::{STREAMS, Site, WINDOW, until_goodput};
use crate::harness::{CALM, CAPACITY, Lab};

const TICK: Duration = Duration::from_millis(10);
const SYNS_PER_TICK: usize = 5;

/// A scanner repeats each unanswered SYN, here after half a second.
const SYNS_BEFORE_REPEAT: usize = 250;

/// Ends the SYNs after three minutes, whatever becomes of the test.
const MOST_SYNS: usize = 90_000;

/// The receiver's firewall drops what comes to the ports below this.
const FIRST_OPEN_PORT: usize = 10_000;

#[test]
fn one_dead_destination_does_not_condemn_a_path() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.use_default_route()?;
    let site = Site::start(lab)?;
    let dead = hosts(&site.prefixes[STREAMS..=STREAMS], 1)[0];
    let load = BulkLoad {
        destinations: vec![dead; STREAMS],
        congestion_control: CongestionControl::Cubic,
        demand: Some(CAPACITY * 0.1),
    };
    let doomed = BulkTcp::start(&site.sender, &site.receiver, &load)?;
    wait_for("the streams to begin", || {
        ensure!(!doomed.received().contains(&0));
        Ok(())
    })?;
    drop_at_receiver(&site, &format!("ip daddr {dead}"))?;
    let load = RequestLoad { destinations: vec![dead], per_second: 30.0, timeout: Duration::from_secs(3) };
    let _retrying = Requests::start(&site.sender, &site.receiver, load)?;
    both_paths_stay_sound(&site)
}

#[test]
fn a_port_scan_does_not_condemn_a_path() -> Result<()> {
    let site = Site::start(Lab::new(Family::V6)?)?;
    let (source, targets) = (Link::INGRESS.neighbour(site.family), site.destinations());
    let _scan = send_syns(&site, move |count| {
        let probe = count / (2 * SYNS_BEFORE_REPEAT) * SYNS_BEFORE_REPEAT + count % SYNS_BEFORE_REPEAT;
        Syn {
            from: (source, 40_000),
            to: (targets[probe % targets.len()], 1 + probe % (FIRST_OPEN_PORT - 1)),
        }
    })?;
    both_paths_stay_sound(&site)
}

#[test]
fn a_syn_flood_does_not_condemn_a_path() -> Result<()> {
    let site = Site::start(Lab::new(Family::V4)?)?;
    let subnet = IpNet::new(Link::INGRESS.neighbour(site.family), 24)?;
    let (sources, target) = (hosts(&[subnet], 250).split_off(2), site.destinations()[0]);
    let _flood = send_syns(&site, move |count| Syn {
        from: (sources[count % sources.len()], 1024 + count % 60_000),
        to: (target, 80),
    })?;
    both_paths_stay_sound(&site)
}

/// Nothing leaves a calm link, and a congested one gets the whole backup.
fn both_paths_stay_sound(site: &Site) -> Result<()> {
    let calm = site.streams(STREAMS, CongestionControl::Cubic, Some(CAPACITY * CALM * 0.75))?;
    thread::sleep(WINDOW);
    assert_eq!(site.tte.moves()?, 0.0, "traffic left a calm link");
    drop(calm);

    let streams = site.greedy_streams(CongestionControl::Cubic)?;
    until_goodput(&streams, 2.0)?;
    wait_for("neither path to be taken for a slow one", || {
        for link in [Link::PRIMARY, Link::BACKUP] {
            let status = site.tte.link(link.name)?;
            let measured = status["measured_capacity_bps"].as_f64();
            ensure!(measured.is_none_or(|bps| bps > (CAPACITY * 0.7).0), "{status}");
        }
        Ok(())
    })
}

/// Addresses and ports.
struct Syn {
    from: (IpAddr, usize),
    to: (IpAddr, usize),
}

impl Syn {
    fn frame(&self, from: Mac, to: Mac) -> Result<Vec<u8>> {
        let ethernet = PacketBuilder::ethernet2(from.0, to.0);
        let ip = match (self.from.0, self.to.0) {
            (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
            _ => bail!("the addresses are of two families"),
        };
        let mut frame = Vec::new();
        ip.tcp(self.from.1.try_into()?, self.to.1.try_into()?, 1, 1024).syn().write(&mut frame, &[])?;
        Ok(frame)
    }
}

/// Sends the SYN for each count from the sender, to ports that do not answer.
fn send_syns(site: &Site, syn: impl Fn(usize) -> Syn + Send + 'static) -> Result<Ticker> {
    drop_at_receiver(site, &format!("tcp dport 1-{}", FIRST_OPEN_PORT - 1))?;
    let ingress = Link::INGRESS.name;
    let (from, to) = (Mac::of(&site.sender, ingress)?, Mac::of(&site.router, ingress)?);
    let (tap, mut counts) = (Tap::for_sending(&site.sender, ingress)?, 0..MOST_SYNS);
    let ticker = Ticker::start(TICK, move || {
        for count in counts.by_ref().take(SYNS_PER_TICK) {
            let _ = syn(count).frame(from, to).and_then(|frame| tap.send(&frame));
        }
    });
    wait_for("the SYNs to arrive", || {
        let rules = site.receiver.sh("nft list ruleset")?;
        ensure!(!rules.contains("counter packets 0 "), "{rules}");
        Ok(())
    })?;
    Ok(ticker)
}

fn drop_at_receiver(site: &Site, test: &str) -> Result<()> {
    let chain = "add chain inet lab input { type filter hook input priority 0; }";
    site.receiver
        .sh(&format!("nft 'add table inet lab; {chain}; add rule inet lab input {test} counter drop'"))
        .map(drop)
}
