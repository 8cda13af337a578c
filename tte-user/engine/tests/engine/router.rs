//! A router without a kernel: it gives the engine events, and keeps the tables that the actions write.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tte_core::backups::{BackupTable, Candidate, Entry, Kind};
use tte_core::billing::Ledgers;
use tte_core::config::{Config, SourceKind};
use tte_core::control::{BackupSet, Input, LinkMode, Split};
use tte_core::flow::FlowKey;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::{BackupSetId, FlowId, PathId, Rate};
use tte_ebpf::{Count, Meter, Reason};
use tte_engine::api::{EventKind, LinkStatus, Note, Order};
use tte_engine::hooks::HookReport;
use tte_engine::paths::Subject;
use tte_engine::plan::LinkLimits;
use tte_engine::report::{self, View};
use tte_engine::rules::{InstallError, RuleSet, Timetable};
use tte_engine::sample::{FlowReading, Reading};
use tte_engine::sources::{Announcement, Group, SourceReport, Update};
use tte_engine::system::{Interface, KernelState, Neighbour, NeighbourState, Primary, RouteTable};
use tte_engine::{Action, Engine, Event, Now, Wiring};

/// `eth1` with a static backup on `eth2`.
pub const STATIC: &str = "[[link]]\ninterface = 'eth1'\n[[link]]\ninterface = 'eth2'\n[[link]]\ninterface = 'eth3'\n\
    [[backup]]\nname = 'second'\nprotects = 'eth1'\ninterface = 'eth2'\nvia = '10.0.2.2'\n";
/// `eth1` with backups from the IGP.
pub const LEARNT: &str = "[[link]]\ninterface = 'eth1'\n[[link]]\ninterface = 'eth2'\n[[link]]\ninterface = 'eth3'\n\
    [[backup]]\nprotects = 'eth1'\nfrom = 'igp'\n";

pub fn gateway(ifindex: u32) -> IpAddr {
    [10, 0, ifindex as u8, 2].into()
}

pub fn prefix(number: u32) -> IpNet {
    IpNet::new([172, 16, number as u8, 0].into(), 24).unwrap()
}

/// `eth1` to `eth4`, each of 100 Mbit/s and with its gateway resolved.
pub fn kernel() -> KernelState {
    let mut kernel = KernelState::default();
    for index in 1..=4 {
        let (name, speed) = (format!("eth{index}"), Some(Rate::from_mbps(100)));
        let (up, carrier, ethernet) = (true, true, true);
        let port = Interface { index, name, speed, up, carrier, ethernet, mtu: 1500, ..Interface::default() };
        kernel.interfaces.insert(index, port);
        let neighbour = Neighbour { mac: Some([2, 0, 0, 0, 0, index as u8]), state: NeighbourState::Learned };
        kernel.neighbours.insert((index, gateway(index)), neighbour);
    }
    kernel
}

/// A table with a path round `eth1` by each of these interfaces.
pub fn table(interfaces: &[u32]) -> Arc<BackupTable> {
    let candidate = |&interface: &u32| Candidate {
        protects: 1,
        name: None,
        alias: None,
        path: Path { interface, via: gateway(interface), tunnel: Tunnel::None },
        kind: Kind::Neighbour,
        end: None,
        ports: Vec::new(),
    };
    Arc::new(BackupTable { paths: interfaces.iter().map(candidate).collect(), ..BackupTable::default() })
}

/// Gives the prefixes with these numbers the paths at these places of their table.
pub fn announce(places: &[u32], prefixes: impl IntoIterator<Item = u32>) -> Announcement {
    let offer = Ok(Arc::new(places.iter().copied().map(PathId).collect()));
    let group = Group { entries: vec![(1, Entry { gateways: Vec::new(), offer })], barred: Vec::new() };
    Announcement { group: Some(group), prefixes: prefixes.into_iter().map(prefix).collect() }
}

/// By flow. An identifier is not used again.
#[derive(Clone, Default)]
pub struct Routes(pub Vec<Option<(FlowKey, Primary)>>);

impl RouteTable for Routes {
    fn flow(&self, flow: FlowId) -> Option<(FlowKey, &Primary)> {
        self.0.get(flow.index())?.as_ref().map(|(key, primary)| (*key, primary))
    }

    fn flow_limit(&self) -> u32 {
        self.0.len() as u32
    }

    fn lookup(&self, key: FlowKey) -> Option<(FlowKey, Vec<FlowId>)> {
        let flows = (0..self.flow_limit()).map(FlowId).filter_map(|id| Some((self.flow(id)?.0, id)));
        flows.filter(|(route, _)| route.covers(&key)).max().map(|(route, id)| (route, vec![id]))
    }
}

