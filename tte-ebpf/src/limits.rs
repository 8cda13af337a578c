//! What backups cannot carry, and which connections need more than that.
//!
//! If only its large packets stayed at home, a connection would take two paths at once. So the programs remember what
//! each connection has needed, and judge all of its packets by that.

use bytemuck::{Pod, Zeroable};

use crate::{Family, RuleSpan};

/// Entries in the table of [`Needs`]. Connections that share an entry share its needs, which only keeps more at home.
pub const CONNECTIONS: u32 = 1 << 16;

/// Work that a packet has left to the device which sends it. Each is a bit.
pub mod offload {
    /// The packet is yet to be segmented. The kernel cannot do that under labels that it did not push.
    pub const SEGMENTATION: u8 = 1 << 0;
    /// Its checksum may be unfinished. A NIC that parses headers for that does not find them under labels.
    pub const CHECKSUM: u8 = 1 << 1;
    /// Its offloads are set up for one tunnel, and the kernel refuses a second.
    pub const TUNNEL: u8 = 1 << 2;
    /// Not an offload, but remembered like one: another's tc filter on a backup has not let it pass.
    pub const FILTER: u8 = 1 << 3;
}

/// What the backups of one link cannot carry, indexed by the link's meter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Limits {
    /// The longest packet of each [`Family`] that any of the backups takes.
    pub widest: [u16; Family::COUNT],
    /// The longest packet that all of them take.
    pub narrowest: u16,
    /// The traffic that the firewall keeps on the link.
    pub firewall: RuleSpan,
    /// The MTU of the link, or 0 if its backups carry all that it does. The other fields then mean nothing.
    pub mtu: u16,
    /// The [`offload`]s that all of the backups refuse: for packets of this machine, and for forwarded ones.
    pub refused_by_all: [u8; 2],
    /// The [`offload`]s that any of them refuses.
    pub refused_by_any: u8,
    pub padding: [u8; 7],
}

impl Limits {
    #[inline(always)]
    pub const fn apply(&self) -> bool {
        self.mtu != 0
    }
}

/// The most that the recent packets of a connection have needed of a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Needs {
    /// When the connection last needed more than some backup gives, in units of 2^30 ns.
    pub seen: u32,
    /// Its longest packet on the wire.
    pub longest: u16,
    /// The [`offload`]s that its packets need.
    pub offloads: u8,
    pub padding: u8,
}

impl Needs {
    /// About a minute, which outlasts the pauses within a transfer.
    pub const LIFETIME: u32 = 56;
}
