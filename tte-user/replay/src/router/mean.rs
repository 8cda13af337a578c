//! The sample of an interval in which the traffic changed.

use std::collections::BTreeMap;
use std::time::Duration;

use tte_core::control::{FlowSample, LinkSample, PathSample, PortSample, Sample};
use tte_core::units::{FlowId, LinkId, PathId, PortId, Rate, Time};

/// Bits so far. For links and flows, those offered and those diverted.
#[derive(Debug, Default)]
pub struct Mean {
    length: Duration,
    links: BTreeMap<LinkId, [f64; 2]>,
    ports: BTreeMap<PortId, [f64; 1]>,
    paths: BTreeMap<PathId, [f64; 1]>,
    flows: BTreeMap<FlowId, [f64; 2]>,
}

impl Mean {
    pub fn is_empty(&self) -> bool {
        self.length.is_zero()
    }

    /// Counts the rates of `steady` for a `length` of time.
    pub fn add(&mut self, steady: &Sample, length: Duration) {
        let seconds = length.as_secs_f64();
        self.length += length;
        add(&mut self.links, seconds, steady.links.iter().map(|s| (s.link, [s.offered, s.diverted])));
        add(&mut self.ports, seconds, steady.ports.iter().map(|s| (s.port, [s.load])));
        add(&mut self.paths, seconds, steady.paths.iter().map(|s| (s.path, [s.carried])));
        add(&mut self.flows, seconds, steady.flows.iter().map(|s| (s.flow, [s.offered, s.diverted])));
    }

    pub fn into_sample(self, now: Time) -> Sample {
        let seconds = self.length.as_secs_f64();
        Sample {
            now,
            links: rates(self.links, seconds)
                .map(|(link, [offered, diverted])| LinkSample { link, offered, diverted })
                .collect(),
            ports: rates(self.ports, seconds).map(|(port, [load])| PortSample { port, load }).collect(),
            paths: rates(self.paths, seconds).map(|(path, [carried])| PathSample { path, carried }).collect(),
            flows: rates(self.flows, seconds)
                .map(|(flow, [offered, diverted])| FlowSample { flow, offered, diverted })
                .collect(),
        }
    }
}

fn add<K: Ord, const N: usize>(
    bits: &mut BTreeMap<K, [f64; N]>,
    seconds: f64,
    rates: impl Iterator<Item = (K, [Rate; N])>,
) {
    for (key, rates) in rates {
        let sums = bits.entry(key).or_insert([0.0; N]);
        sums.iter_mut().zip(rates).for_each(|(sum, rate)| *sum += rate.as_f64() * seconds);
    }
}

fn rates<K, const N: usize>(
    bits: BTreeMap<K, [f64; N]>,
    seconds: f64,
) -> impl Iterator<Item = (K, [Rate; N])> {
    bits.into_iter().map(move |(key, sums)| (key, sums.map(|sum| Rate::from_f64(sum / seconds))))
}
