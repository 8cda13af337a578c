//! What a change of some prefixes' next hops costs the engine, beside a million others.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use tte::dataplane::Dataplane;
use tte_bench::{Benchmark, Figure, Series, Target};
use tte_core::backups::{BackupTable, Candidate, Entry, Kind};
use tte_core::config::{Config, SourceKind};
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::{PathId, Rate};
use tte_engine::api::BackupsQuery;
use tte_engine::sources::{Announcement, Group, SourceReport, Update};
use tte_engine::system::{Encap, Forward, Interface, KernelState, NextHop, Route};
use tte_engine::{Action, Engine, Event, Now, report};

pub const BENCHMARK: Benchmark = Benchmark {
    name: "groups",
    about: "Changes to a source's 1,000,000 prefixes in 1,000 groups of next hops",
    needs_root: false,
    run,
};

const PREFIXES: [u32; 2] = [1_000_000, 10_000];
const GROUPS: u32 = 1000;
/// Enough for each group to have another subset of them.
const PATHS: u32 = 10;
const ROUNDS: u32 = 21;

const CONFIG: &str = "[[link]]\ninterface = 'eth1'\n[[backup]]\nprotects = 'eth1'\nfrom = 'igp'";

struct Router {
    engine: Engine,
    routes: Dataplane,
    prefixes: u32,
    /// Counts the changes, so that each gives its prefixes a new group.
    changes: u32,
}

fn run() -> Result<Vec<Figure>> {
    let (mut large, mut small) = (Router::new(PREFIXES[0])?, Router::new(PREFIXES[1])?);
    let mut figures = Vec::new();
    for count in [1, 100, 10_000] {
        let rounds = (0..ROUNDS).map(|_| Ok((large.change(count)?, small.change(count)?)));
        let (of_large, of_small) = rounds.collect::<Result<_>>()?;
        let [large, small] = [Series::new("of 1,000,000", of_large), Series::new("of 10,000", of_small)];
        // A cost in proportion to the table would give 100. The larger table only misses the cache more.
        figures
            .push(Figure::new(format!("{count} changed"), "µs", large, small).target(Target::AtMost(10.0)));
    }
    let all = Series::exact("all 1,000,000", large.change(PREFIXES[0])?);
    figures.push(Figure::new(
        "10,000 changed",
        "µs",
        Series::exact("of 1,000,000", large.change(10_000)?),
        all,
    ));
    Ok(figures)
}

impl Router {
    fn new(prefixes: u32) -> Result<Self> {
        let mut router = Self {
            engine: Engine::new(0, false),
            routes: Dataplane::new(0, prefixes)?,
            prefixes,
            changes: 0,
        };
        let hop =
            NextHop { ifindex: 1, gateway: Some(address(1)), encap: Encap::None, weight: 1, dead: false };
        let route = Arc::new(Route::Forward(Forward { next_hops: vec![hop], ..Forward::default() }));
        (0..prefixes)
            .for_each(|at| router.routes.set_route(prefix(at).into(), Some(&route), &mut Vec::new()));
        // Without Ethernet, no neighbour needs to be resolved.
        let port = |index: u32| {
            let (name, speed) = (format!("eth{index}"), Some(Rate::from_mbps(1000)));
            (index, Interface { index, name, speed, up: true, carrier: true, ..Interface::default() })
        };
        router.handle(Event::Kernel(Arc::new(KernelState {
            interfaces: [1, 2].map(port).into(),
            ..KernelState::default()
        })))?;
        router.handle(Event::Configured(Arc::new(Config::parse(CONFIG.as_bytes(), "tte.toml")?)))?;
        let candidate = |at: u32| Candidate {
            protects: 1,
            name: None,
            alias: None,
            path: Path { interface: 2, via: address(2 + at), tunnel: Tunnel::None },
            kind: Kind::Neighbour,
            end: None,
            ports: Vec::new(),
        };
        let table =
            Arc::new(BackupTable { paths: (0..PATHS).map(candidate).collect(), ..BackupTable::default() });
        router.update(Update::Replace(table, announcements(0..prefixes, |at| at).into()))?;
        let backups = report::backups(
            &router.engine.view(&router.routes),
            &BackupsQuery { limit: Some(0), ..BackupsQuery::default() },
        );
        ensure!(backups.links[0].covered_flows == u64::from(prefixes), "some prefixes have no backup");
        Ok(router)
    }

    /// Moves so many prefixes, from all over the table, to other groups. Returns the microseconds that it took.
    fn change(&mut self, count: u32) -> Result<f64> {
        self.changes += 1;
        let (step, changes) = (self.prefixes / count, self.changes);
        let chosen = (0..count).map(|at| at * step + changes * 7919 % step);
        self.update(Update::Delta(announcements(chosen, |at| at + changes)))
    }

    fn update(&mut self, update: Update) -> Result<f64> {
        self.handle(Event::Source(
            SourceKind::Igp,
            SourceReport { update, loads: Vec::new(), generation: None },
        ))
    }

    fn handle(&mut self, event: Event) -> Result<f64> {
        let start = Instant::now();
        let mut next = Some(event);
        while let Some(event) = next {
            let actions = self.engine.handle(event, &self.routes, Now::default())?;
            next = actions.iter().any(|action| matches!(action, Action::Continue)).then_some(Event::Continue);
        }
        Ok(start.elapsed().as_secs_f64() * 1e6)
    }
}

/// One for each group that any of `prefixes` gets.
fn announcements(prefixes: impl Iterator<Item = u32>, group_of: impl Fn(u32) -> u32) -> Vec<Announcement> {
    let mut members = vec![Vec::new(); GROUPS as usize];
    prefixes.for_each(|at| members[(group_of(at) % GROUPS) as usize].push(prefix(at)));
    let announce = |(subset, prefixes): (u32, Vec<IpNet>)| {
        let offer = Ok(Arc::new((0..PATHS).filter(|path| subset >> path & 1 == 1).map(PathId).collect()));
        let entries = vec![(1, Entry { gateways: Vec::new(), offer })];
        Announcement { group: Some(Group { entries, barred: Vec::new() }), prefixes }
    };
    (1..).zip(members).filter(|(_, prefixes)| !prefixes.is_empty()).map(announce).collect()
}

fn prefix(at: u32) -> IpNet {
    IpNet::new_assert(Ipv4Addr::from_bits((1 << 29) + (at << 8)).into(), 24)
}

fn address(host: u32) -> IpAddr {
    [10, 0, 0, host as u8].into()
}
