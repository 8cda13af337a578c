//! The daemon's side of the feed from IS-IS: the ports that it advertises.

use anyhow::Result;
use tte_engine::plan::Port;
use tte_engine::report::View;

use crate::api::{EventKind, Note};
use crate::feeds::isis::{Feed, LocalLink, LocalPort, Settings};
use crate::feeds::{Distrust, Snapshot, Snapshots};
use crate::kernel::Interface;

pub struct Igp {
    feed: Feed,
    settings: Option<Settings>,
    /// The measured physical ports, by interface index and without their loads.
    ports: Vec<LocalPort>,
}

impl Igp {
    pub fn start() -> Result<Self> {
        Ok(Self { feed: Feed::start()?, settings: None, ports: Vec::new() })
    }

    pub fn subscribe(&self) -> Snapshots {
        self.feed.subscribe()
    }

    pub fn configure(&mut self, View { config, plan, kernel, .. }: &View<'_>) {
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
