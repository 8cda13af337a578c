//! What Ethernet adds to each frame on the wire.

use tte_core::units::Rate;
use tte_ebpf::Count;

/// The check sequence, the preamble and the gap between frames.
const OVERHEAD: u64 = 24;
const SHORTEST_FRAME: u64 = 60;

/// How much of a port's capacity its frames use up.
///
/// A port has two limits. Its speed counts every byte on the wire. A lower stated capacity is that of a shaper or a
/// policer, which counts only the frames. The load is held against whichever is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Framing {
    /// The capacity as a share of the speed, or 0 for a port without a wire of known speed.
    share: f64,
}

impl Framing {
    pub fn new(capacity: Rate, speed: Option<Rate>) -> Self {
        // A speed below the stated capacity is not that of a wire: virtual devices report any.
        let speed = speed.filter(|&speed| !speed.is_zero() && capacity <= speed);
        Self { share: speed.map_or(0.0, |speed| capacity.as_f64() / speed.as_f64()) }
    }

    /// The bytes of the capacity that this traffic takes.
    pub fn bytes(self, Count { bytes, packets }: Count) -> u64 {
        let on_wire = bytes.max(SHORTEST_FRAME * packets) + OVERHEAD * packets;
        bytes.max((on_wire as f64 * self.share) as u64)
    }

    /// What a byte of this traffic takes.
    pub fn factor(self, count: Count) -> f64 {
        self.bytes(count) as f64 / count.bytes.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearer_of_the_speed_and_the_stated_capacity_counts() {
        let frames = |len: u64| Count { bytes: 1000 * len, packets: 1000 };
        let port = |mbps| Framing::new(Rate::from_mbps(mbps), Some(Rate::from_mbps(1000)));
        assert_eq!([42, 60, 1514].map(|len| port(1000).bytes(frames(len))), [84_000, 84_000, 1_538_000]);
        assert_eq!([60, 1514].map(|len| port(875).bytes(frames(len))), [73_500, 1_514_000]);
        assert_eq!([100, 2000].map(|mbps| port(mbps).bytes(frames(60))), [60_000; 2]);
        assert_eq!(Framing::new(Rate::from_mbps(1000), None).bytes(frames(60)), 60_000);
    }
}
