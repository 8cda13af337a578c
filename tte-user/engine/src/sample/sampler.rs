//! Turns counters into the rates of a sample.

use std::time::Duration;

use tte_core::control::{BucketSample, FlowSample, LinkSample, PathSample, PortSample, Sample};
use tte_core::units::{FlowId, PathId, Rate, Time};
use tte_ebpf::{ByBucket, Count, Meter};

use super::framing::Framing;
use super::reading::{FlowReading, Reading};
use super::small_flows::SmallFlows;
use crate::paths::Ids;
use crate::plan::{Plan, Port};
use crate::system::KernelState;

pub struct Sampler {
    started: Time,
    read_at: Time,
    /// The length of the latest sample.
    span: Duration,
    reading: Reading,
    /// The reading before, whose memory the next one can use.
    pub spare: Reading,
    small_flows: SmallFlows,
}

impl Sampler {
    pub fn new(now: Time) -> Self {
        Self {
            started: now,
            read_at: now,
            span: Duration::MAX,
            reading: Reading::default(),
            spare: Reading::default(),
            small_flows: SmallFlows::default(),
        }
    }

    pub fn read(&mut self, reading: Reading, now: Time) {
        self.spare = std::mem::replace(&mut self.reading, reading);
        self.small_flows.observe(self.reading.flows.iter().map(|flow| (flow.flow, flow.offered.packets)));
        self.span = now - std::mem::replace(&mut self.read_at, now);
    }

    /// An instant on the controller's clock.
    pub fn time_of(&self, instant: Time) -> Time {
        Time::ZERO + (instant - self.started)
    }

    pub fn reading(&self) -> &Reading {
        &self.reading
    }

    pub fn span(&self) -> Duration {
        self.span
    }

    /// What a flow carried, which may be nothing.
    pub fn flow(&self, flow: FlowId) -> FlowReading {
        let busy = &self.reading.flows;
        busy.binary_search_by_key(&flow, |busy| busy.flow).map_or(FlowReading::idle(flow), |at| busy[at])
    }

    /// What was diverted onto a path, in bytes.
    pub fn carried(&self, path: PathId) -> Option<u64> {
        self.reading.paths.iter().find(|(id, _)| *id == path).map(|(_, count)| count.bytes)
    }

    pub fn rate(&self, bytes: u64) -> Rate {
        Rate::from_bytes(bytes, self.span)
    }

    pub fn per_second(&self, packets: u64) -> u64 {
        (packets as f64 / self.span.as_secs_f64()).round() as u64
    }

    /// The traffic of an interface with that of its sub-interfaces. Its tc hook sees what the kernel sends through
    /// them, but not what XDP does. The member of a bond has its part of what XDP sends to the bond.
    pub fn meter(&self, ifindex: u32, kernel: &KernelState) -> Meter {
        let mut total = self.reading.meter(ifindex);
        for &(upper, Meter { by_xdp, .. }) in &self.reading.meters {
            if kernel.stack_of(upper).skip(1).any(|lower| lower.index == ifindex) {
                total.arrived += by_xdp;
                total.by_xdp += by_xdp;
            } else if let Some(members) = kernel.live_members_with(upper, ifindex) {
                total.arrived += Count { bytes: by_xdp.bytes / members, packets: by_xdp.packets / members };
            }
        }
        total
    }

    /// What an interface carries after diversion.
    pub fn load(&self, ifindex: Option<u32>, kernel: &KernelState) -> Rate {
        let meter = ifindex.map(|ifindex| self.meter(ifindex, kernel)).unwrap_or_default();
        self.rate(meter.home.bytes + meter.arrived.bytes)
    }

    /// What a port carries after diversion, as its capacity counts it.
    pub fn port_load(&self, port: &Port, kernel: &KernelState) -> Rate {
        let Meter { mut home, arrived, .. } =
            port.ifindex.map(|it| self.meter(it, kernel)).unwrap_or_default();
        home += arrived;
        self.rate(framing(port, kernel).bytes(home))
    }

    /// What routing sends to an interface and no backup can take, in bytes.
    pub fn unmovable(&self, ifindex: Option<u32>) -> u64 {
        let reasons = ifindex.into_iter().flat_map(|ifindex| self.reading.unmovable(ifindex));
        reasons.map(|(_, bytes)| bytes).sum()
    }

    /// What routing sends to an interface, and the part of it that is diverted.
    pub fn offered(&self, ifindex: Option<u32>) -> (Count, Count) {
        let Meter { mut home, diverted, .. } =
            ifindex.map(|ifindex| self.reading.meter(ifindex)).unwrap_or_default();
        home += diverted;
        (home, diverted)
    }

    /// `tcp` gives the buckets in which a flow may have TCP.
    pub fn buckets(&self, tcp: impl Fn(FlowId) -> Vec<u8>) -> Vec<BucketSample> {
        let rates = |bytes: &ByBucket| {
            (0..=u8::MAX)
                .zip(bytes)
                .filter(|(_, bytes)| **bytes > 0)
                .map(|(at, &bytes)| (at, self.rate(bytes)))
                .collect()
        };
        self.reading
            .buckets
            .iter()
            .map(|(flow, bytes)| BucketSample { flow: *flow, rates: rates(bytes), tcp: tcp(*flow) })
            .collect()
    }

    pub fn sample(&self, plan: &Plan, ids: &Ids, kernel: &KernelState) -> Sample {
        // To look up the link of each flow would cost more than the error of taking the dearest for all.
        let protected =
            plan.links.iter().filter(|link| plan.backups.iter().any(|it| it.protects == link.interface));
        let framing = protected.map(|link| framing(&plan.ports[&link.ports[0]], kernel));
        let framing = framing.reduce(|a, b| if a < b { b } else { a }).unwrap_or_default();
        // The controller is told only of traffic that can move. The rest is in the load of the ports.
        let links = plan.links.iter().filter_map(|link| {
            let (offered, diverted) = self.offered(link.ifindex);
            let movable = offered.bytes.saturating_sub(self.unmovable(link.ifindex));
            Some(LinkSample {
                link: ids.of_link(&link.interface)?,
                offered: self.rate(movable) * framing.factor(offered),
                diverted: self.rate(framing.bytes(diverted)),
            })
        });
        let ports = plan.ports.keys().filter_map(|name| {
            let load = plan.apparent_load(name, |port| self.port_load(port, kernel));
            Some(PortSample { port: ids.of_port(name)?, load })
        });
        let paths = self.reading.paths.iter();
        let paths = paths.map(|&(path, count)| PathSample { path, carried: self.rate(framing.bytes(count)) });
        let flows = self.reading.flows.iter().filter(|flow| !flow.is_stuck()).map(|flow| {
            let factor = self.small_flows.factor(flow.offered.packets) * framing.factor(flow.offered);
            FlowSample {
                flow: flow.flow,
                offered: self.rate(flow.offered.bytes - flow.unmovable_bytes) * factor,
                diverted: self.rate(flow.diverted_bytes) * factor,
            }
        });
        // With a full table, growing it step by step would cost as much as filling it.
        let mut busy = Vec::with_capacity(self.reading.flows.len());
        busy.extend(flows);
        Sample {
            now: self.time_of(self.read_at),
            links: links.collect(),
            ports: ports.collect(),
            paths: paths.collect(),
            flows: busy,
        }
    }
}

fn framing(port: &Port, kernel: &KernelState) -> Framing {
    let wire = port.ifindex.filter(|&ifindex| kernel.port_of(ifindex).is_some_and(|it| it.ethernet));
    Framing::new(port.capacity, wire.and_then(|ifindex| kernel.speed_of(ifindex)))
}
