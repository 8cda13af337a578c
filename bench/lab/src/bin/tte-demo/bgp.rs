//! A BGP edge overflows to its second provider, and follows what that announces.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use tte_lab::{
    BgpDaemon, Daemon, EdgeRouter, Family, Installation, Link, Rate, Report, Topology, Transits, UdpLoad,
    UdpTraffic, hosts, wait_for,
};

use crate::{heading, show};

const CAPACITY: Rate = Rate::mbit(20.0);
const SURGE: f64 = 1.2;
const WINDOW: Duration = Duration::from_secs(2);

const LINKS: &str = r#"[[link]]
interface = "pri"
capacity = "20Mbit"

[[link]]
interface = "bak"
capacity = "20Mbit"

[[backup]]
protects = "pri"
from = "bgp"
"#;

pub fn run(tte: &Path) -> Result<()> {
    println!(
        "
The router runs FRR, and its providers BIRD, in network namespaces that vanish when this ends:

                             +-- pri, {CAPACITY}: AS 64501, the shorter path --+
  sender -- router, AS 65001 |                                                 | 48 prefixes
                             +-- bak, {CAPACITY}: AS 64502, idle --------------+
"
    );
    let (lab, prefixes) = (Topology::new(CAPACITY)?, Family::V4.prefixes(48));
    let transits = Transits::start(&lab, &prefixes, Family::V4)?;
    let lines = BgpDaemon::Frr.lines_for_tte();
    let _frr = EdgeRouter::start(&lab, BgpDaemon::Frr, (&prefixes, Family::V4), lines)?;

    heading(&format!("A surge offers pri {:.0}%", SURGE * 100.0));
    let traffic =
        UdpTraffic::start(&lab.sender, &lab.receiver, UdpLoad::new(hosts(&prefixes, 16), CAPACITY * SURGE))?;
    let before = until(&traffic, "the link to overflow", |report| report.loss() > 0.1)?;
    println!("{before}");

    heading("FRR is told to send tte every path, and tte starts");
    let config = format!("{LINKS}\n{}", EdgeRouter::SESSION);
    println!("{lines}\n{config}");
    let daemon = Daemon::start(Installation::new(tte, &config)?, &lab.router)?;
    let [relieved, halved] = relieve(&traffic, &daemon, &transits, &prefixes[..24])
        .with_context(|| format!("tte said:\n{}\n", daemon.log()))?;

    heading("Result");
    println!("without tte     {before}\nwith tte        {relieved}\nhalf withdrawn  {halved}\n");
    println!("tte used the second provider only for what that announced. No route changed for it.");
    Ok(())
}

fn relieve(
    traffic: &UdpTraffic,
    daemon: &Daemon,
    transits: &Transits<'_>,
    half: &[IpNet],
) -> Result<[Report; 2]> {
    let relieved = until(traffic, "the loss to vanish", |report| report.loss() == 0.0)?;
    show(daemon, &["show", "bgp"])?;
    show(daemon, &["explain", "10.9.0.1"])?;

    heading("The second provider loses half of the prefixes, and withdraws them");
    transits.lose(half)?;
    let halved = until(traffic, "the other half to take their place", |report| {
        report.loss() == 0.0 && report.share_on(Link::BACKUP) > 0.2
    })?;
    show(daemon, &["explain", "10.9.0.1"])?;
    show(daemon, &["show", "events"])?;
    Ok([relieved, halved])
}

fn until(traffic: &UdpTraffic, what: &str, holds: impl Fn(&Report) -> bool) -> Result<Report> {
    wait_for(what, || {
        let report = traffic.measure(WINDOW)?;
        ensure!(holds(&report), "{report}");
        Ok(report)
    })
}
