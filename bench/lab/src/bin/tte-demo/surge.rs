//! A surge overloads a link. tte relieves it, and brings the traffic home when the surge is over.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_lab::{
    Daemon, Family, Installation, Link, Rate, Report, TcpStreams, Topology, UdpLoad, UdpTraffic, hosts,
    wait_for,
};

use crate::{heading, show};

const CAPACITY: Rate = Rate::mbit(50.0);
const PREFIXES: u8 = 48;
const TCP_STREAMS: usize = 16;
const UDP_CONNECTIONS_PER_PREFIX: u8 = 16;

/// Loads, as shares of the primary's capacity.
const SURGE: f64 = 1.3;
const CALM: f64 = 0.4;
/// The part of the load that is TCP.
const TCP_SHARE: f64 = 0.15;

const WINDOW: Duration = Duration::from_secs(3);
const GLANCE: Duration = Duration::from_millis(500);
const NEGLIGIBLE_LOSS: f64 = 0.002;

/// The whole configuration: every threshold is the default.
fn config() -> String {
    let (primary, backup, megabits) = (Link::PRIMARY.name, Link::BACKUP.name, CAPACITY.0 / 1e6);
    format!(
        r#"[[link]]
interface = "{primary}"
capacity = "{megabits}Mbit"

[[link]]
interface = "{backup}"
capacity = "{megabits}Mbit"

[[backup]]
protects = "{primary}"
interface = "{backup}"
"#
    )
}

pub fn run(tte: &Path) -> Result<()> {
    println!(
        "
Network namespaces, which vanish when this ends:

                   +-- pri, {CAPACITY}: carries all {PREFIXES} prefixes --+
  sender -- router |                                               | receiver
                   +-- bak, {CAPACITY}: idle ---------------------+
"
    );
    let lab = Topology::new(CAPACITY)?;
    let traffic = Traffic::start(&lab)?;

    heading(&format!("A surge of UDP and {TCP_STREAMS} TCP streams offers pri {:.0}%", SURGE * 100.0));
    traffic.set_load(SURGE);
    traffic.wait_until("the link to overflow", |udp| udp.loss() > NEGLIGIBLE_LOSS)?;
    let before = traffic.measure()?;
    println!("{:.1}% of the UDP is lost.", before.udp.loss() * 100.0);

    heading("tte run --config tte.toml");
    println!("{}", config());
    let daemon = Daemon::start(Installation::new(tte, &config())?, &lab.router)?;
    let (during, after) =
        relieve(&traffic, &daemon).with_context(|| format!("tte said:\n{}\n", daemon.log()))?;

    heading("Result");
    println!("{:18}{:>10}{:>15}{:>12}{:>12}", "", "UDP loss", "TCP goodput", "UDP on pri", "UDP on bak");
    println!("{:18}{before}\n{:18}{during}\n{:18}{after}\n", "without tte", "with tte", "after the surge");
    ensure!(during.udp.loss() < NEGLIGIBLE_LOSS, "the loss did not vanish: {}", during.udp);
    ensure!(after.udp.share_on(Link::BACKUP) == 0.0, "traffic did not stay home: {}", after.udp);
    ensure!(traffic.tcp.resets() == 0, "{} TCP streams were reset", traffic.tcp.resets());
    println!("The loss vanished, no TCP stream was reset, and all traffic came home.");
    Ok(())
}

/// Measures the rest of the surge, and the calm after it.
fn relieve(traffic: &Traffic, daemon: &Daemon) -> Result<(Measurement, Measurement)> {
    let ready = Instant::now();
    traffic.wait_until("the loss to vanish", |udp| udp.loss() == 0.0)?;
    let relief = traffic.udp.since(ready)?.last_loss().unwrap_or_default();
    println!("The last packet was lost {:.1} s after tte was ready.", relief.as_secs_f64());
    let during = traffic.measure()?;
    show(daemon, &["status"])?;

    heading(&format!("The load falls to {:.0}%; tte waits 10 s to be sure", CALM * 100.0));
    let fell = Instant::now();
    traffic.set_load(CALM);
    traffic.wait_until("the traffic to come home", |udp| udp.share_on(Link::BACKUP) == 0.0)?;
    println!("All traffic is home after {:.0} s.", fell.elapsed().as_secs_f64());
    let after = traffic.measure()?;
    show(daemon, &["show", "events"])?;
    Ok((during, after))
}

struct Traffic {
    udp: UdpTraffic,
    tcp: TcpStreams,
}

impl Traffic {
    /// Opens every connection, and sends nothing yet.
    fn start(lab: &Topology) -> Result<Self> {
        let prefixes = Family::V4.prefixes(PREFIXES);
        lab.route(&prefixes, Link::PRIMARY)?;
        lab.route(&[Family::V4.default_route()], Link::BACKUP)?;
        let load = UdpLoad {
            destinations: hosts(&prefixes, UDP_CONNECTIONS_PER_PREFIX),
            rate: Rate(0.0),
            frame_len: 1200,
        };
        Ok(Self {
            udp: UdpTraffic::start(&lab.sender, &lab.receiver, load)?,
            tcp: TcpStreams::start(
                &lab.sender,
                &lab.receiver,
                &hosts(&prefixes[..TCP_STREAMS], 1),
                Rate(0.0),
            )?,
        })
    }

    fn set_load(&self, load: f64) {
        self.udp.set_rate(CAPACITY * load * (1.0 - TCP_SHARE));
        self.tcp.set_demand(CAPACITY * load * TCP_SHARE);
    }

    fn wait_until(&self, what: &str, holds: impl Fn(&Report) -> bool) -> Result<()> {
        wait_for(what, || {
            let report = self.udp.measure(GLANCE)?;
            ensure!(holds(&report), "{report}");
            Ok(())
        })
    }

    fn measure(&self) -> Result<Measurement> {
        let start = Instant::now();
        let goodput = self.tcp.goodput(WINDOW);
        Ok(Measurement { udp: self.udp.since(start)?, goodput })
    }
}

struct Measurement {
    udp: Report,
    goodput: Rate,
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [primary, backup] = [Link::PRIMARY, Link::BACKUP].map(|link| self.udp.share_on(link) * 100.0);
        write!(f, "{:>9.2}%{:>15}{primary:>11.0}%{backup:>11.0}%", self.udp.loss() * 100.0, self.goodput)
    }
}
