//! One router's tte: a controller, what it measures, and the tunnels that it is offered.

mod names;
mod paths;

use std::collections::BTreeMap;

use tte_core::control::{
    BUCKETS, Backup, BackupSet, Controller, FlowSample, Input, LinkSample, Move, Names, Output, Path,
    PathSample, PortSample, Sample, Settings,
};
use tte_core::flow::FlowKey;
use tte_core::residual::{Offers, Prices};
use tte_core::topology::{Routing, Topology};
use tte_core::units::{EdgeId, FlowId, LinkId, PathId, PortId, Rate, RouterId, Time};
use tte_engine::inputs::Inputs;

use self::names::RouterNames;
use self::paths::Paths;
use super::traffic::{FLOWS, Leg, Traffic};

struct Link {
    edge: EdgeId,
    port: PortId,
    high: Rate,
    offers: Offers,
    /// The destinations that it is a next hop to, with its share of the traffic to each.
    shares: Vec<(RouterId, f64)>,
}

/// The flows from one link to one destination, which have the same backups.
struct Group {
    link: LinkId,
    destination: RouterId,
    paths: Vec<PathId>,
}

pub(super) struct Agent {
    pub router: RouterId,
    controller: Controller,
    headroom: bool,
    links: Vec<Link>,
    /// Its classes are the places of the groups.
    inputs: Inputs<usize>,
    /// Group `n` has the flows from `n * FLOWS`.
    groups: Vec<Group>,
    places: BTreeMap<(LinkId, RouterId), usize>,
    paths: Paths,
    sample: Sample,
    /// How often `sample` has been given.
    repeats: u32,
    /// The controller's output that has not been applied yet.
    pub output: Output,
}

impl Agent {
    pub fn new(router: RouterId, routing: &Routing, settings: &Settings, max_detour: u32, seed: u64) -> Self {
        let topology = routing.topology();
        let mut agent = Self {
            router,
            controller: Controller::new(seed.wrapping_add(router.0.into())),
            headroom: settings.headroom,
            links: Vec::new(),
            groups: Vec::new(),
            inputs: Inputs::default(),
            places: BTreeMap::new(),
            paths: Paths::default(),
            sample: Sample::default(),
            repeats: 0,
            output: Output::default(),
        };
        for (id, port) in topology.ports() {
            agent.tell(|inputs| inputs.port(id, port.capacity, port.router == router));
        }
        let own = topology.edges().filter(|(_, edge)| edge.from == router);
        for (edge, port) in own.filter_map(|(id, edge)| Some((id, edge.port?))) {
            let id = LinkId::from_index(agent.links.len());
            agent.tell(|inputs| inputs.link(id, port, settings));
            let high = settings.high.resolve(topology.port(port).capacity).min(topology.port(port).capacity);
            let mut offers = Offers::new(routing, edge, None);
            offers.limit_detours(routing, max_detour);
            agent.links.push(Link { edge, port, high, offers, shares: Vec::new() });
        }
        agent.reroute(routing);
        agent
    }

    /// Gives the controller what `news` builds.
    pub fn tell<News: IntoIterator<Item = Input>>(&mut self, news: impl FnOnce(&mut Inputs<usize>) -> News) {
        for input in news(&mut self.inputs) {
            let output = self.controller.apply(&input).expect("replay declares what it refers to");
            self.output.moves.extend(output.moves);
            self.output.events.extend(output.events);
        }
    }

    /// Follows a change of topology. Flows whose route and tunnels are still good stay where they are.
    pub fn reroute(&mut self, routing: &Routing) {
        self.inputs.recycle();
        for id in (0..self.links.len()).map(LinkId::from_index) {
            let link = &mut self.links[id.index()];
            link.offers.reroute(routing);
            let shares = link.offers.destinations().filter_map(|destination| {
                let mut next_hops = routing.to(destination).split(routing.topology(), self.router);
                Some((destination, next_hops.find(|&(edge, _)| edge == link.edge)?.1))
            });
            let shares: Vec<_> = shares.collect();
            for (destination, _) in std::mem::replace(&mut link.shares, shares.clone()) {
                let (group, _) = self.declare_backups(routing, id, destination);
                if shares.binary_search_by_key(&destination, |&(to, _)| to).is_err() {
                    flows(group).for_each(|flow| self.tell(|inputs| inputs.remove_flow(flow)));
                }
            }
            for (destination, _) in shares {
                let (group, set) = self.declare_backups(routing, id, destination);
                for flow in flows(group).map(|flow| (flow, FlowKey::Label(flow.0), id)) {
                    self.tell(|inputs| inputs.flow(flow, &group, || Ok(set.clone())).into_iter().flatten());
                }
            }
        }
    }

