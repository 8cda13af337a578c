//! A router whose flows are made of connections, each in one hash bucket, measured with noise.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tte_core::control::*;
use tte_core::flow::FlowKey;
use tte_core::units::*;

/// The protected link, on port 0. Link and port `n + 1` are those of path `n`.
pub const PRIMARY: LinkId = LinkId(0);
pub const SET: BackupSetId = BackupSetId(0);
pub const INTERVAL: Duration = Duration::from_millis(250);

pub fn mbit(rate: f64) -> Rate {
    Rate::from_f64(rate * 1e6)
}

pub fn key(flow: usize) -> FlowKey {
    format!("10.{}.{}.0/24", flow / 256, flow % 256).parse().unwrap()
}

pub struct Flow {
    pub link: LinkId,
    pub split: Split,
    /// Bucket and Mbit/s.
    pub connections: Vec<(u8, f64)>,
}

pub struct Port {
    pub capacity: f64,
    pub local: bool,
    /// Traffic that belongs to no flow.
    pub other: f64,
}

/// Rates are in Mbit/s.
pub struct Router {
    pub controller: Controller,
    pub rng: ChaCha8Rng,
    pub ports: Vec<Port>,
    /// Each link's port.
    pub links: Vec<usize>,
    /// Each path's ports.
    pub paths: Vec<Vec<usize>>,
    /// The ports of the primary path after its first.
    pub onward: Vec<usize>,
    pub flows: Vec<Flow>,
    /// The standard deviation of a port's measurement, relative to its load.
    pub noise: f64,
    /// Whether connections grow until they fill their port, as TCP does.
    pub elastic: bool,
    pub observing: bool,
    pub now: Time,
    pub inputs: Vec<Input>,
    pub moves: Vec<Move>,
    pub events: Vec<Event>,
}

impl Router {
    /// A primary of 100 Mbit/s, and backups of these capacities.
    pub fn new(seed: u64, settings: &Settings, backups: &[f64]) -> Self {
        let mut router = Self {
            controller: Controller::new(seed),
            rng: ChaCha8Rng::seed_from_u64(seed),
            ports: Vec::new(),
            links: Vec::new(),
            paths: Vec::new(),
            onward: Vec::new(),
            flows: Vec::new(),
            noise: 0.0,
            elastic: false,
            observing: false,
            now: Time::ZERO,
            inputs: Vec::new(),
            moves: Vec::new(),
            events: Vec::new(),
        };
        for &capacity in [100.0].iter().chain(backups) {
            let port = router.add_port(capacity, true);
            router.add_link(port, settings);
        }
        (0..backups.len()).for_each(|path| router.set_path(path, &[path + 1], true));
        router.set_backups(&Vec::from_iter(0..backups.len()));
        router
    }

    /// The default settings, one idle backup of equal size, and 2 to 5% of noise.
    pub fn noisy(seed: u64) -> Self {
        Self { noise: 0.02 + 0.01 * (seed % 4) as f64, ..Self::new(seed, &Settings::default(), &[100.0]) }
    }

    pub fn apply(&mut self, input: Input) -> Output {
        let output = self.controller.apply(&input).unwrap();
        for Move { flow, split } in output.moves.iter().filter(|_| !self.observing) {
            self.flows[flow.index()].split = split.clone();
        }
        self.inputs.push(input);
        self.moves.extend(output.moves.clone());
        self.events.extend(output.events.clone());
        output
    }

    pub fn add_port(&mut self, capacity: f64, local: bool) -> usize {
        let id = PortId::from_index(self.ports.len());
        self.ports.push(Port { capacity, local, other: 0.0 });
        let _ = self.apply(Input::Port { id, capacity: mbit(capacity), local });
        id.index()
    }

    pub fn add_link(&mut self, port: usize, settings: &Settings) -> LinkId {
        let id = LinkId::from_index(self.links.len());
        self.links.push(port);
        let _ = self.apply(Input::Link { id, port: PortId::from_index(port), settings: settings.clone() });
        id
    }

    pub fn set_path(&mut self, index: usize, ports: &[usize], usable: bool) {
        self.paths.resize(self.paths.len().max(index + 1), Vec::new());
        self.paths[index] = ports.to_vec();
        let path = Path { link: Some(LinkId::from_index(index + 1)), ports: uses(ports), usable };
        let _ = self.apply(Input::Path { id: PathId::from_index(index), path });
    }

    pub fn set_backups(&mut self, paths: &[usize]) {
        let set = paths.iter().copied().map(PathId::from_index).collect();
        let _ =
            self.apply(Input::BackupSet { id: SET, set: BackupSet { onward: uses(&self.onward), ..set } });
    }

    /// Adds a flow of `connections` equal connections in random buckets. With 256, there is one in each.
    pub fn add_flow(&mut self, link: LinkId, rate: f64, connections: usize) {
        let bucket = |at| if connections == BUCKETS { at as u8 } else { self.rng.random() };
        let connections = (0..connections).map(bucket).map(|at| (at, rate / connections as f64)).collect();
        let id = FlowId::from_index(self.flows.len());
        self.flows.push(Flow { link, split: Split::HOME, connections });
        let _ = self.apply(Input::Flow { id, key: key(id.index()), link, backups: Some(SET) });
    }

    /// Offers the primary `total`, over equal flows.
    pub fn offer(mut self, total: f64, flows: usize, connections: usize) -> Self {
        (0..flows).for_each(|_| self.add_flow(PRIMARY, total / flows as f64, connections));
        self
    }

