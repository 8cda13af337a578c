//! A scripted router floods LSPs that all change the topology, while the daemon samples every 10 ms.
//!
//! The baseline sends the same storm on a link that tte does not listen to, so the sender's cost is in both.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use ipnet::Ipv4Net;
use tte::api::Client;
use tte_bench::{Benchmark, Figure, ROUNDS, Series, Target, tte_binary};
use tte_lab::{Daemon, Installation, Namespace, Tap, veth, wait_for};
use tte_proto::isis::packet::{
    Circuit, Codec, Hello, Levels, LinkAttributes, Lsp, LspEntry, Neighbor, Pdu, Prefix, Snp, Tlv,
};
use tte_proto::isis::{Level, LspId, NodeId, SystemId, frame};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "storm",
    about: "Sampling while 2,000 IS-IS routers flood 20,000 LSPs a second, against the same storm unheard",
    needs_root: true,
    run,
};

const ROUTERS: u16 = 2000;
/// Each router has a link to those this far ahead on a ring.
const STEPS: [u16; 4] = [1, 45, ROUTERS - 45, ROUTERS - 1];
const BURST: usize = 100;
const BURST_PERIOD: Duration = Duration::from_millis(5);
const WINDOW: Duration = Duration::from_secs(2);
const CONFIG: &str = "[control]\ninterval = '10ms'\n[igp]\ninterface = 'tte0'\nveth-peer = 'isis0'\n\
                      [[link]]\ninterface = 'link0'\ncapacity = '1Gbit'";

fn run() -> Result<Vec<Figure>> {
    let namespace = kernel()?;
    let daemon = Daemon::start(Installation::new(tte_binary()?, CONFIG)?, &namespace)?;
    let client = Client::new(daemon.installation.socket());
    let mut heard = Router { tap: wait_for("the veth pair", || Tap::open(&namespace, "isis0"))?, sent: 0 };
    let mut unheard = Router { tap: Tap::open(&namespace, "aside")?, sent: 0 };
    wait_for("the whole network", || heard.introduce().and_then(|()| heard.is_mirrored_by(&client)))?;

    let (mut rounds, sent, received) =
        ([Vec::new(), Vec::new()], heard.sent, client.topology()?.feed.received);
    for _ in 0..ROUNDS {
        rounds[0].push(Round::of(&daemon, &client, || heard.flood())?);
        wait_for("the last change", || heard.is_mirrored_by(&client))?;
        rounds[1].push(Round::of(&daemon, &client, || unheard.flood())?);
    }
    let taken = Series::exact("taken in", (client.topology()?.feed.received - received) as f64);

    let compare = |title: &str, unit: &str, value: fn(&Round) -> f64| {
        let [heard, unheard] = rounds.each_ref().map(|rounds| rounds.iter().map(value).collect());
        Figure::new(title, unit, Series::new("heard", heard), Series::new("unheard", unheard))
    };
    Ok(vec![
        compare("sampling", "samples/s", |round| round.samples / round.seconds).target(Target::AtLeast(0.99)),
        compare("missed", "samples", |round| round.missed).target(Target::AtMost(1.0)),
        compare("the sampling thread's work", "us/sample", |round| round.busy_nanos / 1e3 / round.samples),
        Figure::new("the storm", "LSPs", taken, Series::exact("sent", f64::from(heard.sent - sent)))
            .target(Target::AtLeast(0.99)),
    ])
}

/// Router 0, with an interface for each of its links, and a route to every other router over the first.
fn kernel() -> Result<Namespace> {
    let namespace = Namespace::new("router")?;
    veth(&namespace, "aside", &namespace, "deaf")?;
    for link in 0..STEPS.len() {
        veth(&namespace, &format!("link{link}"), &namespace, &format!("far{link}"))?;
        namespace.ip(&format!(
            "address add 172.16.{link}.1/24 dev link{link}
             neighbour add 172.16.{link}.2 lladdr 02:00:00:00:00:02 dev link{link} nud permanent"
        ))?;
    }
    let routes = (1..ROUTERS).map(|number| format!("route add {} via 172.16.0.2\n", prefix(number)));
    namespace.ip(&routes.collect::<String>())?;
    Ok(namespace)
}

/// What the daemon did during some work.
struct Round {
    seconds: f64,
    samples: f64,
    missed: f64,
    busy_nanos: f64,
}

