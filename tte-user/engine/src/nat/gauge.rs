//! What is measured of one uplink behind NAT, in both directions.

use tte_core::control::{Delivery, Verdict};
use tte_core::nat::{Capacity, Handshakes, Health};
use tte_core::units::{Rate, Time};

use crate::api::PathEvidence;

/// A value for what leaves, and one for what arrives.
pub type BothWays<T> = [T; 2];
pub const OUT: usize = 0;
pub const IN: usize = 1;

/// With less loss, what leaves has met no bottleneck.
const LEAST_LOSS: f64 = 0.02;
/// The same for what arrives: the share of its packets that is answered with a selective acknowledgement.
const LEAST_SACKS: f64 = 0.05;
const PACKET_BITS: f64 = 12_000.0;
/// Loss among fewer connections may be their own.
const LEAST_CONNECTIONS: u32 = 4;

/// What the sampled connections of an uplink show in one period.
#[derive(Clone, Copy, Debug, Default)]
pub struct Observation {
    pub delivery: Delivery,
    pub handshakes: Handshakes,
    /// Those that have sent something.
    pub connections: u32,
}

#[derive(Default)]
pub struct Gauge {
    /// Zero if unknown.
    pub stated: BothWays<Rate>,
    capacities: BothWays<Capacity>,
    pub health: Health,
    /// Selective acknowledgements that leave in a second. Each tells of a gap in what has arrived.
    pub sacks: f64,
    latest: Delivery,
    /// The connections that should have begun on it since one did.
    pub missed: f64,
}

impl Gauge {
    pub fn observe(
        &mut self,
        Observation { delivery, connections, .. }: Observation,
        received: Rate,
        now: Time,
    ) {
        let are_many = connections >= LEAST_CONNECTIONS;
        let loses_out = delivery.is_queued || (are_many && delivery.loss.as_f64() >= LEAST_LOSS);
        let loses_in = are_many && self.sacks > LEAST_SACKS * received.as_f64() / PACKET_BITS;
        self.capacities[OUT].observe(Rate::from_f64(delivery.delivered()), loses_out, now);
        self.capacities[IN].observe(received, loses_in, now);
        self.latest = delivery;
    }

    pub fn measured(&self, way: usize) -> Option<Rate> {
        self.capacities[way].below(self.stated[way])
    }

    /// The measured capacity, or else the stated one.
    pub fn capacity(&self, way: usize) -> Rate {
        self.measured(way).unwrap_or(self.stated[way])
    }

    /// The controller knows one capacity for a port. This turns a rate into the same share of that.
    pub fn scale(&self, way: usize) -> f64 {
        match (self.stated[OUT].as_f64(), self.capacity(way).as_f64()) {
            (stated, own) if stated > 0.0 && own > 0.0 => stated / own,
            _ if way == OUT => 1.0,
            _ => 0.0,
        }
    }

    pub fn evidence(&self, now: Time) -> PathEvidence {
        let verdict = match self.health.verdict(now) {
            verdict @ (Verdict::Failed | Verdict::OnTrial) => verdict,
            _ if self.measured(OUT).or(self.measured(IN)).is_some() => Verdict::Limited,
            _ if self.latest.answering > 0 => Verdict::Delivers,
            verdict => verdict,
        };
        PathEvidence {
            verdict,
            delivered_bps: Rate::from_f64(self.latest.delivered()).bps(),
            loss: self.latest.loss,
            answering_destinations: self.latest.answering,
            silent_destinations: self.latest.silence.destinations,
            measured_capacity_bps: self.measured(OUT).map(Rate::bps),
            retry_in_s: self.health.retry_in(now).map(|wait| wait.as_secs_f64().ceil() as u64),
            probes: None,
        }
    }
}