/// What the actions have written, and what the controller has been told.
#[derive(Default)]
pub struct Tables {
    pub wiring: Wiring,
    pub paths: BTreeMap<PathId, Path>,
    pub splits: BTreeMap<FlowId, Split>,
    pub diversions: tte_engine::nat::Diversions,
    pub measured: Vec<FlowId>,
    /// The sampled connections that were last freed.
    pub freed: Vec<u32>,
    /// The hashes of the connections that stay on their links.
    pub kept: BTreeSet<u32>,
    /// The flows whose diverted packets have come back.
    pub returned: BTreeSet<FlowId>,
    pub limits: BTreeMap<u32, LinkLimits>,
    pub rules: Arc<RuleSet>,
    pub timetable: Timetable,
    pub ledgers: Ledgers,
    pub names: BTreeMap<Subject, String>,
    pub sets: BTreeMap<BackupSetId, BackupSet>,
    pub flows: BTreeMap<FlowId, Option<BackupSetId>>,
}

pub struct Router {
    pub engine: Engine,
    pub routes: Routes,
    pub tables: Tables,
    pub now: Now,
    pub log: Vec<Note>,
    /// How many inputs the controller has had.
    pub inputs: usize,
    /// What attaching is answered with.
    pub hooks: HookReport,
    /// Whether the kernel has no memory for rules.
    pub refuses_rules: bool,
    /// By interface: the Mbit/s that it sends besides the flows.
    pub other_traffic: BTreeMap<u32, u64>,
}

impl Router {
    /// One without routes.
    pub fn empty() -> Self {
        let (routes, tables, log, inputs, hooks, refuses_rules, other_traffic) = Default::default();
        let now = Now { wall: Duration::from_secs(1_800_000_000), ..Now::default() };
        let engine = Engine::new(1, true);
        Self { engine, routes, tables, now, log, inputs, hooks, refuses_rules, other_traffic }
    }

    /// One with ten prefixes on `eth1`.
    pub fn new(config: &str) -> Self {
        let mut router = Self::empty();
        router.handle(Event::Kernel(Arc::new(kernel())));
        router.configure(config);
        (0..10).for_each(|number| router.route(prefix(number), Some(1)));
        router.handle(Event::Started);
        router
    }

