//! The daemon's side of the feed from IS-IS: the ports that it advertises, and the latest snapshot.

use std::sync::Arc;

use anyhow::Result;
use tte_core::config::Config;

use super::journal::Condition;
use super::layout::{Layout, Port};
use super::sampler::Sampler;
use crate::api::EventKind;
use crate::feeds::isis::{Feed, LocalLink, LocalPort, Settings};
use crate::feeds::{Distrust, Snapshot, Snapshots};
use crate::kernel::{Interface, Machine};

pub struct Igp {
    /// The network as last published, by IS-IS or by BGP-LS.
    pub snapshot: Arc<Snapshot>,
    feed: Feed,
    settings: Option<Settings>,
    /// The measured physical ports, by interface index and without their loads.
    ports: Vec<LocalPort>,
}

impl Igp {
    pub fn start() -> Result<Self> {
        let snapshot = Arc::new(Snapshot::empty(Distrust::Off));
        Ok(Self { snapshot, feed: Feed::start()?, settings: None, ports: Vec::new() })
    }

    pub fn subscribe(&self) -> Snapshots {
        self.feed.subscribe()
    }

    pub fn reconcile(&mut self, config: &Config, layout: &Layout, machine: &Machine) {
        let settings = Settings::of(config);
        if settings != self.settings {
            self.feed.configure(settings.clone());
            self.settings = settings;
        }
        let is_speaking = config.igp.as_ref().is_some_and(|igp| !igp.listen_only);
        let ports = layout.ports.values().filter(|_| is_speaking).filter_map(|port| {
            let id = machine.interface(port.ifindex?).filter(|port| port.parent.is_none())?.index;
            let is_on_port =
                |link: &&Interface| link.carrier && layout.port_under(link.index, machine) == Some(id);
            let links = machine.interfaces.values().filter(is_on_port);
            let links = links.map(|link| LocalLink { id: link.index, addresses: link.addresses.clone() });
            Some(LocalPort { id, capacity: port.capacity, load: Default::default(), links: links.collect() })
        });
        self.ports = ports.collect();
    }

    pub fn measure(&self, sampler: &Sampler, machine: &Machine) {
        if self.settings.is_some() {
            let load = |it: &LocalPort| {
                sampler.port_load(
                    &Port { ifindex: Some(it.id), capacity: it.capacity, ..Port::default() },
                    machine,
                )
            };
            let loaded = |port: &LocalPort| LocalPort { load: load(port), ..port.clone() };
            self.feed.measure(self.ports.iter().map(loaded).collect());
        }
    }

    /// Takes a snapshot, and returns whether there is something new to say about the feed.
    pub fn follow(&mut self, snapshot: Arc<Snapshot>) -> bool {
        let last = std::mem::replace(&mut self.snapshot, snapshot);
        (&last.distrust, &last.health.warnings) != (&self.snapshot.distrust, &self.snapshot.health.warnings)
    }

    pub fn conditions(&self) -> impl Iterator<Item = Condition> {
        let Snapshot { distrust, health, .. } = &*self.snapshot;
        let standing = match distrust {
            Some(Distrust::Off) => None,
            Some(cause) => Some((EventKind::Warning, format!("the topology is not trusted: {cause}"))),
            None => Some((EventKind::Feed, "the topology is synchronised".to_owned())),
        };
        let warnings = health.warnings.iter().map(|warning| (EventKind::Warning, warning.clone()));
        standing.into_iter().chain(warnings).map(|(kind, text)| Condition {
            kind,
            link: None,
            message: format!("{}: {text}", health.title()),
        })
    }
}
