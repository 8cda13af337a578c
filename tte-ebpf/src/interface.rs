//! What the programs know about an interface.

use bytemuck::{Pod, Zeroable};

use crate::Mac;

/// Indexed by ifindex.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Interface {
    pub mac: Mac,
    pub flags: u8,
    /// Its [`crate::Meter`], or 0 if it is not measured.
    pub meter: u8,
}

impl Interface {
    /// XDP may forward the IPv4 packets that arrive here.
    pub const FORWARDS_V4: u8 = 1 << 0;
    /// XDP may forward the IPv6 packets that arrive here.
    pub const FORWARDS_V6: u8 = 1 << 1;
    /// `rp_filter` wants a route to the source.
    pub const LOOSE_RPF: u8 = 1 << 2;
    /// `rp_filter` wants that route to lead out of this interface.
    pub const STRICT_RPF: u8 = 1 << 3;
    /// The sender may be on this machine, and leave its checksums to an offload that XDP would lose.
    pub const VIRTUAL: u8 = 1 << 4;
    /// Packets have no Ethernet header.
    pub const BARE: u8 = 1 << 5;
    /// Packets that arrive here are routed by another table than main.
    pub const OTHER_TABLE: u8 = 1 << 6;

    pub const fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