impl Round {
    fn of(daemon: &Daemon, client: &Client, work: impl FnOnce() -> Result<()>) -> Result<Self> {
        // The first thread is the one that samples.
        let busy_nanos = || -> Result<f64> {
            let text = fs::read_to_string(format!("/proc/{}/schedstat", daemon.id()))?;
            Ok(text.split(' ').next().context("schedstat is empty")?.parse()?)
        };
        let (before, start, busy) = (client.status()?, Instant::now(), busy_nanos()?);
        work()?;
        let (busy_nanos, after) = (busy_nanos()? - busy, client.status()?);
        Ok(Self {
            seconds: start.elapsed().as_secs_f64(),
            samples: (after.samples - before.samples) as f64,
            missed: (after.missed_samples - before.missed_samples) as f64,
            busy_nanos,
        })
    }
}

/// The IS-IS daemon of router 0, which passes on each router's LSP in turn, every time with other metrics.
struct Router {
    tap: Tap,
    sent: u32,
}

impl Router {
    /// Brings the adjacency up for the whole run, and floods the network once.
    fn introduce(&mut self) -> Result<()> {
        let (circuit, source) = (Circuit::PointToPoint { local_id: 0 }, node(0));
        let hello =
            Hello { circuit, levels: Levels::Two, source: source.system, holding_time: 600, tlvs: vec![] };
        self.send(&Pdu::Hello(hello))?;
        let range = Some(LspId::FIRST..=LspId::LAST);
        self.send(&Pdu::Snp(Snp { level: Level::Two, source, range, tlvs: Vec::new() }))?;
        (0..ROUTERS).try_for_each(|_| self.change_next())?;
        thread::sleep(WINDOW / 2);
        Ok(())
    }

    fn flood(&mut self) -> Result<()> {
        let start = Instant::now();
        for tick in 1..=WINDOW.div_duration_f64(BURST_PERIOD) as u32 {
            (0..BURST).try_for_each(|_| self.change_next())?;
            self.tap.arrivals()?;
            thread::sleep((BURST_PERIOD * tick).saturating_sub(start.elapsed()));
        }
        Ok(())
    }

    fn is_mirrored_by(&self, client: &Client) -> Result<()> {
        let topology = client.topology()?;
        let usable = topology.links.iter().filter(|link| link.usable);
        ensure!(topology.feed.trusted, "{:?}", topology.feed);
        ensure!(usable.clone().count() == usize::from(ROUTERS) * STEPS.len(), "links are missing");
        ensure!(usable.map(|link| link.metric).max() == Some(self.sent), "the last LSP is missing");
        Ok(())
    }

    fn change_next(&mut self) -> Result<()> {
        let number = (self.sent % u32::from(ROUTERS)) as u16;
        self.sent += 1;
        let link = |(link, step): (u8, u16)| {
            let own = |host| Vec::from_iter((number == 0).then_some([172, 16, link, host].into()));
            let attributes = LinkAttributes {
                local_addresses: own(1),
                remote_addresses: own(2),
                ..LinkAttributes::default()
            };
            Neighbor { id: node((number + step) % ROUTERS), metric: self.sent, attributes }
        };
        let entries = vec![Prefix { prefix: prefix(number).into(), ..Prefix::default() }];
        let tlvs = vec![
            Tlv::Neighbors { topology: 0, entries: (0..).zip(STEPS).map(link).collect() },
            Tlv::Ipv4Prefixes { topology: 0, entries },
        ];
        let entry =
            LspEntry { lifetime: 1200, id: node(number).fragment(0), sequence: self.sent, checksum: 0 };
        let level = Level::Two;
        self.send(&Pdu::Lsp(Lsp {
            level,
            entry,
            overload: false,
            attached: false,
            level_two_router: true,
            tlvs,
        }))
    }

    fn send(&self, pdu: &Pdu) -> Result<()> {
        self.tap.send(&frame::ethernet([2, 0, 0, 0, 0, 1], &Codec::default().encode(pdu)?))
    }
}

fn node(number: u16) -> NodeId {
    let [high, low] = number.to_be_bytes();
    NodeId::router(SystemId([0, 0, 0, 1, high, low]))
}

fn prefix(number: u16) -> Ipv4Net {
    let [high, low] = number.to_be_bytes();
    Ipv4Net::new_assert([10, high, low, 0].into(), 24)
}
