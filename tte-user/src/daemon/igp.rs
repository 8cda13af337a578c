//! The daemon's side of the feeds from the IGPs: the ports that it advertises, and what the log says of them.

use anyhow::Result;
use tte_core::topology::PortOrigin;
use tte_core::units::Rate;
use tte_engine::plan::Port;
use tte_engine::report::View;

use crate::api::{EventKind, Note};
use crate::feeds::isis::{Feed, LocalLink, LocalPort, Settings};
use crate::feeds::{Distrust, Snapshot, Snapshots, ospf};
use crate::kernel::{Interface, InterfaceKind};

/// What FRR advertises for a link whose `max-bw` is not set.
const FRR_DEFAULT_CAPACITY: Rate = Rate::from_mbps(10);
/// Capacities that differ by less than this factor agree.
const TOLERANCE: f64 = 1.1;

pub struct Igp {
    feed: Feed,
    pub ospf: ospf::Feed,
    settings: Option<Settings>,
    /// The measured physical ports, by interface index and without their loads.
    ports: Vec<LocalPort>,
}

impl Igp {
    pub fn start() -> Result<Self> {
        Ok(Self { feed: Feed::start()?, ospf: ospf::Feed::default(), settings: None, ports: Vec::new() })
    }

    pub fn subscribe(&self) -> Snapshots {
        self.feed.subscribe()
    }

    pub fn configure(&mut self, View { config, plan, kernel, .. }: &View<'_>) {
        self.ospf.configure(ospf::Settings::of(config));
        let settings = Settings::of(config);
        if settings != self.settings {
            self.feed.configure(settings.clone());
            self.settings = settings;
        }
        let is_speaking = config.igp.as_ref().is_some_and(|igp| !igp.listen_only);
        let ports = plan.ports.values().filter(|_| is_speaking).filter_map(|port| {
            let id = kernel.interface(port.ifindex?).filter(|port| port.parent.is_none())?.index;
            let is_on_port =
                |link: &&Interface| link.carrier && plan.port_under(link.index, kernel) == Some(id);
            let links = kernel.interfaces.values().filter(is_on_port);
            let links = links.map(|link| LocalLink { id: link.index, addresses: link.addresses.clone() });
            Some(LocalPort { id, capacity: port.capacity, load: Default::default(), links: links.collect() })
        });
        self.ports = ports.collect();
    }

    pub fn measure(&self, view: &View<'_>) {
        if self.settings.is_some() {
            let loaded = |it: &LocalPort| {
                let load =
                    view.port_load(&Port { ifindex: Some(it.id), capacity: it.capacity, ..Port::default() });
                LocalPort { load, ..it.clone() }
            };
            self.feed.measure(self.ports.iter().map(loaded).collect());
        }
    }
}

/// What the log is to say of the feed that published a snapshot.
pub fn conditions(Snapshot { distrust, health, .. }: &Snapshot) -> impl Iterator<Item = Note> {
    let trust = match distrust {
        Some(Distrust::Off) => None,
        Some(cause) => Some((EventKind::Warning, format!("the topology is not trusted: {cause}"))),
        None => Some((EventKind::Feed, "the topology is synchronised".to_owned())),
    };
    let warnings = health.warnings.iter().map(|warning| (EventKind::Warning, warning.clone()));
    trust.into_iter().chain(warnings).map(|(kind, text)| kind.note(format!("{}: {text}", health.title())))
}

/// A warning for each end of this router's links that is advertised with a capacity which the interface refutes.
pub fn refuted_capacities(snapshot: &Snapshot, view: &View<'_>) -> Vec<Note> {
    let Some(own) = snapshot.own else { return Vec::new() };
    let topology = snapshot.topology();
    let warning = |edge| {
        let edge = topology.edge(edge);
        let port = edge.port.filter(|port| snapshot.learnt.ports[port.index()].origin == PortOrigin::Link)?;
        let is_on_it = |it: &&Interface| {
            it.addresses.iter().any(|net| edge.local_addresses.iter().any(|own| net.contains(own)))
        };
        let interface =
            view.kernel.interfaces.values().filter(|it| it.kind != InterfaceKind::Loopback).find(is_on_it)?;
        let link = view.plan.links.iter().find(|link| link.interface == interface.name && edge.from == own);
        let rate = link
            .map(|link| link.capacity)
            .or(view.kernel.speed_of(interface.index))
            .filter(|it| !it.is_zero())?;
        // A provider may well limit a link to less than the speed of its interface.
        let advertised = topology.port(port).capacity;
        let is_too_low =
            advertised * TOLERANCE < rate && (link.is_some() || advertised == FRR_DEFAULT_CAPACITY);
        (is_too_low || advertised > rate * TOLERANCE).then(|| {
            EventKind::Warning.note(format!(
                "{}: {} advertises {advertised} for this link of {rate}, and may do so for others; set max-bw in its link-params",
                interface.name,
                topology.router(edge.from).label()
            ))
        })
    };
    topology.edges_from(own).chain(topology.edges_to(own)).filter_map(warning).collect()
}
