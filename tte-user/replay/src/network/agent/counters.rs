//! What a router's dataplane would count.

use std::collections::BTreeMap;

use tte_core::control::{FlowSample, LinkSample, PathSample, PortSample};
use tte_core::units::{FlowId, LinkId, PathId, Rate};

use super::{Agent, flows};
use crate::network::traffic::Traffic;

impl Agent {
    /// Reads the router's counters.
    pub fn measure(&mut self, traffic: &Traffic) {
        self.repeats = 0;
        self.sample.links.clear();
        self.sample.ports.clear();
        self.sample.flows.clear();
        let mut carried = BTreeMap::new();
        for id in (0..self.links.len()).map(LinkId::from_index) {
            let (port, high) = (self.links[id.index()].port, self.links[id.index()].high);
            let load = traffic.loads()[port.index()];
            if self.sample.ports.iter().all(|measured| measured.port != port) {
                self.sample.ports.push(PortSample { port, load });
            }
            let first = self.sample.flows.len();
            // The controller reads the rates of no other link's flows.
            if load > high || self.controller.link_status(id).is_some_and(|link| link.active_flows > 0) {
                self.measure_flows(id, traffic, &mut carried);
            }
            let sum = |rate: fn(&FlowSample) -> Rate| self.sample.flows[first..].iter().map(rate).sum();
            let (offered, diverted) = (sum(|flow| flow.offered), sum(|flow| flow.diverted));
            self.sample.links.push(LinkSample { link: id, offered, diverted });
        }
        let paths =
            carried.into_iter().map(|(path, rate)| PathSample { path, carried: Rate::from_f64(rate) });
        self.sample.paths = paths.collect();
    }

    fn measure_flows(&mut self, id: LinkId, traffic: &Traffic, carried: &mut BTreeMap<PathId, f64>) {
        let link = &self.links[id.index()];
        for &(destination, share) in &link.shares {
            let diversions = traffic.diversions(link.edge, destination);
            let rates = traffic.arriving(self.router, destination).map(|rate| rate * share);
            let flows = flows(self.sets[&(id, destination)]).zip(rates).enumerate();
            for (at, (flow, rate)) in flows.filter(|&(_, (_, rate))| rate > 0.0) {
                let legs = diversions.map_or(&[][..], |legs| &legs[at]);
                legs.iter().for_each(|leg| *carried.entry(leg.path).or_default() += rate * leg.share);
                let diverted = Rate::from_f64(legs.iter().map(|leg| rate * leg.share).sum());
                self.sample.flows.push(FlowSample {
                    flow: FlowId(flow),
                    offered: Rate::from_f64(rate),
                    diverted,
                });
            }
        }
    }
}
