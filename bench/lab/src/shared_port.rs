//! The example of the sub-interface draft, at a five-thousandth of its rates.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::{
    Daemon, Installation, Link, Namespace, Network, Rate, Report, UdpLoad, UdpTraffic, hosts, veth, wait_for,
};

const A: u8 = 1;
const B: u8 = 2;
const C: u8 = 3;
const D: u8 = 4;

/// The draft fills both ports exactly, so their shapers allow this much more than tte is told.
const SLACK: f64 = 1.1;

/// C's end of D's first sub-interface.
const FIRST: Link = Link { name: "sub1", subnet: 1 };

/// Four routers and three streams of traffic:
///
/// ```text
/// A --[ 20 Mbit/s ]-- B ----------------- C
/// |                                      | |  sub1, sub2
/// +------------------ D ==[ 10 Mbit/s ]==+=+
/// ```
#[derive(Debug)]
pub struct SharedPort {
    /// From A to C. Routing sends it by B.
    pub through: UdpTraffic,
    /// From A to B.
    pub on_primary: UdpTraffic,
    /// From D to C, on the second sub-interface.
    pub on_second: UdpTraffic,
    _host: Namespace,
    network: Network,
}

/// What became of the three streams in one window.
#[derive(Debug)]
pub struct Split {
    through: Report,
    others: [Report; 2],
}

impl SharedPort {
    /// The capacity of the link from A to B.
    pub const PRIMARY: Rate = Rate::mbit(20.0);
    /// That of D's port.
    pub const PORT: Rate = Rate::mbit(10.0);

    /// Starts FRR, and then the traffic.
    pub fn start() -> Result<Self> {
        // D is closer to C than A is, though the path by D is longer.
        let mut network = Network::new(4, &[(A, B, 10), (B, C, 10), (A, D, 15)])?;
        veth(network.router(C), "port", network.router(D), "port")?;
        for (own, far, sub) in [(C, D, 1), (C, D, 2), (D, C, 1), (D, C, 2)] {
            // In this mode a macvlan hears only its own far end, as a VLAN would.
            network.router(own).ip(&format!(
                "link add sub{sub} link port address 02:00:00:00:0{sub}:0{own} type macvlan mode source
                 link set sub{sub} type macvlan macaddr add 02:00:00:00:0{sub}:0{far}
                 address add 10.0.{sub}.{own}/24 dev sub{sub}
                 link set sub{sub} up"
            ))?;
        }
        network.shape(A, "to2", Self::PRIMARY * SLACK)?;
        network.shape(D, "port", Self::PORT * SLACK)?;
        let (at_b, at_c, host) = (network.add_stub(B)?, network.add_stub(C)?, network.add_host(A)?);
        network.start_isis(|config, number| match number {
            C | D => config.link("sub1", 10).link("sub2", 11),
            _ => config,
        })?;
        wait_for("the routes", || {
            let route = |router| network.router(router).ip(&format!("route show {at_c}"));
            let routes = route(A)? + &route(B)? + &route(D)?;
            ensure!(["to2", "to3", "sub1"].iter().all(|hop| routes.contains(hop)), "{routes}");
            Ok(())
        })?;
        let send = |from, to, destinations, mbit| {
            let load = UdpLoad { destinations, rate: Rate::mbit(mbit), frame_len: 1200 };
            UdpTraffic::start(from, network.router(to), load)
        };
        Ok(Self {
            through: send(&host, C, hosts(&[at_c], 250), 12.0)?,
            on_primary: send(&host, B, hosts(&[at_b], 1), 14.0)?,
            on_second: send(network.router(D), C, vec![[10, 0, 2, C].into()], 4.0)?,
            _host: host,
            network,
        })
    }

    /// A's configuration. It says nothing of D, and names no backup path.
    pub fn config_of_a(igp: &str) -> String {
        let capacity = Self::PRIMARY.0 / 1e6;
        let link = format!("[[link]]\ninterface = \"to2\"\ncapacity = \"{capacity}Mbit\"\n");
        format!("{link}\n[[backup]]\nprotects = \"to2\"\nfrom = \"igp\"\n\n{}{igp}", Network::FEED)
    }

    /// Starts `binary` on A, C and D, in this order. `igp` continues the `[igp]` section of each.
    pub fn start_tte(&self, binary: &Path, igp: &str) -> Result<[Daemon; 3]> {
        let capacity = Self::PORT.0 / 1e6;
        let port =
            format!("[[link]]\ninterface = \"port\"\ncapacity = \"{capacity}Mbit\"\n{}{igp}", Network::FEED);
        let start = |router, config: &str| {
            Daemon::start(Installation::new(binary, config)?, self.network.router(router))
        };
        let (c, d) = (start(C, &port)?, start(D, &port)?);
        Ok([start(A, &Self::config_of_a(igp))?, c, d])
    }

    /// Reports on the packets that are sent from now until `window` has passed.
    pub fn measure(&self, window: Duration) -> Result<Split> {
        let start = Instant::now();
        let through = self.through.measure(window)?;
        Ok(Split { through, others: [self.on_primary.since(start)?, self.on_second.since(start)?] })
    }

    /// Repeats a measurement until a condition holds of it.
    pub fn until(&self, what: &str, window: Duration, holds: impl Fn(&Split) -> bool) -> Result<Split> {
        wait_for(what, || {
            let split = self.measure(window)?;
            ensure!(holds(&split), "{split}");
            Ok(split)
        })
    }
}

impl Split {
    /// The share of A's traffic for C that arrived by D.
    pub fn by_d(&self) -> f64 {
        self.through.share_on(FIRST)
    }

    /// The same by B.
    pub fn by_b(&self) -> f64 {
        self.through.share_on(Link { name: "to2", subnet: 0 })
    }

    pub fn loss(&self) -> f64 {
        let all = || self.others.iter().chain([&self.through]);
        all().map(|it| it.loss() * it.sent().0).sum::<f64>() / all().map(|it| it.sent().0).sum::<f64>()
    }
}

impl fmt::Display for Split {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [by_b, by_d] = [self.by_b(), self.by_d()].map(|share| self.through.sent() * share);
        write!(f, "{by_b} by B, {by_d} by D; {:.1}% of all traffic lost", self.loss() * 100.0)
    }
}