    pub fn view(&self) -> View<'_> {
        self.engine.view(&self.routes)
    }

    pub fn handle(&mut self, event: Event) {
        let actions = self.engine.handle(event, &self.routes, self.now).unwrap();
        let answers: Vec<_> = actions.into_iter().filter_map(|action| self.perform(action)).collect();
        answers.into_iter().for_each(|answer| self.handle(answer));
    }

    fn perform(&mut self, action: Action) -> Option<Event> {
        let tables = &mut self.tables;
        match action {
            Action::Continue => return Some(Event::Continue),
            Action::Attach(..) => return Some(Event::Attached(self.hooks.clone())),
            Action::InstallRules(..) if self.refuses_rules => {
                tables.rules = Arc::default();
                return Some(Event::RulesInstalled(Err(InstallError {
                    cause: "no memory".into(),
                    may_pass: true,
                })));
            }
            Action::InstallRules(rules, timetable) => {
                (tables.rules, tables.timetable) = (rules, timetable);
                return Some(Event::RulesInstalled(Ok(())));
            }
            Action::SetTimetable(timetable) => tables.timetable = timetable,
            Action::Wire(wiring, _) => tables.wiring = wiring,
            Action::SetPath(id, Some(path)) => drop(tables.paths.insert(id, path)),
            Action::SetPath(id, None) => drop(tables.paths.remove(&id)),
            Action::SetSplit(flow, split) if split.is_home() => drop(tables.splits.remove(&flow)),
            Action::SetSplit(flow, split) => drop(tables.splits.insert(flow, split)),
            Action::SetLimits(limits) => tables.limits = limits,
            Action::Log(note) => self.log.push(note),
            Action::MeasureBuckets(flows) => tables.measured = flows,
            Action::FreeConnections(freed) => tables.freed = freed,
            Action::KeepHome(connections) => tables.kept.extend(connections),
            Action::ForgetReturns => tables.returned.clear(),
            Action::SaveLedgers(ledgers) => tables.ledgers = ledgers,
            Action::SteerConnections(diversions) => tables.diversions = diversions,
            Action::ForgetConnections(..) | Action::LogConditions => {}
            Action::RecordName(subject, name) => drop(tables.names.insert(subject, name)),
            Action::Record(step) => {
                self.inputs += 1;
                match step.0 {
                    Input::BackupSet { id, set } => drop(tables.sets.insert(id, set)),
                    Input::Flow { id, backups, .. } => drop(tables.flows.insert(id, backups)),
                    Input::FlowRemoved { id } => drop(tables.flows.remove(&id)),
                    _ => {}
                }
            }
        }
        None
    }

    pub fn configure(&mut self, config: &str) {
        self.handle(Event::Configured(Arc::new(Config::parse(config.as_bytes(), "tte.toml").unwrap())));
    }

    pub fn change_kernel(&mut self, change: impl FnOnce(&mut KernelState)) {
        let mut kernel = KernelState::clone(self.view().kernel);
        change(&mut kernel);
        self.handle(Event::Kernel(Arc::new(kernel)));
    }

    /// Routes a prefix to the gateway of an interface, or withdraws it.
    pub fn route(&mut self, prefix: IpNet, ifindex: Option<u32>) {
        let old =
            self.routes.0.iter().position(|it| it.as_ref().is_some_and(|(key, _)| *key == prefix.into()));
        old.inspect(|&old| self.routes.0[old] = None);
        let primary = |ifindex| Primary { gateway: Some(gateway(ifindex)), ..Primary::on_link(ifindex) };
        self.routes.0.push(ifindex.map(|ifindex| (prefix.into(), primary(ifindex))));
        self.handle(Event::Flows(
            old.into_iter().chain([self.routes.0.len() - 1]).map(FlowId::from_index).collect(),
        ));
    }

    pub fn order(&mut self, link: Option<&str>, mode: LinkMode) {
        self.handle(Event::Order(Order { link: link.map(String::from), mode }));
    }

    pub fn update(&mut self, update: Update, generation: u64) {
        let report = SourceReport { update, loads: Vec::new(), generation: Some(generation) };
        self.handle(Event::Source(SourceKind::Igp, report));
    }

    pub fn wait(&mut self, span: Duration) {
        self.now = Now { time: self.now.time + span, wall: self.now.wall + span };
        self.handle(Event::Tick);
    }

    /// Offers each flow on `eth1` or a sub-interface of it so many Mbit/s, for so many samples.
    pub fn offer(&mut self, mbps: u64, samples: usize) {
        for _ in 0..samples {
            let interval = self.engine.interval();
            self.wait(interval);
            let reading = self.count(mbps);
            self.handle(Event::Counters(reading));
        }
    }

    fn count(&self, mbps: u64) -> Reading {
        let bytes_of = |mbps: u64| (mbps as f64 * 125_000.0 * self.engine.interval().as_secs_f64()) as u64;
        let bytes = bytes_of(mbps);
        let frames = |bytes: u64| Count { bytes, packets: bytes / 1500 };
        let (mut reading, mut meters, mut paths) =
            (Reading::default(), BTreeMap::<u32, Meter>::new(), BTreeMap::new());
        for (&ifindex, &mbps) in &self.other_traffic {
            meters.entry(ifindex).or_default().home += frames(bytes_of(mbps));
        }
        for flow in (0..self.routes.flow_limit()).map(FlowId) {
            let Some((_, primary)) = self.routes.flow(flow) else { continue };
            let stack: Vec<_> = self.view().kernel.stack_of(primary.ifindex).map(|it| it.index).collect();
            if !stack.contains(&1) {
                continue;
            }
            let mut diverted_bytes = 0;
            let mut split = self.tables.splits.get(&flow);
            if split.take_if(|_| self.tables.returned.contains(&flow)).is_some() {
                let mut by_reason = [0; _];
                by_reason[Reason::UTurn as usize] = bytes;
                reading.refused.push(flow);
                reading.unmovable = vec![(primary.ifindex, by_reason)];
            }
            for (path, buckets) in split.into_iter().flat_map(Split::legs) {
                let part = frames(bytes * buckets as u64 / 256);
                meters.entry(self.tables.paths[&path].interface).or_default().arrived += part;
                *paths.entry(path).or_default() += part;
                diverted_bytes += part.bytes;
            }
            for ifindex in stack {
                meters.entry(ifindex).or_default().home += frames(bytes - diverted_bytes);
            }
            meters.entry(primary.ifindex).or_default().diverted += frames(diverted_bytes);
            reading.flows.push(FlowReading {
                flow,
                offered: frames(bytes),
                diverted_bytes,
                unmovable_bytes: 0,
            });
        }
        Reading { meters: meters.into_iter().collect(), paths: paths.into_iter().collect(), ..reading }
    }

    pub fn link(&self) -> LinkStatus {
        report::link_statuses(&self.view()).remove(0)
    }

    /// The interfaces that traffic is diverted to.
    pub fn diverted_to(&self) -> BTreeSet<u32> {
        self.tables
            .splits
            .values()
            .flat_map(Split::legs)
            .map(|(path, _)| self.tables.paths[&path].interface)
            .collect()
    }

    /// The numbers of the prefixes that are diverted, in whole or in part.
    pub fn diverted_prefixes(&self) -> BTreeSet<u32> {
        let keys: Vec<_> =
            self.tables.splits.keys().filter_map(|&flow| Some(self.routes.flow(flow)?.0)).collect();
        (0..256).filter(|&number| keys.contains(&prefix(number).into())).collect()
    }

    pub fn is_relieved(&self) -> bool {
        let link = self.link();
        link.diverted_bps > 0 && link.port_load_bps <= link.high_bps
    }

    pub fn has_logged(&self, kind: EventKind) -> bool {
        self.log.iter().any(|note| note.kind == kind)
    }

    /// The paths that the controller has for a flow.
    pub fn backups_of(&self, flow: FlowId) -> Vec<PathId> {
        let set = self.tables.flows[&flow].map(|set| &self.tables.sets[&set]);
        set.into_iter().flat_map(|set| &set.backups).map(|backup| backup.path).collect()
    }

    pub fn says(&self, words: &str) -> bool {
        report::conditions(&self.view()).iter().any(|note| note.message.contains(words))
    }
}
