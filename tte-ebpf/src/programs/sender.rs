//! Which station a packet came from, so that it is not handed back there.

use crate::headers::Ethernet;
use crate::kernel::{Packet, Skb};

/// Rules keep their own notes in the upper half of `tc_index`, and the GRED qdisc chooses a queue by its lowest four bits.
const RULE_NOTES: u16 = 0x8000;
const BITS: u16 = 0x7ff0;
const LEAST: u16 = 0x0010;

/// A hash of a MAC, never zero. One station in about 2,000 has that of a backup's neighbour, and does not use that backup.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sender(u16);

impl Sender {
    #[inline(always)]
    pub fn of_mac(mac: &[u8]) -> Self {
        const GOLDEN_RATIO: u32 = 0x9e37_79b1;
        let folded = u32::from_be_bytes([mac[0] ^ mac[2], mac[1] ^ mac[3], mac[4], mac[5]]);
        Self(((folded.wrapping_mul(GOLDEN_RATIO) >> 17) as u16 & BITS).max(LEAST))
    }

    #[inline(always)]
    pub fn of_frame(frame: &impl Packet) -> Self {
        frame.header::<Ethernet>(0).map_or(Self(0), |ethernet| Self::of_mac(&ethernet.source))
    }

    /// Call it at the tc ingress. By the egress, the kernel has written its own addresses over the sender's.
    #[inline(always)]
    pub fn note(skb: &mut Skb) {
        if skb.tc_index() & RULE_NOTES == 0 {
            skb.set_tc_index(Self::of_frame(skb).0);
        }
    }

    /// Whether it may be the station with this MAC. Another's filter may have kept the note from being written.
    #[inline(always)]
    pub fn may_be(self, mac: &[u8]) -> bool {
        self.0 == 0 || self.0 & !BITS != 0 || self == Self::of_mac(mac)
    }

    #[inline(always)]
    pub fn noted(skb: &Skb) -> Self {
        Self(skb.tc_index())
    }
}
