//! Kinds of traffic, and the connections that they consist of.

use rand::Rng;

use super::sender::Demand;
use super::{Millis, frames_per_ms};

/// The mean of the sizes that a request has.
const REQUEST_SEGMENTS: f64 = 21.0;
const HTTPS: u16 = 443;

#[derive(Clone, Copy, Debug)]
pub enum Mix {
    /// So many connections that send all they can.
    Greedy(u32),
    /// Connections whose applications write at a steady rate.
    Paced {
        connections: u32,
        mbps: f64,
    },
    /// Short connections that arrive at random.
    Requests {
        mbps: f64,
    },
    Udp {
        streams: u32,
        mbps: f64,
    },
    /// SYNs to every port of the destinations and of others, each tried twice.
    Scan {
        per_second: u32,
    },
    /// SYNs from forged senders to the service of the first destination.
    Flood {
        per_second: u32,
    },
    /// A flooded server's replies to the forged senders, each tried four times.
    Backscatter {
        per_second: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Connection {
    pub start: Millis,
    pub demand: Demand,
    pub destination: u32,
    pub port: u16,
    /// Of its addresses and ports. It also serves as the first sequence number.
    pub hash: u32,
    /// What it adds to the round trip of its path.
    pub distance: Millis,
}

impl Mix {
    /// The Mbit/s that it asks for.
    pub fn mbps(self) -> f64 {
        match self {
            Self::Greedy(_) => f64::INFINITY,
            Self::Paced { mbps, .. } | Self::Requests { mbps } | Self::Udp { mbps, .. } => mbps,
            Self::Scan { .. } | Self::Flood { .. } | Self::Backscatter { .. } => 0.0,
        }
    }

    pub(super) fn connections(self, destinations: u32, seconds: u32, rng: &mut impl Rng) -> Vec<Connection> {
        let (count, within) = match self {
            Self::Greedy(count)
            | Self::Paced { connections: count, .. }
            | Self::Udp { streams: count, .. } => (count, 1),
            Self::Requests { mbps } => {
                ((frames_per_ms(mbps) * f64::from(1000 * seconds) / REQUEST_SEGMENTS) as u32, seconds)
            }
            Self::Scan { per_second } | Self::Flood { per_second } | Self::Backscatter { per_second } => {
                (per_second * seconds, seconds)
            }
        };
        let each = frames_per_ms(self.mbps()) / f64::from(count);
        let connection = |number: u32| {
            let usual = number % destinations;
            let (demand, destination, port) = match self {
                Self::Greedy(_) => (Demand::Greedy, usual, HTTPS),
                Self::Paced { .. } => (Demand::Paced(each), usual, HTTPS),
                Self::Requests { .. } => (Demand::Request(2 << rng.random_range(0..6)), usual, HTTPS),
                Self::Udp { .. } => (Demand::Udp(each), usual, HTTPS),
                Self::Scan { .. } => {
                    (Demand::Unanswered(2), number % (4 * destinations), (number / 7) as u16)
                }
                Self::Flood { .. } => (Demand::Unanswered(1), 0, HTTPS),
                Self::Backscatter { .. } => (Demand::Unanswered(4), destinations + number, HTTPS),
            };
            let (start, distance) = (rng.random_range(1..1000 * within), rng.random_range(0..10));
            Connection { start, demand, destination, port, hash: rng.random(), distance }
        };
        (0..count).map(connection).collect()
    }
}