    /// Scales all flows so that they sum to `total`.
    pub fn scale_to(&mut self, total: f64) {
        let sum: f64 = self.flows.iter().flat_map(|flow| &flow.connections).map(|(_, rate)| rate).sum();
        self.flows
            .iter_mut()
            .flat_map(|flow| &mut flow.connections)
            .for_each(|(_, rate)| *rate *= total / sum);
    }

    fn first_port(&self, flow: &Flow, bucket: u8) -> usize {
        flow.split.path_of(bucket).map_or(self.links[flow.link.index()], |path| self.paths[path.index()][0])
    }

    /// The true load of each port.
    pub fn loads(&self) -> Vec<f64> {
        let mut loads: Vec<_> = self.ports.iter().map(|port| port.other).collect();
        for flow in &self.flows {
            for &(bucket, rate) in &flow.connections {
                let rest =
                    flow.split.path_of(bucket).map_or(&self.onward[..], |p| &self.paths[p.index()][1..]);
                loads[self.first_port(flow, bucket)] += rate;
                rest.iter().for_each(|&port| loads[port] += rate);
            }
        }
        loads
    }

    pub fn overload(&self) -> f64 {
        self.loads().iter().zip(&self.ports).map(|(load, port)| (load - port.capacity).max(0.0)).sum()
    }

    /// Takes each port's connections most of the way to filling it to between 100 and 105%.
    fn grow(&mut self) {
        let loads = self.loads();
        let full = self.ports.iter().map(|port| port.capacity * self.rng.random_range(1.0..1.05));
        let factors: Vec<_> = full.zip(loads).map(|(full, load)| 0.2 + 0.8 * full / load).collect();
        for at in 0..self.flows.len() {
            for connection in 0..self.flows[at].connections.len() {
                let port = self.first_port(&self.flows[at], self.flows[at].connections[connection].0);
                self.flows[at].connections[connection].1 *= factors[port];
            }
        }
    }

    pub fn measure(&mut self) -> Sample {
        let mut gaussian = || (0..12).map(|_| self.rng.random::<f64>()).sum::<f64>() - 6.0;
        let errors: Vec<_> = self.ports.iter().map(|_| 1.0 + self.noise * gaussian()).collect();
        let mut sample = Sample { now: self.now, ..Sample::default() };
        let link =
            |at| LinkSample { link: LinkId::from_index(at), offered: Rate::ZERO, diverted: Rate::ZERO };
        sample.links = (0..self.links.len()).map(link).collect();
        let path = |at| PathSample { path: PathId::from_index(at), carried: Rate::ZERO };
        sample.paths = (0..self.paths.len()).map(path).collect();
        for (at, flow) in self.flows.iter().enumerate().filter(|(_, flow)| !flow.connections.is_empty()) {
            let (mut offered, mut diverted) = (Rate::ZERO, Rate::ZERO);
            for &(bucket, rate) in &flow.connections {
                let rate = mbit(rate * errors[self.first_port(flow, bucket)]);
                offered += rate;
                if let Some(path) = flow.split.path_of(bucket) {
                    diverted += rate;
                    sample.paths[path.index()].carried += rate;
                }
            }
            sample.links[flow.link.index()].offered += offered;
            sample.links[flow.link.index()].diverted += diverted;
            sample.flows.push(FlowSample { flow: FlowId::from_index(at), offered, diverted });
        }
        for (at, load) in self.loads().into_iter().enumerate().filter(|&(at, _)| self.ports[at].local) {
            sample.ports.push(PortSample { port: PortId::from_index(at), load: mbit(load * errors[at]) });
        }
        sample
    }

    /// Tells the true loads of the remote ports.
    pub fn advertise(&mut self) {
        for (at, load) in self.loads().into_iter().enumerate() {
            if !self.ports[at].local {
                let (port, measured) = (PortId::from_index(at), self.now + Duration::from_nanos(1));
                let _ = self.apply(Input::Advertised { port, load: mbit(load), measured });
            }
        }
    }

    /// Runs for some samples. Returns how many of them moved something.
    pub fn run(&mut self, samples: usize) -> usize {
        let step = |_: &usize| {
            self.now += INTERVAL;
            if self.elastic {
                self.grow();
            }
            let sample = self.measure();
            !self.apply(Input::Sample(sample)).moves.is_empty()
        };
        (0..samples).filter(step).count()
    }

    pub fn all_home(&self) -> bool {
        self.flows.iter().all(|flow| flow.split.is_home())
    }

    /// The primary's events, as the operator reads them.
    pub fn log(&self) -> Vec<String> {
        self.events.iter().filter(|event| event.link == PRIMARY).map(|event| event.describe(self)).collect()
    }

    #[track_caller]
    pub fn assert_loads(&self, expected: &[f64], tolerance: f64) {
        let loads = self.loads();
        let near = loads.iter().zip(expected).all(|(load, expected)| (load - expected).abs() <= tolerance);
        assert!(near, "loads {loads:?}, expected {expected:?}: {:#?}", self.log());
    }
}

impl Names for Router {
    fn link(&self, link: LinkId) -> String {
        format!("eth{link}")
    }

    fn path(&self, path: PathId) -> String {
        format!("eth{}", path.0 + 1)
    }
}

fn uses(ports: &[usize]) -> Vec<PortUse> {
    ports.iter().map(|&port| PortId::from_index(port).into()).collect()
}
