//! What the programs know about an interface.

use bytemuck::{Pod, Zeroable};

use crate::Mac;

/// Entries in the table that finds a VLAN's ifindex. Where two collide, one is left to the kernel.
pub const VLANS: u32 = 1 << 14;

/// Indexed by ifindex.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Interface {
    pub mac: Mac,
    pub flags: u8,
    /// Its [`crate::Meter`], or 0 if it is not measured.
    pub meter: u8,
    /// The parent of a VLAN, or the bond of a live member.
    pub relative: u32,
    /// A VLAN's tag without the priority bits. Zeros for other interfaces.
    pub tag: [u8; 4],
    /// The parent of a macvlan. For other interfaces, the interface itself.
    pub wire: u32,
    /// The state of tte's XDP program on this device.
    pub xdp: u8,
    /// 1 for a veth, whose peer may hand over a frame's VLAN tag beside it.
    pub lifts_tags: u8,
    /// What others' tc filters mean for the packets that it sends.
    pub filters: u8,
    pub reserved: u8,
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
    /// XDP may forward the labelled packets that arrive here.
    pub const FORWARDS_LABELS: u8 = 1 << 7;

    /// In `filters`: its egress hook has some.
    pub const HOOK_FILTERS: u8 = 1 << 0;
    /// In `filters`: a qdisc has some that do more than classify.
    pub const QDISC_FILTERS: u8 = 1 << 1;
    /// In `filters`: it is an ifb, which shapes what a filter redirects to it and then hands that back.
    pub const HANDS_BACK: u8 = 1 << 2;

    /// No program of tte's is attached, so a redirect that fails is another's.
    pub const NO_XDP: u8 = 0;
    pub const ARMED: u8 = 1;
    /// The program leaves every frame to the kernel.
    pub const DISARMED: u8 = 2;

    /// Where to look for the VLAN with `tag` on `parent`. Those of one parent never collide.
    pub const fn vlan_index(parent: u32, tag: [u8; 4]) -> u32 {
        const SPREAD: u32 = 4099;
        parent.wrapping_mul(SPREAD).wrapping_add(u16::from_be_bytes([tag[2], tag[3]]) as u32) % VLANS
    }

    pub const fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