    /// Tells the controller of the tunnels now on offer from a link to a destination. Returns their group and set.
    fn declare_backups(
        &mut self,
        routing: &Routing,
        link: LinkId,
        destination: RouterId,
    ) -> (usize, BackupSet) {
        let topology = routing.topology();
        let group = *self.places.entry((link, destination)).or_insert_with(|| {
            self.groups.push(Group { link, destination, paths: Vec::new() });
            self.groups.len() - 1
        });
        let mut set = BackupSet::default();
        for tunnel in self.links[link.index()].offers.tunnels(destination).to_vec() {
            let (path, is_new) = self.paths.hold(&tunnel);
            if is_new {
                self.tell(|inputs| {
                    inputs.path(path, Path { link: None, ports: tunnel.ports(topology), usable: true })
                });
            }
            set.backups.push(Backup { path, onward: routing.ports(tunnel.end(topology), destination) });
        }
        if !set.backups.is_empty() {
            set.onward = routing.ports(topology.edge(self.links[link.index()].edge).to, destination);
        }
        let paths = set.backups.iter().map(|backup| backup.path).collect();
        self.tell(|inputs| inputs.revise(&group, Ok(set.clone())));
        for path in std::mem::replace(&mut self.groups[group].paths, paths) {
            self.paths.release(path);
        }
        (group, set)
    }

    /// Until when identical samples may be skipped, if they may.
    pub fn idle_until(&self) -> Option<Time> {
        self.controller.quiescence(self.repeats).map(|quiescence| quiescence.until)
    }

    /// Gives the last of the samples that were skipped, since the controller tells by its time what an advertisement has seen.
    pub fn catch_up(&mut self, time: Time) {
        if self.sample.now < time {
            self.sample(time);
        }
    }

    pub fn awaits_advertisement(&self) -> bool {
        self.controller.awaits_advertisement()
    }

    /// Takes the sample that the router's dataplane would count.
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
            let flows = flows(self.places[&(id, destination)]).zip(rates).enumerate();
            for (at, (flow, rate)) in flows.filter(|&(_, (_, rate))| rate > 0.0) {
                let legs = diversions.map_or(&[][..], |legs| &legs[at]);
                legs.iter().for_each(|leg| *carried.entry(leg.path).or_default() += rate * leg.share);
                let diverted = Rate::from_f64(legs.iter().map(|leg| rate * leg.share).sum());
                self.sample.flows.push(FlowSample { flow, offered: Rate::from_f64(rate), diverted });
            }
        }
    }

    pub fn names<'a>(&'a self, topology: &'a Topology) -> impl Names + 'a {
        RouterNames { agent: self, topology }
    }

    /// Gives the controller the latest measurements.
    pub fn sample(&mut self, now: Time) {
        self.sample.now = now;
        self.repeats = self.repeats.saturating_add(1);
        self.output = self.controller.sample(&self.sample);
    }

    /// Offers the cheapest tunnels to the links that need some.
    pub fn offer_backups(&mut self, routing: &Routing) {
        for id in (0..self.links.len()).map(LinkId::from_index) {
            let Self { controller, links, inputs, places, paths, .. } = self;
            let Some(need) = controller.need(id) else { continue };
            let prices = match self.headroom {
                true => Prices::new(routing.topology(), need, |port, rate| controller.price(id, port, rate)),
                false => Prices::by_metric(routing.topology()),
            };
            let changed = links[id.index()].offers.refresh(routing, prices, |destination, tunnel| {
                let ids = inputs.set_of(&places[&(id, destination)]).zip(paths.id(tunnel));
                ids.is_some_and(|(set, path)| controller.is_in_use(id, set, path))
            });
            for destination in changed {
                self.declare_backups(routing, id, destination);
            }
        }
    }

    pub fn apply(&self, Move { flow, split }: &Move, routing: &Routing, traffic: &mut Traffic) {
        let group = &self.groups[flow.index() / FLOWS];
        let edge = self.links[group.link.index()].edge;
        let legs = split.legs().map(|(path, buckets)| Leg {
            path,
            tunnel: self.paths.tunnel(path).clone(),
            share: buckets as f64 / BUCKETS as f64,
            added_hops: self.paths.tunnel(path).added_hops(routing, edge, group.destination),
        });
        traffic.divert(edge, group.destination, flow.index() % FLOWS, legs.collect());
    }
}

fn flows(group: usize) -> impl Iterator<Item = FlowId> {
    (group * FLOWS..(group + 1) * FLOWS).map(FlowId::from_index)
}
