//! What a trace has declared, and the loads that follow from it.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tte_core::control::{BackupSet, Input, Names, Output, Path, PortUse, Sample, Settings};
use tte_core::flow::FlowKey;
use tte_core::units::{BackupSetId, FlowId, LinkId, PathId, PortId, Rate};
use tte_engine::Action;

use super::trace::Traffic;
use crate::recording::Subject;

#[derive(Debug, Clone, Copy, Default)]
pub struct Port {
    pub capacity: Rate,
    pub local: bool,
}

#[derive(Debug, Clone)]
pub struct Link {
    pub port: PortId,
    pub settings: Settings,
}

#[derive(Debug, Clone, Copy)]
pub struct Flow {
    pub key: FlowKey,
    pub link: LinkId,
    pub backups: Option<BackupSetId>,
}

/// Traffic as it would be with every flow at home, in bit/s.
#[derive(Debug, Clone, Default)]
pub struct Offer {
    pub links: BTreeMap<LinkId, f64>,
    /// By port.
    pub ports: Vec<f64>,
}

/// It takes only inputs that a controller has taken or will, so their identifiers are bounded and declared.
#[derive(Debug, Default)]
pub struct Layout {
    pub ports: Vec<Port>,
    pub links: BTreeMap<LinkId, Link>,
    pub paths: FxHashMap<PathId, Path>,
    pub sets: FxHashMap<BackupSetId, BackupSet>,
    pub flows: FxHashMap<FlowId, Flow>,
    pub names: FxHashMap<Subject, String>,
}

impl Layout {
    /// Takes what an engine has told its controller. Returns that input, with what the controller answered.
    pub fn follow(&mut self, action: Action) -> Option<(Input, Output)> {
        match action {
            Action::RecordName(subject, name) => drop(self.names.insert(subject, name)),
            Action::Record(step) => {
                self.learn(&step.0);
                return Some(*step);
            }
            _ => {}
        }
        None
    }

    pub fn learn(&mut self, input: &Input) {
        match *input {
            Input::Port { id, capacity, local } => {
                self.ports.resize(self.ports.len().max(id.index() + 1), Port::default());
                self.ports[id.index()] = Port { capacity, local };
            }
            Input::Link { id, port, ref settings } => {
                _ = self.links.insert(id, Link { port, settings: settings.clone() })
            }
            Input::LinkRemoved { id } => {
                self.links.remove(&id);
                self.flows.retain(|_, flow| flow.link != id);
            }
            Input::Path { id, ref path } => _ = self.paths.insert(id, path.clone()),
            Input::PathRemoved { id } => _ = self.paths.remove(&id),
            Input::BackupSet { id, ref set } => _ = self.sets.insert(id, set.clone()),
            Input::Flow { id, key, link, backups } => _ = self.flows.insert(id, Flow { key, link, backups }),
            Input::FlowRemoved { id } => _ = self.flows.remove(&id),
            _ => {}
        }
    }

    pub fn name(&self, subject: Subject) -> String {
        self.names.get(&subject).cloned().unwrap_or_else(|| match subject {
            Subject::Port(id) => format!("port {id}"),
            Subject::Link(id) => format!("link {id}"),
            Subject::Path(id) => format!("backup {id}"),
            Subject::Flow(id) => self.flows.get(&id).map(|flow| flow.key.to_string()).unwrap_or_default(),
        })
    }

    /// The ports that a flow loads at home.
    fn home(&self, flow: &Flow) -> impl Iterator<Item = PortUse> {
        let onward = flow.backups.and_then(|set| self.sets.get(&set)).into_iter().flat_map(|set| &set.onward);
        self.links.get(&flow.link).map(|link| link.port.into()).into_iter().chain(onward.copied())
    }

    /// By port: how much the diversions of a sample add to its load.
    pub fn shift(&self, sample: &Sample) -> Vec<f64> {
        let mut shift = vec![0.0; self.ports.len()];
        let mut add = |used: PortUse, bps: f64| shift[used.port.index()] += bps * used.share.as_f64();
        for measured in sample.flows.iter().filter(|measured| !measured.diverted.is_zero()) {
            let home = self.flows.get(&measured.flow).into_iter().flat_map(|flow| self.home(flow));
            home.for_each(|used| add(used, -measured.diverted.as_f64()));
        }
        for measured in &sample.paths {
            let ports = self.paths.get(&measured.path).into_iter().flat_map(|path| &path.ports);
            ports.for_each(|&used| add(used, measured.carried.as_f64()));
        }
        shift
    }

    /// By port: its load in a sample.
    pub fn loads(&self, sample: &Sample) -> Vec<f64> {
        let mut loads = vec![0.0; self.ports.len()];
        for measured in sample.ports.iter().filter(|measured| measured.port.index() < self.ports.len()) {
            loads[measured.port.index()] = measured.load.as_f64();
        }
        loads
    }

    pub fn offer(&self, traffic: &Traffic<'_>) -> Offer {
        let mut offer = Offer {
            links: self.links.keys().map(|&link| (link, 0.0)).collect(),
            ports: vec![0.0; self.ports.len()],
        };
        if let Some(sample) = traffic.measured {
            offer.links.extend(sample.links.iter().map(|link| (link.link, link.offered.as_f64())));
            let undiverted = self.loads(sample).into_iter().zip(self.shift(sample));
            offer.ports = undiverted.map(|(load, shift)| (load - shift).max(0.0)).collect();
            return offer;
        }
        traffic.demands.iter().for_each(|demand| self.add_to(&mut offer, demand.flow, demand.bps));
        offer
    }

    /// Offers more of a flow at home, or less.
    pub fn add_to(&self, offer: &mut Offer, flow: FlowId, bps: f64) {
        let Some(flow) = self.flows.get(&flow) else { return };
        *offer.links.entry(flow.link).or_default() += bps;
        self.home(flow).for_each(|used| offer.ports[used.port.index()] += bps * used.share.as_f64());
    }
}

impl Names for Layout {
    fn link(&self, link: LinkId) -> String {
        self.name(Subject::Link(link))
    }

    fn path(&self, path: PathId) -> String {
        self.name(Subject::Path(path))
    }
}
